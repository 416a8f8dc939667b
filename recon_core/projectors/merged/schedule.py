"""Which views each block of voxels takes together."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import TURN, Floats, VolumeGeometry
from recon_core.numerics.compiler import HAS_PERMUTES
from recon_core.numerics.pool import parallel_map
from recon_core.plan import Detail
from recon_core.projectors.kernels.locating import TILE_SIDE
from recon_core.projectors.kernels.merging import BLOCK_TILES, DIRECT, SKIPPED, Blocks, Bounds, Runs, choose_ways

_RUN_DEG, _WIDEST_RUN_DEG = 8.0, 16.0
"""A run's angle where a voxel is as large as the finest detail, and at most."""
_MOST_SHIFT = 0.56
"""Of the finest detail. A run of 8 degrees stays within it for a fan of 20."""
COARSEST_VOXEL = 1.3
"""Over the finest detail. Between coarser point samples, interpolation cannot find what lies there."""
FEWEST_VIEWS = 3
_PHASE = 0.318  # keeps the edges of the bins off the round angles that scanners favor

RunSource: TypeAlias = tuple[Floats, float, Bounds]
Source: TypeAlias = Callable[[int, int, float, float], RunSource | None]
"""Takes a run's first and stop view, and its bin's middle and width. Gives its source (x, y, z), how far its views
lie from that, and its bounds; or None if it is too sparse to merge."""


def can_merge(grid: VolumeGeometry, detail: Detail | None) -> bool:
    return bool(HAS_PERMUTES and detail and max(grid.voxel_mm[1:]) <= COARSEST_VOXEL * detail.across_mm)


class Schedule:
    """Runs are bins of fixed angles, so they do not depend on how the views were batched."""

    def __init__(
        self, grid: VolumeGeometry, radius_mm: float, detail: Detail, tiles: NDArray[Any], stored_at: NDArray[Any]
    ) -> None:
        """`tiles` are those in the field, counted row by row."""
        tile_at = np.full([-(-size // TILE_SIDE) for size in grid.shape[1:]], -1, np.int32)
        tile_at.ravel()[tiles] = stored_at
        rows, columns = np.nonzero(tile_at >= 0)
        corners = np.unique(np.c_[rows, columns] // BLOCK_TILES * BLOCK_TILES, axis=0)[:, ::-1]
        self.blocks = Blocks(
            tile_at,
            np.ascontiguousarray(corners, np.int32),
            np.array(grid.first_mm[::-1], np.float64),
            np.array(grid.voxel_mm[::-1], np.float64),
        )
        self.bounds = Bounds(_MOST_SHIFT * detail.across_mm, math.inf, 0.0, radius_mm)
        self.run_rad = TURN / math.ceil(
            360 / min(_RUN_DEG * detail.across_mm / max(grid.voxel_mm[1:]), _WIDEST_RUN_DEG) - 1e-6
        )

    def bin_of(self, angle_rad: float, level: int = 0) -> int:
        """Each level halves the bins."""
        return math.floor((angle_rad / self.run_rad + _PHASE) % round(TURN / self.run_rad) * (1 << level))

    def tiles_of(self, block: int) -> NDArray[np.int32]:
        x, y = self.blocks.corners[block]
        tiles = self.blocks.tile_at[y : y + BLOCK_TILES, x : x + BLOCK_TILES].ravel()
        return np.array(tiles[tiles >= 0], np.int32)

    def runs(self, angles_rad: Sequence[float], groups: Iterable[tuple[int, int]], source_of: Source) -> Runs:
        """Each group is a range of views in one bin. A block takes it whole, or in halves, or else view by view."""
        found: list[tuple[tuple[int, int], Floats, NDArray[np.int8]]] = []

        def place(first: int, stop: int, level: int, waiting: NDArray[np.bool_]) -> None:
            width_rad, ways = self.run_rad / 2**level, np.full(len(waiting), DIRECT, np.int8)
            middle_rad = (self.bin_of(angles_rad[first], level) + 0.5) * width_rad - _PHASE * self.run_rad
            if not (source := source_of(first, stop, middle_rad, width_rad)):
                return found.append(((first, stop), np.zeros(3), np.where(waiting, ways, SKIPPED)))
            choose_ways(self.blocks, *source, ways)
            halved = waiting & (ways == DIRECT) & (level < 4)
            if halved.any():  # narrower runs help only where it is their angle that breaks the bound
                choose_ways(self.blocks, source[0], 0.0, source[2], unspread := np.empty_like(ways))
                halved &= unspread != DIRECT
            found.append(((first, stop), source[0], np.where(waiting & ~halved, ways, SKIPPED)))
            for _, half in groupby(
                range(first, stop) if halved.any() else (), lambda n: self.bin_of(angles_rad[n], level + 1)
            ):
                members = list(half)
                place(members[0], members[-1] + 1, level + 1, halved)

        for first, stop in groups:
            place(first, stop, 0, np.ones(len(self.blocks.corners), np.bool_))
        views, sources_mm, ways = zip(*found, strict=True)
        sources = (np.array(sources_mm) - self.blocks.first_mm) / self.blocks.voxel_mm
        return Runs(np.array(views, np.int32), sources, np.ascontiguousarray(np.array(ways, np.int8).T))

    def carry_out(
        self,
        runs: Runs,
        merge: Callable[[int, NDArray[np.int32]], None],
        add_directly: Callable[[NDArray[np.int32], int, int], None],
    ) -> None:
        """In parallel, each block in the order of the runs. The callers get a block and runs, or tiles and views."""

        is_all_merged = (runs.ways != DIRECT).all(axis=1).tolist()

        def work(block: int) -> None:
            ways = runs.ways[block]
            if is_all_merged[block]:
                return merge(block, ways.nonzero()[0].astype(np.int32))
            taken = np.flatnonzero(ways).astype(np.int32)
            for part in np.split(taken, np.flatnonzero(np.diff(ways[taken] == DIRECT)) + 1):
                if ways[part[0]] == DIRECT:
                    add_directly(self.tiles_of(block), int(runs.views[part[0], 0]), int(runs.views[part[-1], 1]))
                else:
                    merge(block, part)

        parallel_map(work, range(len(self.blocks.corners)))
