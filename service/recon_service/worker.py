"""Follows a journal through the pipeline, and writes the volume. It knows nothing of sockets or sessions."""

from dataclasses import dataclass, field
from pathlib import Path

from recon_core.algorithms.base import Plan
from recon_core.algorithms.helical import Helical
from recon_core.contract.errors import Warnings
from recon_core.contract.geometry import Floats, Grid, Image, Region
from recon_core.pipeline import Pipeline
from recon_core.stages.track import Track
from recon_service.follower import Follower
from recon_service.slabs import slab_plan
from recon_service.storage.records import Bookmark, Checkpoint
from recon_service.volume import planes
from recon_service.volume.layout import SLAB, Layout
from recon_service.volume.store import FOLDER_NAME, VolumeStore


@dataclass(frozen=True)
class Report:
    algorithm: str
    grid: Grid
    views_taken: int = 0
    final_slices: tuple[int, int] = (0, 0)
    stored_slices: tuple[int, int] = (0, 0)
    warnings: dict[str, str] = field(default_factory=dict)
    track: Track = field(default_factory=Track)
    changed: bool = False
    """Whether the volume changed since the report before."""
    caught_up: bool = True
    complete: bool = False


class Worker:
    """`advance` is for one thread; any thread may read. With a `slab`, it makes only those slices of the volume."""

    _finished: bool

    def __init__(self, folder: Path, plan: Plan, slab: range | None = None) -> None:
        self._folder, self._slab, self._planned_grid = folder, slab, plan.grid
        self._start(plan)

    def advance(self, journal_end: int) -> Report:
        """Do one batch of work on the journal's first `journal_end` bytes. After an OSError it may be called again."""
        before, complete = self._contents(), self._finished
        self._store_final_slabs()
        if complete:
            if not self._slab:
                self._store().write_metadata(self._pipeline.plan.spec.name)
        elif self._follower.ended:
            if second_pass := self._pipeline.finish():
                self._start(second_pass)
            else:
                self._finished = True
        else:
            self._follower.take_batch(journal_end)
        algorithm = self._pipeline.algorithm
        return Report(
            algorithm.plan.algorithm,
            self._grid(),
            self._pipeline.views_taken,
            self._final_slices(),
            (self._stored.start, self._stored.stop),
            dict(self._warnings),
            self._pipeline.track.copy(),
            changed=self._contents() != before,
            caught_up=self._follower.caught_up and self._storable() == self._stored,
            complete=complete,
        )

    def read(self, region: Region) -> Image:
        algorithm = self._pipeline.algorithm
        if not isinstance(algorithm, Helical):
            below, (z, y, x) = self._slab.start if self._slab else 0, region
            return algorithm.read((slice(z.start - below, z.stop - below), y, x))
        values = algorithm.read(region)  # first, since slices count as stored before they are released
        return self._store().read_over(values, region, self._stored)

    def sample(self, points: Floats) -> Image:
        algorithm = self._pipeline.algorithm
        with algorithm.lock:
            return planes.sample(algorithm.grid, self.read, points)

    def close(self) -> None:
        """It holds nothing but memory."""

    def _grid(self) -> Grid:
        return self._planned_grid if self._slab else self._pipeline.algorithm.grid

    def _start(self, plan: Plan) -> None:
        self._warnings, self._bookmark, self._stored = Warnings(), Bookmark(), range(0)
        self._pipeline, self._finished = Pipeline(slab_plan(plan, self._slab), self._warnings), False
        if isinstance(self._pipeline.algorithm, Helical) and (saved := Checkpoint.load(self._folder)):
            self._warnings.update(saved.warnings)
            self._pipeline.track = saved.track
            self._bookmark, self._stored = saved.bookmark, range(*saved.stored_slices)
            self._pipeline.algorithm.resume(saved.progress)
        self._follower = Follower(self._folder, self._pipeline, self._bookmark)

    def _contents(self) -> object:
        """Differs whenever the volume does."""
        algorithm = self._pipeline.algorithm
        if isinstance(algorithm, Helical):
            return algorithm.grid, algorithm.final_slices
        return self._pipeline.views_taken, self._finished

    def _final_slices(self) -> tuple[int, int]:
        algorithm = self._pipeline.algorithm
        made = self._slab or range(algorithm.grid.shape[0])
        return (made.start, made.stop) if self._finished else algorithm.final_slices

    def _store(self) -> VolumeStore:
        pipeline = self._pipeline
        layout = Layout(self._grid(), pipeline.plan.spec.volume.size.z == "open")
        return VolumeStore(self._folder / FOLDER_NAME, layout)

    def _storable(self) -> range:
        """The final slices that make whole slabs. A volume's last slab may be thin."""
        (first, stop), layout = self._final_slices(), self._store().layout
        is_top = stop == layout.grid.shape[0] and (self._finished or not layout.is_open)
        return range(-(-first // SLAB) * SLAB, stop if is_top else stop // SLAB * SLAB) or range(0)

    def _store_final_slabs(self) -> None:
        algorithm, storable, store = self._pipeline.algorithm, self._storable(), self._store()
        if storable == self._stored:
            return
        slabs = [start // SLAB for start in storable[::SLAB] if start not in self._stored]
        store.write_slabs(slabs, self.read)
        if self._finished or not isinstance(algorithm, Helical):
            self._stored = storable
            return
        progress, bookmark = algorithm.restart_point(len(storable))
        self._bookmark = bookmark if isinstance(bookmark, Bookmark) else self._bookmark
        stored_store = store.with_slices(storable.stop) if store.layout.is_open else store
        stored_store.write_metadata(algorithm.plan.spec.name)
        Checkpoint(
            grid=stored_store.layout.grid,
            stored_slices=(storable.start, storable.stop),
            progress=progress,
            bookmark=self._bookmark,
            warnings=self._warnings,
            track=self._pipeline.track,
        ).save(self._folder)
        self._stored = storable
        algorithm.release(storable)
