"""Follows a journal through the pipeline, and writes the volume. It knows nothing of sockets or sessions."""

from dataclasses import dataclass, field
from pathlib import Path

from recon_core.algorithms.base import Plan
from recon_core.contract.geometry import Floats, Grid, Image, Region
from recon_core.contract.messages import End, FrameRules, decode
from recon_core.pipeline import Pipeline
from recon_service.storage.journal import read_entries
from recon_service.storage.journal_format import Tally
from recon_service.volume import planes
from recon_service.volume.layout import Layout
from recon_service.volume.store import FOLDER_NAME, VolumeStore


@dataclass(frozen=True)
class Report:
    algorithm: str
    grid: Grid
    views_taken: int = 0
    final_slices: tuple[int, int] = (0, 0)
    warnings: dict[str, str] = field(default_factory=dict)
    changed: bool = False
    """Whether the volume changed since the report before."""
    caught_up: bool = True
    complete: bool = False


class Worker:
    """`advance` is for one thread; any thread may read."""

    _ended: bool
    _finished: bool

    def __init__(self, folder: Path, plan: Plan) -> None:
        self._folder, self._rules = folder, FrameRules.of(plan.spec)
        self._start(plan)

    def advance(self, journal_end: int) -> Report:
        """Do one batch of work on the journal's first `journal_end` bytes. After an OSError it may be called again."""
        changed, complete = False, False
        if self._finished:
            self._write_volume()
            complete = True
        elif self._ended:
            changed, self._finished = True, True
            if second_pass := self._pipeline.finish():
                self._start(second_pass)
        else:
            changed = self._take_batch(journal_end)
        algorithm = self._pipeline.algorithm
        return Report(
            algorithm.plan.algorithm,
            algorithm.grid,
            self._pipeline.views_taken,
            (0, algorithm.grid.shape[0]) if self._finished else algorithm.final_slices,
            dict(self._warnings),
            changed,
            caught_up=self._offset >= journal_end and not self._ended,
            complete=complete,
        )

    def read(self, region: Region) -> Image:
        return self._pipeline.algorithm.read(region)

    def sample(self, points: Floats) -> Image:
        algorithm = self._pipeline.algorithm
        with algorithm.lock:
            return planes.sample(algorithm.grid, self.read, points)

    def _start(self, plan: Plan) -> None:
        self._warnings: dict[str, str] = {}
        self._pipeline = Pipeline(plan, self._warnings.__setitem__)
        self._offset = Tally().end
        self._ended = self._finished = False

    def _take_batch(self, journal_end: int) -> bool:
        pipeline, taken = self._pipeline, self._pipeline.views_taken
        for entry, next_offset in read_entries(self._folder, self._offset, journal_end):
            message = decode(entry.message, self._rules)
            if isinstance(message, End):
                self._ended = True
            else:
                pipeline.take(message)
            self._offset = next_offset
            if pipeline.views_taken > taken:
                break
        pipeline.flush()
        return pipeline.views_taken > taken

    def _write_volume(self) -> None:
        algorithm = self._pipeline.algorithm
        VolumeStore(self._folder / FOLDER_NAME, Layout(algorithm.grid)).write_all(self.read, algorithm.plan.spec.name)
