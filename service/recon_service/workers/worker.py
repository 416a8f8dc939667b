"""Follows a journal through the pipeline, and writes the volume. It knows nothing of sockets or sessions."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TypeVar

from recon_core.contract.geometry import Reader
from recon_core.plan import Pass
from recon_service.storage.records import Checkpoint, SessionRecord
from recon_service.storage.waypoints import Waypoints
from recon_service.volume.levels import on_level
from recon_service.volume.store import Damage
from recon_service.workers.output import Output
from recon_service.workers.replay import Replay
from recon_service.workers.report import Delay, Report, disk_faults_delay

T = TypeVar("T")


class Worker:
    """`advance` is for one thread; any thread may read."""

    def __init__(self, folder: Path, record: SessionRecord, work: Pass) -> None:
        self._folder, self._record, self._work, self._last_end = folder, record, work, -1
        with disk_faults_delay():
            self._start()

    def advance(self, journal_end: int) -> Report:
        """Do one batch of work on the journal's first `journal_end` bytes. After a `Delay` it may be called again."""
        replay, output = self._replay, self._output
        before, has_preview = (replay.pipeline, replay.pipeline.revision), self._work.plan.has_preview
        with disk_faults_delay():
            output.is_announced = True
            if journal_end != self._last_end:  # or else before the next slab; reads in flight have until then
                output.remove_litter(replay.pipeline.grid)
            self._last_end = journal_end
            self._store()
            complete = replay.finished
            if not complete:
                replay.step(journal_end)
            # A volume with a preview is read from memory, so it can be reported final one step before it is written.
            if not has_preview:
                self._store()
                complete = replay.finished
            if complete and not self._work.slices:
                output.write_metadata(replay.pipeline.grid)
                output.remove_litter(replay.pipeline.grid)
        pipeline = replay.pipeline
        return Report(
            pipeline.plan.algorithm,
            pipeline.grid,
            replay.views_taken,
            pipeline.final_slices,
            output.stored,
            dict(replay.warnings),
            pipeline.track.copy(),
            output.pieces,
            replay.found,
            replay.passes,
            changed=(pipeline, pipeline.revision) != before,
            caught_up=replay.caught_up and not replay.finished,
            complete=complete,
            rounds=pipeline.rounds,
            is_improving=replay.is_improving and not replay.finished,
            needs=output.needs,
            kept_from=output.kept_from,
            first_kept_slice=output.first_kept_slice,
        )

    def look(self, cut: Callable[[Reader], T], level: int = 0) -> T:
        pipeline = self._replay.pipeline
        with nullcontext() if self._replay.finished else pipeline.lock:
            return cut(on_level(pipeline.read, 0, level, pipeline.grid))

    def close(self) -> None:
        """It holds nothing but memory."""

    def _store(self) -> None:
        try:
            self._output.catch_up(self._replay)
        except Damage as damage:
            self._start()
            raise Delay(damage.code, damage.message) from damage

    def _start(self) -> None:
        saved = Checkpoint.load(self._folder) or Waypoints(self._folder).earliest_start(self._record)
        output = Output(self._folder, self._record, self._work.plan.grid, saved)
        self._replay, self._output = Replay(self._folder, self._record, self._work, saved, output.restart), output
