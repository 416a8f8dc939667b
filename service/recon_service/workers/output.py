"""Puts a pass's final slices on disk: whole slabs into the Zarr store, and a helical scan's newest into the tail."""

from dataclasses import replace
from pathlib import Path

from recon_core.contract.geometry import Image, Region, VolumeGeometry
from recon_core.pipeline import Pipeline
from recon_service.storage.records import Checkpoint, JournalCursor, Restart, SessionRecord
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
        self._has_litter = True

    @property
    def on_disk(self) -> tuple[int, int]:
        return joined(self.stored, *self.pieces)

    def _lags(self, replay: Replay) -> bool:
        return self.on_disk != replay.pipeline.final_slices or self.stored != _whole_slabs(replay)

    def catch_up(self, replay: Replay) -> None:
        """After an OSError it may be called again."""
        if not self._lags(replay):
            return
        pipeline, whole, final = replay.pipeline, _whole_slabs(replay), replay.pipeline.final_slices

        def read(region: Region) -> Image:
            return self._tail.read_over(pipeline.read(region), region, self.pieces)

        slabs = [first // SLAB for first in range(*whole, SLAB) if first not in range(*self.stored)]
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
        self.stored, self.pieces = whole, pieces

    def remove_old_pieces(self) -> None:
        """Call it once readers have been told where the slices are now."""
        if self._has_litter:
            self._tail.keep_only(self.pieces)
            self._has_litter = False

    def write_metadata(self, grid: VolumeGeometry) -> None:
        self._store(grid).write_metadata(self._record.spec.name)

    def _store(self, grid: VolumeGeometry) -> VolumeStore:
        return VolumeStore(self._folder / FOLDER_NAME, Layout.of(self._record, grid))

    def _save_checkpoint(self, replay: Replay, whole: tuple[int, int], pieces: tuple[Piece, ...]) -> None:
        pipeline = replay.pipeline
        if not self._after_slabs or self._after_slabs.progress.done != len(range(*whole)):
            if whole != (0, 0):
                grid = pipeline.grid
                self.write_metadata(replace(grid, shape=(whole[1], *grid.shape[1:])) if pipeline.plan.is_open else grid)
            self._after_slabs = _restart(pipeline, whole)
        Checkpoint(
            progress=self._after_slabs.progress,
            bookmark=self._after_slabs.bookmark,
            corrections=self._after_slabs.corrections,
            grid=pipeline.grid,
            stored_slices=whole,
            warnings=replay.warnings,
            track=pipeline.track,
            foresees=pipeline.work.foresees,
            tail=list(pieces),
            after_tail=_restart(pipeline, pipeline.final_slices) if pieces else None,
        ).save(self._folder)


def _whole_slabs(replay: Replay) -> tuple[int, int]:
    """The final slices that make whole slabs. A volume's last slab may be thin."""
    pipeline, (first, stop) = replay.pipeline, replay.pipeline.final_slices
    is_top = stop == pipeline.grid.shape[0] and (replay.finished or not pipeline.plan.is_open)
    return joined((-(-first // SLAB) * SLAB, stop if is_top else stop // SLAB * SLAB))


def _restart(pipeline: Pipeline, done: tuple[int, int]) -> Restart:
    point = pipeline.checkpoint(len(range(*done)))
    assert point, "an algorithm whose slices are final before the end makes checkpoints"
    cursor = point.place if isinstance(point.place, JournalCursor) else JournalCursor()
    return Restart(progress=point.progress, bookmark=cursor, corrections=point.corrections)
