"""The accumulator that every cone-beam algorithm adds its filtered views to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Cone, Floats, Grid, Image, Region, shape_of
from recon_core.kernels import cone_beam
from recon_core.kernels.cone_beam import GUARD, TILE, TILE_SIDE
from recon_core.kernels.pool import parallel_map, parallel_ranges
from recon_core.kernels.vector import LANES
from recon_core.stages.view import View

T = TypeVar("T")
Batch = list[tuple[Image, Image, tuple[int, int, bool]]]
_SLACK_VOXELS = 1e-6  # so that rounding does not decide about a voxel exactly on the field's edge


@dataclass(frozen=True)
class _Packed:
    values: Image
    place: Image
    layout: tuple[int, int, bool]


class Backprojector:
    """Adds value * (R / distance)^power to each voxel in the field of view.

    The field is what `cone` sees from every side, within `radius_mm` of the axis. Voxels outside it read 0.
    """

    def __init__(self, grid: Grid, cone: Cone, radius_mm: float, *, power: int, permutes: bool = True) -> None:
        self.grid = grid
        self._squared, self._permutes = power == 2, permutes
        slices, height, width = grid.shape
        self._tiles_down, self._tiles_across = -(-height // TILE_SIDE), -(-width // TILE_SIDE)
        self._depth = slices if slices < 3 else -(-slices // LANES) * LANES
        self._x_mm = self._tiled(np.broadcast_to(grid.axis_mm(2), (height, width))).astype(np.float32)
        self._y_mm = self._tiled(np.broadcast_to(grid.axis_mm(1)[:, None], (height, width))).astype(np.float32)
        self._spans = np.zeros((*self._x_mm.shape, 2), np.int32)
        radii_mm = grid.radii_mm
        self._spans[..., 1] = self._tiled(np.where(radii_mm <= radius_mm, slices, 0))
        for side in (-1, 1):
            self._keep_slices_seen(cone, cone.source_axis_mm + side * self._tiled(radii_mm))
        self._voxels = _aligned_zeros(self._x_mm.size * self._depth)

    @property
    def voxels_in_field(self) -> int:
        return int(np.maximum(self._spans[..., 1] - self._spans[..., 0], 0).sum())

    def narrow(self, cone: Cone, angle_rad: float, *, both_edges: bool = True) -> None:
        """Take out of the field what this view misses. A displaced detector's short edge does not count."""
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        depth_mm = cone.source_axis_mm - self._x_mm * cos - self._y_mm * sin
        side_mm = cone.long_side * (self._y_mm * cos - self._x_mm * sin)
        fan_rad = np.arctan2(side_mm, depth_mm)
        missed = (depth_mm <= 0) | (fan_rad > cone.fan_rad(cone.long_edge_mm))
        if both_edges:
            missed |= fan_rad < -cone.fan_rad(cone.short_edge_mm)
        self._spans[..., 1][missed] = 0
        self._keep_slices_seen(cone, np.hypot(depth_mm, side_mm) if cone.curved else depth_mm)

    def prepare(self, items: Sequence[T], filtered: Callable[[T], Sequence[View]]) -> Batch:
        """Filter in parallel. This does not touch the volume, so readers need not wait for it."""
        groups: dict[tuple[int, int, bool], list[_Packed]] = {}
        for views in parallel_map(lambda item: [self._pack(view) for view in filtered(item)], items):
            for view in views:
                groups.setdefault(view.layout, []).append(view)
        return [
            (np.stack([view.values for view in views]), np.stack([view.place for view in views]), layout)
            for layout, views in groups.items()
        ]

    def add(self, batch: Batch) -> None:
        def add_tiles(first: int, stop: int) -> None:
            for views, places, layout in batch:
                cone_beam.backproject_tiles(
                    self._voxels, self._depth, self._x_mm, self._y_mm, self._spans, first, stop,
                    views, places, *layout, self._squared, self._permutes,
                )  # fmt: skip

        if batch:
            parallel_ranges(add_tiles, len(self._spans))

    def read(self, region: Region, scale: float = 1.0) -> Image:
        out = np.empty(shape_of(region), np.float32)
        z, y, x = (int(part.start) for part in region)
        cone_beam.read_tiles(self._voxels, self._depth, self._spans, self._tiles_across, z, y, x, scale, out)
        return out

    def spans_in(self, region: Region) -> NDArray[np.int32]:
        """The field of view as [y, x, (first, stop)], counted from the region's corner."""
        y, x = (np.arange(part.start, part.stop) for part in region[1:])
        tiles = (y // TILE_SIDE * self._tiles_across)[:, None] + x // TILE_SIDE
        return np.asarray(
            self._spans[tiles, (y % TILE_SIDE * TILE_SIDE)[:, None] + x % TILE_SIDE] - region[0].start, np.int32
        )

    def _tiled(self, plane: NDArray[Any]) -> NDArray[Any]:
        """[y, x] as [tile, column in the tile], with zeros past the edges."""
        down, across = self._tiles_down, self._tiles_across
        padded = np.pad(plane, [(0, down * TILE_SIDE - plane.shape[0]), (0, across * TILE_SIDE - plane.shape[1])])
        return padded.reshape(down, TILE_SIDE, across, TILE_SIDE).swapaxes(1, 2).reshape(-1, TILE)

    def _keep_slices_seen(self, cone: Cone, distance_mm: Floats) -> None:
        # A fan beam's one row stands for a slab as thick as it is at the axis.
        shrink = cone.to_axis if cone.rows == 1 else distance_mm.astype(np.float64) / cone.source_detector_mm
        low, high = (
            np.clip((cone.source_z_mm + v_mm * shrink - self.grid.first_mm[0]) / self.grid.voxel_mm[0], -1, 2**30)
            for v_mm in cone.v_edges_mm
        )
        self._spans[..., 0] = np.maximum(self._spans[..., 0], np.ceil(low - _SLACK_VOXELS))
        self._spans[..., 1] = np.minimum(self._spans[..., 1], np.floor(high + _SLACK_VOXELS) + 1)

    def _pack(self, view: View) -> _Packed:
        cone = view.cone
        pairs = 0 if cone.rows == 1 else (cone.rows + 5) // 2
        values = np.empty((cone.columns + 2) * max(2 * pairs, 1) + 2 * GUARD, np.float32)
        cone_beam.pack_view(np.ascontiguousarray(view.values, np.float32), values, pairs)
        pairs_per_mm = 1 / (2 * cone.pixel_v_mm * cone.to_axis)
        place = np.empty(8)
        place[cone_beam.COS], place[cone_beam.SIN] = math.cos(view.angle_rad), math.sin(view.angle_rad)
        place[cone_beam.PER_MM] = 1 / cone.source_axis_mm
        place[cone_beam.COLUMN_SCALE] = cone.source_detector_mm / cone.pixel_u_mm
        place[cone_beam.COLUMN_AT_CENTER] = (cone.columns + 1) / 2 - cone.offset_u_mm / cone.pixel_u_mm
        place[cone_beam.PAIR_SCALE] = (self.grid.first_mm[0] - cone.source_z_mm) * pairs_per_mm
        place[cone_beam.PAIR_AT_CENTER] = ((cone.rows + 3) / 2 - cone.offset_v_mm / cone.pixel_v_mm) / 2
        place[cone_beam.PAIR_STEP] = self.grid.voxel_mm[0] * pairs_per_mm
        return _Packed(values, place.astype(np.float32), (cone.columns + 2, pairs, cone.curved))


def _aligned_zeros(count: int) -> Image:
    """Starts on a cache line, so that no vector of voxels straddles two."""
    spare = np.zeros(count + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + count]
