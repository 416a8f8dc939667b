"""Backprojects groups of tilted planes."""

from collections.abc import Sequence

import numpy as np

from recon_core.contract.geometry import ConeGeometry, Image, VolumeGeometry
from recon_core.numerics.pool import parallel_ranges
from recon_core.projectors.direct.tiles import FieldPixels, aligned_zeros, view_params_of
from recon_core.projectors.kernels.fan_planes import PLANES, backproject_planes
from recon_core.projectors.kernels.packed_views import PackedViews

_VIEWS_PER_PASS = 64  # their rows stay in the cache while the tiles go by


class DirectPlanes:
    planes_at_once = PLANES

    def __init__(self, grid: VolumeGeometry, cone: ConeGeometry, radius_mm: float) -> None:
        self._cone, self.pixels = cone, FieldPixels(grid, radius_mm)

    def allocate(self, views: int) -> Image:
        return aligned_zeros(views * (self._cone.columns + 2) * PLANES).reshape(views, -1, PLANES)

    def prepare(self, rows: Image, out: Image) -> None:
        out[:, 1:-1, : rows.shape[1]] = rows.swapaxes(1, 2)
        out[:, 0], out[:, -1] = out[:, 1], out[:, -2]

    def backproject(self, prepared: Image, angles_rad: Sequence[float], planes: int) -> list[Image]:
        cone, totals = self._cone, aligned_zeros(self.pixels.count * PLANES)
        params = np.array([view_params_of(cone, angle_rad) for angle_rad in angles_rad], np.float32)
        values = prepared.reshape(len(prepared), -1)
        parts = [slice(start, start + _VIEWS_PER_PASS) for start in range(0, len(values), _VIEWS_PER_PASS)]
        passes = [PackedViews(values[part], params[part], cone.columns + 2, 0, cone.curved, True) for part in parts]

        def add_tiles(first: int, stop: int) -> None:
            for packed in passes:
                backproject_planes(totals, self.pixels.positions, first, stop, packed)

        parallel_ranges(add_tiles, self.pixels.tiles)
        return list(np.ascontiguousarray(totals.reshape(-1, PLANES)[:, :planes].T))
