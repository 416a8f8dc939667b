"""Follows a journal through the pipeline, and writes the volume. It knows nothing of sockets or sessions."""

from pathlib import Path

from recon_core.checkpoint import RestartPoint
from recon_core.contract.errors import Warnings
from recon_core.contract.geometry import Floats, Image, Region
from recon_core.pipeline import Pipeline
from recon_core.plan import Pass
from recon_service.storage.records import Checkpoint, JournalCursor
from recon_service.volume import slices
from recon_service.volume.layout import SLAB, Layout
from recon_service.volume.store import FOLDER_NAME, VolumeStore
from recon_service.volume.writing import write_slabs
from recon_service.workers.journal_reader import JournalReader
from recon_service.workers.report import Report, disk_faults_delay


class Worker:
    """`advance` is for one thread; any thread may read."""

    _finished: bool

    def __init__(self, folder: Path, work: Pass) -> None:
        self._folder = folder
        self._start(work)

    def advance(self, journal_end: int) -> Report:
        """Do one batch of work on the journal's first `journal_end` bytes. After a `Delay` it may be called again."""
        before, complete = (self._pipeline, self._pipeline.revision), self._finished
        with disk_faults_delay():
            self._store_final_slabs()
            if complete:
                if not self._pipeline.work.slices:
                    self._store().write_metadata(self._pipeline.plan.spec.name)
            elif not self._journal_reader.ended:
                self._journal_reader.take_batch(journal_end)
            elif next_pass := self._pipeline.finish():
                self._start(next_pass)
            else:
                self._finished = True
        pipeline = self._pipeline
        return Report(
            pipeline.plan.algorithm,
            pipeline.grid,
            pipeline.views_taken,
            pipeline.final_slices,
            (self._stored.start, self._stored.stop),
            dict(self._warnings),
            pipeline.track.copy(),
            changed=(pipeline, pipeline.revision) != before,
            caught_up=self._journal_reader.caught_up and self._storable() == self._stored,
            complete=complete,
        )

    def read(self, region: Region) -> Image:
        values = self._pipeline.read(region)  # first, since slices count as released before they are
        return self._store().read_over(values, region, self._released)

    def sample(self, points: Floats) -> Image:
        with self._pipeline.lock:
            return slices.sample(self._pipeline.grid, self.read, points)

    def close(self) -> None:
        """It holds nothing but memory."""

    def _start(self, work: Pass) -> None:
        self._warnings, self._cursor = Warnings(), JournalCursor()
        self._stored = self._released = range(0)
        self._pipeline, self._finished = Pipeline(work, self._warnings), False
        if saved := Checkpoint.load(self._folder):
            self._warnings.update(saved.warnings)
            self._cursor = saved.bookmark
            self._stored = self._released = range(*saved.stored_slices)
            self._pipeline.restore(saved.progress, saved.bookmark.views, saved.track)
        self._journal_reader = JournalReader(self._folder, self._pipeline, self._cursor)

    def _store(self) -> VolumeStore:
        return VolumeStore(self._folder / FOLDER_NAME, Layout(self._pipeline.grid, self._pipeline.plan.is_open))

    def _storable(self) -> range:
        """The final slices that make whole slabs. A volume's last slab may be thin."""
        pipeline, (first, stop) = self._pipeline, self._pipeline.final_slices
        is_top = stop == pipeline.grid.shape[0] and (self._finished or not pipeline.plan.is_open)
        return range(-(-first // SLAB) * SLAB, stop if is_top else stop // SLAB * SLAB) or range(0)

    def _store_final_slabs(self) -> None:
        pipeline, storable = self._pipeline, self._storable()
        if storable == self._stored:
            return
        slabs = [start // SLAB for start in storable[::SLAB] if start not in self._stored]
        write_slabs(self._store(), pipeline.read, slabs)
        if not self._finished and (restart := pipeline.checkpoint(len(storable))):
            self._save_checkpoint(restart, storable)
            self._released = storable
            pipeline.release(storable)
        self._stored = storable

    def _save_checkpoint(self, restart: RestartPoint, stored: range) -> None:
        self._cursor = restart.bookmark if isinstance(restart.bookmark, JournalCursor) else self._cursor
        store = self._store().with_slices(stored.stop) if self._pipeline.plan.is_open else self._store()
        store.write_metadata(self._pipeline.plan.spec.name)
        Checkpoint(
            grid=store.layout.grid,
            stored_slices=(stored.start, stored.stop),
            progress=restart.progress,
            bookmark=self._cursor,
            warnings=self._warnings,
            track=self._pipeline.track,
        ).save(self._folder)
