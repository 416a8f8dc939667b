"""One scan: its journal, its reconstruction, and what the service says about them."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from recon_core.algorithms.base import Plan
from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Floats, Image, Region, shape_of
from recon_core.contract.spec import SessionSpec
from recon_core.contract.status import Notice, Progress, State, Status
from recon_core.planning import make_plan
from recon_core.stages.track import Track
from recon_service import intake
from recon_service.bell import Bell
from recon_service.counters import VIEWS_RECONSTRUCTED
from recon_service.engine import Reconstructor
from recon_service.runner import Resources, Runner
from recon_service.storage.journal import Journal
from recon_service.storage.journal_format import Tally
from recon_service.storage.records import Checkpoint, Outcome, SessionRecord
from recon_service.volume import planes
from recon_service.volume.layout import SLAB, Chunk, Layout
from recon_service.volume.store import FOLDER_NAME, VolumeStore
from recon_service.worker import Report

_log = logging.getLogger(__name__)
Dismiss = Callable[[ReconError], None]


class Session:
    def __init__(self, folder: Path, record: SessionRecord, journal: Journal, resources: Resources) -> None:
        self.id, self.folder, self.record, self.journal = folder.name, folder, record, journal
        self.changed = Bell()
        self.closed = False
        self.scanner: Dismiss | None = None
        """Stands for the connected scanner, and sends it away when called."""
        self._settings, self._runner = resources.settings, Runner(self, resources)
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=4096)
        self._own_warnings: dict[str, str] = {}
        self._outcome = Outcome.load(folder)
        self._revision = self._outcome.revision if self._outcome else 0
        self._report = self._stored_report()
        journal.grown.listeners.add(self._on_journal)

    def resume(self) -> None:
        """Take up a session found on disk."""
        if self.journal.views_lost:
            self._own_warnings["journal_shortened"] = (
                f"The journal on disk lacks its last {self.journal.views_lost} acknowledged view(s). "
                "Something other than the service cut it short."
            )
        if not self._outcome and self.journal.tally != Tally():
            # No run makes a revision every millisecond, so this is above all that were given out before.
            self._revision = max(int((datetime.now(UTC) - self.record.created).total_seconds() * 1000), 0)
        self.start()

    def start(self) -> None:
        """Work on what the journal holds already."""
        if self.journal.damage and not self._outcome:
            self.on_failure(self.journal.damage)
        elif self.journal.tally != Tally():
            self._on_journal()

    def close(self, reason: ReconError | None = None) -> None:
        """Stop all work on the folder. Blocks until the batch in hand is done."""
        with self.journal.lock:
            self.closed = True
            self.journal.grown.listeners.discard(self._on_journal)
        if reason and (scanner := self.scanner):
            scanner(reason)
        self._runner.stop()
        self.changed.ring()

    def accept(self, messages: Sequence[bytes | str], scanner: Dismiss | None = None) -> None:
        """Store and sync. Messages from a scanner that has been replaced are not taken."""
        with self.journal.lock:
            if self.closed:
                raise ReconError("session_deleted", "the session was deleted")
            if source_id := self.record.source_id:
                raise ReconError(
                    "views_shared", f"this session reads the views of session {source_id}; send or end there"
                )
            if scanner is None or scanner == self.scanner:
                intake.accept(self.journal, self.record.spec, messages, self._settings)

    @property
    def error(self) -> Notice | None:
        return self._outcome.error if self._outcome else None

    @property
    def state(self) -> State:
        if self._outcome:
            return "failed" if self._outcome.error else "complete"
        tally = self.journal.tally
        return "finishing" if tally.ended else "acquiring" if tally.views else "waiting"

    @property
    def warnings(self) -> list[Notice]:
        return [Notice(code=code, message=text) for code, text in (self._report.warnings | self._own_warnings).items()]

    @property
    def is_open(self) -> bool:
        return not self._outcome

    @property
    def track(self) -> Track:
        return self._report.track

    @property
    def delay_s(self) -> float:
        """How long the oldest view that is not reconstructed has been on disk."""
        waiting = (at_s for views, at_s in self._arrivals.copy() if views > self._report.views_taken)
        now_s = time.monotonic()
        return now_s - next(waiting, now_s)

    def plan(self) -> Plan:
        return make_plan(self.record.spec)

    def progress(self) -> Progress:
        state, report = self.state, self._report
        return Progress(
            state=state,
            views_received=self.journal.tally.views,
            views_reconstructed=report.views_taken,
            revision=self._revision,
            final_slices=report.final_slices,
        )

    def status(self) -> Status:
        return Status(
            **dict(self.progress()),
            id=self.id,
            source_id=self.record.source_id,
            name=self.record.spec.name,
            created=self.record.created.isoformat(),
            connected=self.scanner is not None,
            algorithm=self._report.algorithm,
            warnings=self.warnings,
            error=self.error,
            spec=self._filled_spec(),
        )

    @property
    def layout(self) -> Layout:
        return Layout(self._report.grid, self.record.spec.volume.size.z == "open")

    def read(self, region: Region) -> Image:
        if worker := self._worker():
            return worker.read(region)
        return self._store().read_over(
            np.zeros(shape_of(region), np.float32), region, range(*self._report.stored_slices)
        )

    def sample(self, points: Floats) -> Image:
        worker = self._worker()
        return worker.sample(points) if worker else planes.sample(self.layout.grid, self.read, points)

    def chunk(self, chunk: Chunk) -> bytes:
        if chunk.index[0] * SLAB in range(*self._report.stored_slices):
            return self._store().encoded(chunk)
        return self.layout.cut(chunk, self.read)

    def on_report(self, report: Report) -> None:
        VIEWS_RECONSTRUCTED.inc(max(report.views_taken - self._report.views_taken, 0))
        self._report = report
        self._revision += report.changed
        if report.complete:
            self._outcome = self._saved_outcome(None)
            self._arrivals.clear()
            _log.info("session %s: complete after %d views", self.id, report.views_taken)
        self._own_warnings.pop("reconstruction_delayed", None)
        self.changed.ring()

    def on_delay(self, cause: ReconError) -> None:
        if "reconstruction_delayed" not in self._own_warnings:
            _log.warning("session %s: %s", self.id, cause)
        self._own_warnings["reconstruction_delayed"] = f"The reconstruction waits, as {cause}."
        self.changed.ring()

    def on_failure(self, error: ReconError) -> None:
        _log.error("session %s: failed with %s: %s", self.id, error.code, error)
        self._own_warnings["reconstruction_failed"] = f"The reconstruction failed: {error}. Views are still stored."
        self._report = replace(self._report, final_slices=self._report.stored_slices)
        self._revision += 1
        notice = Notice(code=error.code, message=error.message)
        self._outcome = self._new_outcome(notice)
        with suppress(OSError):  # unrecorded, the reconstruction is simply tried again after a restart
            self._outcome.save(self.folder)
        self.changed.ring()

    def _filled_spec(self) -> SessionSpec:
        spec = self.record.spec
        if spec.volume.size.z != "open" or not (self._report.grid.shape[0] or self._report.grid.first_mm[0]):
            return spec
        volume = spec.volume.model_copy(update={"start_z_mm": self._report.grid.first_mm[0]})
        return spec.model_copy(update={"volume": volume})

    def _stored_report(self) -> Report:
        if outcome := self._outcome:
            warnings = {notice.code: notice.message for notice in outcome.warnings}
            stored = outcome.stored_slices
            return Report(
                outcome.algorithm, outcome.grid, outcome.views_reconstructed, stored, stored, warnings, outcome.track
            )
        plan = self.plan()
        if saved := Checkpoint.load(self.folder):
            stored = saved.stored_slices
            return Report(plan.algorithm, saved.grid, saved.bookmark.views, stored, stored, saved.warnings, saved.track)
        return Report(plan.algorithm, plan.grid, warnings=dict(plan.notices))

    def _new_outcome(self, error: Notice | None) -> Outcome:
        return Outcome(
            algorithm=self._report.algorithm,
            grid=self._report.grid,
            views_reconstructed=self._report.views_taken,
            revision=self._revision,
            stored_slices=self._report.stored_slices,
            warnings=[notice for notice in self.warnings if notice.code != "reconstruction_delayed"],
            track=self._report.track,
            error=error,
        )

    def _saved_outcome(self, error: Notice | None) -> Outcome:
        outcome = self._new_outcome(error)
        outcome.save(self.folder)
        return outcome

    def _worker(self) -> Reconstructor | None:
        return None if self._outcome else self._runner.worker_for_reading()

    def _store(self) -> VolumeStore:
        return VolumeStore(self.folder / FOLDER_NAME, self.layout)

    def _on_journal(self) -> None:
        if self.is_open:
            if not self._arrivals or time.monotonic() - self._arrivals[-1][1] > 0.1:
                self._arrivals.append((self.journal.tally.views, time.monotonic()))
            self._runner.wake()
        self.changed.ring()
