"""Takes a journal through as many passes as its scan needs."""

from pathlib import Path

from recon_core.checkpoint import RestartPoint
from recon_core.contract.errors import Warnings
from recon_core.pipeline import Pipeline
from recon_core.plan import Pass
from recon_service.storage.records import Checkpoint, JournalCursor, Restart
from recon_service.workers.journal_reader import JournalReader


class Replay:
    def __init__(
        self, folder: Path, work: Pass, saved: Checkpoint | None = None, restart: Restart | None = None
    ) -> None:
        """With a checkpoint, it goes on from one of its two restarts."""
        self._folder, self.finished, self._has_hurried = folder, False, False
        self._start(work, saved, restart)

    @property
    def caught_up(self) -> bool:
        return self.finished or self._reader.caught_up

    def step(self, journal_end: int) -> None:
        """One batch of the journal's first `journal_end` bytes. After an OSError it may be called again."""
        if not self._reader.ended:
            self._reader.take_batch(journal_end)
            if self._reader.caught_up and not self._has_hurried:  # a run before this one may have come further
                self.pipeline.hurry()
                self._has_hurried = True
        elif next_pass := self.pipeline.finish():
            self._start(next_pass)
        else:
            self.finished = True

    def _start(self, work: Pass, saved: Checkpoint | None = None, restart: Restart | None = None) -> None:
        self.warnings, cursor = Warnings(), JournalCursor()
        pipeline = Pipeline(work, self.warnings)
        if saved and restart:
            self.warnings.update(saved.warnings)
            cursor = restart.bookmark
            pipeline.restore(RestartPoint(restart.progress, cursor, restart.corrections), cursor.views, saved.track)
        self.pipeline, self._reader = pipeline, JournalReader(self._folder, pipeline, cursor)
