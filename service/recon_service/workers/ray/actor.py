"""A worker in a Ray actor. Ray runs the constructor again when it replaces one that died."""

import threading
from pathlib import Path

from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Image, Region
from recon_core.plan import Pass
from recon_service.storage.journal_file import JOURNAL
from recon_service.storage.records import SessionRecord
from recon_service.workers.report import Report
from recon_service.workers.worker import Worker


class SlabActor:
    def __init__(self, folder: Path, record: SessionRecord, work: Pass) -> None:
        self._folder, self._record, self._work = folder, record, work
        self._worker: Worker | None = None
        self._report: Report | None = None
        self._advancing = threading.RLock()

    def advance(self, journal_end: int) -> Report:
        with self._advancing:
            if not self._worker:
                if not (self._folder / JOURNAL).exists():
                    raise ReconError(
                        "storage_not_shared", "a Ray node does not have the data folder at the service's path"
                    )
                self._worker = Worker(self._folder, self._record, self._work)
            self._report = self._worker.advance(journal_end)
            return self._report

    def read(self, region: Region, reached: tuple[int, int, int], journal_end: int) -> Image:
        """A replacement first catches up with the views and final slices last reported, so no reader sees less."""
        report = self._report
        while not report or not (report.caught_up or report.complete or report.stage >= reached):
            report = self.advance(journal_end)
        assert self._worker
        return self._worker.look(lambda read: read(region))
