"""The accumulator that every cone-beam algorithm adds its filtered views to."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Cone, Floats, Grid, Image, Region, shape_of
from recon_core.kernels import cone_beam, locating
from recon_core.kernels.locating import TILE, TILE_SIDE
from recon_core.kernels.packed_views import ROWS_BELOW, pack, packed_size, pairs_for
from recon_core.kernels.pool import parallel_map, parallel_ranges
from recon_core.kernels.vector import LANES
from recon_core.stages.tiles import aligned_zeros, place_of, tiled, tiled_positions_mm
from recon_core.stages.view import View

T = TypeVar("T")
_Packed = tuple[Image, Image, tuple[int, int, bool]]
Batch = list[_Packed]
_SLACK_VOXELS = 1e-6  # so that rounding does not decide about a voxel exactly on the field's edge


class Backprojector:
    """Adds value * (R / distance)^power to each voxel in the field of view.

    The field is what `cone` sees from every side, within `radius_mm` of the axis. Voxels outside it read 0.
    Call `narrow` before preparing a view whose cone is not that one.
    """

    def __init__(self, grid: Grid, cone: Cone, radius_mm: float, *, power: int, permutes: bool = True) -> None:
        self.grid = grid
        self._squared, self._permutes = power == 2, permutes
        slices, self._tiles_across = grid.shape[0], -(-grid.shape[2] // TILE_SIDE)
        self._is_fan, self._view_pixels = cone.rows == 1, cone.rows * cone.columns
        self._fold = slices // 2 if slices % 2 == 0 and slices > LANES and self._is_symmetric(cone) else 0
        whole = LANES * (2 if self._fold else 1)
        self._depth = 1 if self._is_fan else slices if slices < 3 else -(-slices // whole) * whole
        self._x_mm, self._y_mm = tiled_positions_mm(grid)
        self._spans = np.zeros((len(self._x_mm), 2, TILE), np.int32)
        radii_mm = grid.radii_mm
        self._spans[:, 1] = tiled(np.where(radii_mm <= radius_mm, slices, 0))
        for side in (-1, 1):
            self._keep_slices_seen(cone, cone.source_axis_mm + side * tiled(radii_mm))
        tiles = np.flatnonzero((self._spans[:, 0] < self._spans[:, 1]).any(axis=1)).astype(np.int32)
        # In strips four tiles high, the next tile mostly reads detector columns that are still in the cache.
        self._tiles = tiles[np.lexsort((tiles % self._tiles_across, tiles // (4 * self._tiles_across)))]
        self._voxels = aligned_zeros(self._x_mm.size * self._depth)

    @property
    def voxels_in_field(self) -> int:
        return int(np.maximum(self._spans[:, 1] - self._spans[:, 0], 0).sum())

    @property
    def is_folded(self) -> bool:
        return bool(self._fold)

    def narrow(self, cone: Cone, angle_rad: float, *, both_edges: bool = True) -> None:
        """Take out of the field what this view misses. A displaced detector's short edge does not count."""
        if self._fold and not self._is_symmetric(cone):
            self._unfold()
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        depth_mm = cone.source_axis_mm - self._x_mm * cos - self._y_mm * sin
        side_mm = cone.long_side * (self._y_mm * cos - self._x_mm * sin)
        fan_rad = np.arctan2(side_mm, depth_mm)
        missed = (depth_mm <= 0) | (fan_rad > cone.fan_rad(cone.long_edge_mm))
        if both_edges:
            missed |= fan_rad < -cone.fan_rad(cone.short_edge_mm)
        self._spans[:, 1][missed] = 0
        self._keep_slices_seen(cone, np.hypot(depth_mm, side_mm) if cone.curved else depth_mm)

    def prepare(self, items: Sequence[T], filtered: Callable[[T], Sequence[View]]) -> Batch:
        """Filter in parallel. This does not touch the volume, so readers need not wait for it."""
        groups: dict[tuple[int, int, bool], list[View]] = {}
        for views in parallel_map(filtered, items, pixels_each=self._view_pixels):
            for view in views:
                groups.setdefault((view.cone.columns, view.cone.rows, view.cone.curved), []).append(view)
        return [self._packed(views, *shape) for shape, views in groups.items()]

    def add(self, batch: Batch) -> None:
        def add_tiles(first: int, stop: int) -> None:
            tiles, voxels = self._tiles[first:stop], self._voxels
            for views, places, (columns, pairs, curved) in batch:
                if self._is_fan:
                    cone_beam.backproject_fan(
                        voxels, self._x_mm, self._y_mm, tiles, views, places, columns, curved, self._squared
                    )
                else:
                    cone_beam.backproject_tiles(
                        voxels, self._depth, self._fold, self._x_mm, self._y_mm, self._spans, tiles,
                        views, places, columns, pairs, curved, self._squared, self._permutes,
                    )  # fmt: skip

        if batch:
            parallel_ranges(add_tiles, len(self._tiles), per_thread=16 if self._depth > 64 else 4)

    def read(self, region: Region, scale: float = 1.0) -> Image:
        out = np.empty(shape_of(region), np.float32)
        z, y, x = (int(part.start) for part in region)
        places = self._places()[region[0]]
        cone_beam.read_tiles(self._voxels, self._depth, places, self._spans, self._tiles_across, z, y, x, scale, out)
        return out

    def spans_in(self, region: Region) -> NDArray[np.int32]:
        """The field of view as [y, x, (first, stop)], counted from the region's corner."""
        y, x = (np.arange(part.start, part.stop) for part in region[1:])
        tiles = (y // TILE_SIDE * self._tiles_across)[:, None] + x // TILE_SIDE
        return np.asarray(
            self._spans[tiles, :, (y % TILE_SIDE * TILE_SIDE)[:, None] + x % TILE_SIDE] - region[0].start, np.int32
        )

    def _is_symmetric(self, cone: Cone) -> bool:
        off_center = (cone.source_z_mm - self.grid.first_mm[0]) / self.grid.voxel_mm[0] - (self.grid.shape[0] - 1) / 2
        return not self._is_fan and abs(off_center) < 1e-9 and abs(cone.offset_v_mm) < 1e-9 * cone.pixel_v_mm

    def _places(self) -> NDArray[np.uint64]:
        """Where in a column of the accumulator each slice is."""
        above = np.arange(self.grid.shape[0]) - self._fold
        return np.where(above < 0, self._depth // 2 - 1 - above, 0 if self._is_fan else above).astype(np.uint64)

    def _unfold(self) -> None:
        places = self._places()
        for columns in self._voxels.reshape(-1, TILE, self._depth):
            columns[:, : len(places)] = columns[:, places]
        self._fold = 0

    def _keep_slices_seen(self, cone: Cone, distance_mm: Floats) -> None:
        # A fan beam's one row stands for a slab as thick as it is at the axis.
        shrink = cone.to_axis if self._is_fan else distance_mm.astype(np.float64) / cone.source_detector_mm
        low, high = (
            np.clip((cone.source_z_mm + v_mm * shrink - self.grid.first_mm[0]) / self.grid.voxel_mm[0], -1, 2**30)
            for v_mm in cone.v_edges_mm
        )
        self._spans[:, 0] = np.maximum(self._spans[:, 0], np.ceil(low - _SLACK_VOXELS))
        self._spans[:, 1] = np.minimum(self._spans[:, 1], np.floor(high + _SLACK_VOXELS) + 1)

    def _packed(self, views: Sequence[View], columns: int, rows: int, curved: bool) -> _Packed:
        first_row = max(rows // 2 - 1, 0) if self._fold else 0
        pairs = 0 if self._is_fan else pairs_for(rows - first_row)
        values = np.empty((len(views), 2 if self._fold else 1, packed_size(columns, pairs)), np.float32)

        def fill(n: int) -> None:
            for half, out in enumerate(values[n]):
                pack(views[n].values, pairs, out, first_row=first_row, mirrored=half == 1)

        parallel_map(fill, range(len(views)), pixels_each=rows * columns)
        places = np.array([self._place(view, first_row) for view in views], np.float32)
        return values.reshape(len(views), -1), places, (columns + 2, pairs, curved)

    def _place(self, view: View, first_row: int) -> Floats:
        cone, grid, place = view.cone, self.grid, place_of(view.cone, view.angle_rad)
        pairs_per_mm = 1 / (2 * cone.pixel_v_mm * cone.to_axis)
        place[locating.PAIR_SCALE] = (
            grid.first_mm[0] + self._fold * grid.voxel_mm[0] - cone.source_z_mm
        ) * pairs_per_mm
        place[locating.PAIR_AT_CENTER] = (ROWS_BELOW - first_row - cone.v_mm[0] / cone.pixel_v_mm) / 2
        place[locating.PAIR_STEP] = grid.voxel_mm[0] * pairs_per_mm
        return place
