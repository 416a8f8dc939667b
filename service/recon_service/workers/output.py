"""Puts a pass's final slices on disk: whole slabs into the Zarr store, and a helical scan's newest into the tail."""

from pathlib import Path

from recon_core.contract.geometry import Image, Region, VolumeGeometry
from recon_core.pipeline import Pipeline
from recon_core.trajectory.track import Track
from recon_service.storage.journal_format import JournalCursor
from recon_service.storage.records import Checkpoint, Restart, SessionRecord
from recon_service.storage.waypoints import Waypoints
from recon_service.volume.layout import SLAB, Layout
from recon_service.volume.store import FOLDER_NAME, VolumeStore
from recon_service.volume.tail import Piece, Tail
from recon_service.volume.writing import write_slabs
from recon_service.workers.replay import Replay
from recon_service.workers.report import joined


class Output:
    def __init__(self, folder: Path, record: SessionRecord, grid: VolumeGeometry, saved: Checkpoint | None) -> None:
        self._folder, self._record, self._tail = folder, record, Tail(folder, grid)
        self.stored = saved.stored_slices if saved else (0, 0)
        self.pieces: tuple[Piece, ...] = ()
        self.restart: Restart | None = saved
        """For after all that is on disk."""
        self._after_slabs: Restart | None = saved
        if saved and saved.after_tail and self._tail.is_sound(saved.tail):
            self.pieces, self.restart = tuple(saved.tail), saved.after_tail
        self._has_litter, self._waypoints = True, Waypoints(folder)
        self.is_announced = False
        """Set it once readers have been told where the slices are now."""
        self._pauses = saved.pauses if saved else {}
        self.first_kept_slice = saved.first_kept_slice if saved else 0
        self.kept_from: JournalCursor | None = None

    @property
    def needs(self) -> JournalCursor | None:
        return self._after_slabs.bookmark if self._after_slabs else None

    @property
    def on_disk(self) -> tuple[int, int]:
        return joined(self.stored, *self.pieces)

    def _lags(self, replay: Replay) -> bool:
        is_behind = self.on_disk != replay.pipeline.final_slices or self.stored != _whole_slabs(replay)
        return is_behind or self._pauses != self._pauses_ahead(replay)

    def _pauses_ahead(self, replay: Replay) -> dict[int, JournalCursor]:
        views = (self.needs or self._record.start).views
        return {} if replay.finished else {first: place for first, place in replay.pauses.items() if first >= views}

    def catch_up(self, replay: Replay) -> None:
        """After an OSError it may be called again."""
        if not self._lags(replay):
            return
        pipeline, whole, final = replay.pipeline, _whole_slabs(replay), replay.pipeline.final_slices

        def read(region: Region) -> Image:
            return self._tail.read_over(pipeline.read(region), region, self.pieces)

        new = (whole,) if self.stored == (0, 0) else ((whole[0], self.stored[0]), (self.stored[1], whole[1]))
        slabs = [first // SLAB for span in new for first in range(*span, SLAB)]
        if slabs and self.is_announced:
            self.remove_litter(pipeline.grid)
        self.is_announced = False
        if slabs:
            write_slabs(self._store(pipeline.grid), read, slabs)
        pieces = () if slabs else self.pieces
        if not replay.finished:
            had = joined(whole, *pieces)
            if had != final:
                piece = final if had == (0, 0) else (had[1], final[1]) if had[0] == final[0] else (final[0], had[0])
                self._tail.write(piece, pipeline.read)
                pieces = (*pieces, piece)
            self._save_checkpoint(replay, whole, pieces)
            pipeline.release(range(*final))
        self._has_litter |= bool(slabs)
        self.stored, self.pieces, self._pauses = whole, pieces, self._pauses_ahead(replay)

    def remove_litter(self, grid: VolumeGeometry) -> None:
        """Call it once readers have been told where the slices are now."""
        if self._has_litter:
            self._tail.keep_only(self.pieces)
            if self.first_kept_slice:
                self._store(grid).drop_before(self.first_kept_slice // SLAB)
                self._waypoints.drop_before(self.first_kept_slice)
            self._has_litter = False

    def write_metadata(self, grid: VolumeGeometry) -> None:
        self._store(grid).write_metadata(self._record.spec.name)

    def _store(self, grid: VolumeGeometry) -> VolumeStore:
        return VolumeStore(self._folder / FOLDER_NAME, Layout.of(self._record, grid))

    def _save_checkpoint(self, replay: Replay, whole: tuple[int, int], pieces: tuple[Piece, ...]) -> None:
        pipeline, grid = replay.pipeline, replay.pipeline.grid
        after_slabs = self._after_slabs
        if is_new := (not after_slabs or after_slabs.progress.done != len(range(*whole))):
            after_slabs = self._restart(pipeline, whole)
        assert after_slabs
        checkpoint = Checkpoint(
            progress=after_slabs.progress,
            bookmark=after_slabs.bookmark,
            corrections=after_slabs.corrections,
            grid=grid,
            stored_slices=whole,
            warnings=replay.warnings,
            track=Track(),
            foresees=pipeline.work.foresees,
        )
        if is_new and whole != (0, 0):
            self.write_metadata(grid.part(range(whole[1])) if pipeline.plan.is_open else grid)
            self._waypoints.add(checkpoint)
        first_kept, kept_from = self.first_kept_slice, self.kept_from
        if keep_mm := self._record.spec.volume.keep_last_mm:
            old = pipeline.final_slices[1] - keep_mm / abs(grid.voxel_mm[0])
            if old >= first_kept + SLAB and (waypoint := self._waypoints.latest(old)):
                first_kept, kept_from = max(waypoint.progress.done, first_kept), waypoint.bookmark
        checkpoint.track, checkpoint.tail, checkpoint.first_kept_slice = pipeline.track, list(pieces), first_kept
        checkpoint.after_tail = self._restart(pipeline, pipeline.final_slices) if pieces else None
        checkpoint.pauses = self._pauses_ahead(replay)
        checkpoint.save(self._folder)
        self._has_litter |= first_kept > self.first_kept_slice
        self._after_slabs, self.first_kept_slice, self.kept_from = after_slabs, first_kept, kept_from

    def _restart(self, pipeline: Pipeline, done: tuple[int, int]) -> Restart:
        point = pipeline.checkpoint(len(range(*done)))
        assert point, "an algorithm whose slices are final before the end makes checkpoints"
        cursor = point.place if isinstance(point.place, JournalCursor) else self._record.start
        return Restart(progress=point.progress, bookmark=cursor, corrections=point.corrections)


def _whole_slabs(replay: Replay) -> tuple[int, int]:
    """The final slices that make whole slabs. A volume's last slab may be thin."""
    pipeline, (first, stop) = replay.pipeline, replay.pipeline.final_slices
    is_top = stop == pipeline.grid.shape[0] and (replay.finished or not pipeline.plan.is_open)
    return joined((-(-first // SLAB) * SLAB, stop if is_top else stop // SLAB * SLAB))
