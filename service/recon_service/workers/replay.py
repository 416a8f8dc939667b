"""Takes a journal through as many passes as its scan needs."""

from pathlib import Path
from typing import Any

from recon_core.checkpoint import RestartPoint
from recon_core.contract.messages import FrameRules
from recon_core.contract.notices import Warnings
from recon_core.pipeline import Pipeline, first_pass
from recon_core.plan import Pass
from recon_service.storage.journal_archive import JournalArchive
from recon_service.storage.journal_file import read_kept
from recon_service.storage.journal_format import JournalCursor
from recon_service.storage.records import Checkpoint, Restart, SessionRecord
from recon_service.workers.journal_reader import JournalReader, OrderedReader


class Replay:
    _reader: JournalReader | OrderedReader
    _next_pass: Pass | None
    is_improving: bool

    def __init__(
        self,
        folder: Path,
        record: SessionRecord,
        work: Pass,
        saved: Checkpoint | None = None,
        restart: Restart | None = None,
    ) -> None:
        """With a checkpoint, it goes on from one of its two restarts."""
        self._folder, self._record = folder, record
        self._archive = JournalArchive(folder, FrameRules.of(record.spec))
        self.finished = self._has_hurried = False
        self.passes = self._views_passed_over = 0
        is_all_there = (record.began_after_end or (saved and saved.foresees)) and not read_kept(folder).cursor.views
        self._start(first_pass(work, self._archive) if is_all_there else work, saved, restart)

    @property
    def caught_up(self) -> bool:
        return self.finished or (self._reader.caught_up and not self.is_improving)

    @property
    def views_taken(self) -> int:
        return self._views_passed_over + self.pipeline.views_taken

    @property
    def found(self) -> dict[str, Any]:
        return self._record.spec.found_in(self.pipeline.spec)

    @property
    def pauses(self) -> dict[int, JournalCursor]:
        new = {views: place for views, place in self.pipeline.pauses.items() if isinstance(place, JournalCursor)}
        return self._old_pauses | new

    def go_on_with(self, work: Pass) -> None:
        """Other slices of the same scan."""
        self.finished, self._views_passed_over = False, 0
        self._start(work)

    def step(self, journal_end: int) -> None:
        """One batch of the journal's first `journal_end` bytes. After an OSError it may be called again."""
        if not self._reader.ended:
            self._reader.take_batch(journal_end)
            if self._reader.caught_up and not self._has_hurried:  # a run before this one may have come further
                self.pipeline.hurry()
                self._has_hurried = True
            return
        if isinstance(self._reader, JournalReader) and not (self._archive.end or self._record.began_after_end):
            self._archive.end = self._reader.offset
        self._next_pass = self._next_pass or (None if self.is_improving else self.pipeline.finish())
        if next_pass := self._next_pass:
            taken, track = self.views_taken, self.pipeline.track
            self._start(next_pass)
            if next_pass.order:
                self._views_passed_over, self.pipeline.track = taken - len(next_pass.order), track
        else:
            self.is_improving = True
            self.finished = not self.pipeline.improve()

    def _start(self, work: Pass, saved: Checkpoint | None = None, restart: Restart | None = None) -> None:
        warnings, cursor = Warnings(), self._record.start
        pipeline = Pipeline(work, warnings, self._archive)
        if saved and restart:
            warnings.update(saved.warnings)
            cursor = restart.bookmark
            pipeline.restore(RestartPoint(restart.progress, cursor, restart.corrections), cursor.views, saved.track)
        elif not work.order:
            pipeline.pass_over(cursor.views)
        self._old_pauses = saved.pauses if saved else {}
        if work.order:
            self._reader = OrderedReader(self._archive, pipeline, work.order)
        else:  # a scanner's own session stays open for as long as it sends
            self._reader = JournalReader(self._folder, pipeline, cursor, ends_early=bool(self._record.source_id))
            self._reader.pauses = self._old_pauses
        self.pipeline, self.warnings, self.passes = pipeline, warnings, self.passes + 1
        self._next_pass, self.is_improving = None, False
