"""Wedge views by merging. Their weights are smooth, so they too are worked out on the sparse planes only."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import ConeGeometry, Image, VolumeGeometry
from recon_core.numerics.pool import parallel_map
from recon_core.numerics.vector import LANES
from recon_core.plan import Detail
from recon_core.projectors.direct.tiles import aligned_zeros
from recon_core.projectors.direct.wedge import DirectWedge
from recon_core.projectors.kernels.locating import Tiles
from recon_core.projectors.kernels.merged_wedge import lay_lines, spread_lines
from recon_core.projectors.kernels.merging import ACROSS_X, ACROSS_Y, Blocks
from recon_core.projectors.kernels.wedge import Directions, Slab, backproject_directions
from recon_core.projectors.merged.schedule import FEWEST_VIEWS, Schedule, can_merge
from recon_core.projectors.protocols import WedgeView, WedgeWeights

_FAR_MM = 1e9
_MOST_CLIMB = 0.25
"""Of the finest detail, between a plane and a voxel. It is left out."""
_DEEPEST = 5.2
"""In voxels: the longest ray from a plane to a voxel."""
_LINES_PER_TASK = 48


class MergedWedge(DirectWedge):
    def __init__(
        self, grid: VolumeGeometry, cone: ConeGeometry, radius_mm: float, weights: WedgeWeights, detail: Detail
    ) -> None:
        super().__init__(grid, cone, radius_mm, weights, detail)
        climb_mm = _DEEPEST * max(grid.voxel_mm[1:]) * max(map(abs, cone.v_edges_mm)) / cone.source_detector_mm
        used, is_level = self._pixels.used, climb_mm <= _MOST_CLIMB * detail.along_mm
        self._schedule = (
            Schedule(grid, radius_mm, detail, used, np.arange(len(used)))
            if is_level and can_merge(grid, detail)
            else None
        )
        self._lines: dict[float, tuple[Tiles, NDArray[np.int32]]] = {}

    def _add_all(self, slab: Slab, by_direction: Sequence[Sequence[WedgeView]], low_mm: float) -> None:
        schedule, directions = self._schedule, len(by_direction)
        if not schedule or (together := int(schedule.run_rad * directions / math.pi + 0.5)) < FEWEST_VIEWS:
            return super()._add_all(slab, by_direction, low_mm)
        count = -(-directions // together)
        for first, stop in pairwise(directions * n // count for n in range(count + 1)):
            angle_rad = (first + stop - 1) / 2 * math.pi / directions
            self._merge(slab, schedule.blocks, angle_rad, self._stacked(by_direction[first:stop], directions, low_mm))

    def _merge(self, slab: Slab, blocks: Blocks, angle_rad: float, directions: Directions) -> None:
        source = np.array([_FAR_MM * math.cos(angle_rad), _FAR_MM * math.sin(angle_rad), 0]) / blocks.voxel_mm
        way, vectors = ACROSS_X if abs(source[0]) >= abs(source[1]) else ACROSS_Y, slab.totals.shape[1]
        if angle_rad not in self._lines:
            self._lines[angle_rad] = lay_lines(blocks, source, way, self.radius_mm)
        positions, lines = self._lines[angle_rad]

        def add_lines(first: int) -> Image:
            part = slice(first, first + _LINES_PER_TASK)
            count = len(lines[part])
            values = aligned_zeros(count * slab.totals[0].size).reshape(count, vectors, -1)
            sparse = Slab(values, np.ones((count, vectors, LANES), np.float32))
            backproject_directions(
                sparse, Tiles(*(each[part] for each in positions)), 0, count, directions, self._optics
            )
            spread_lines(slab.totals, blocks, source, way, lines[part], values)
            return np.asarray(sparse.least.min(axis=0))

        slab.least[0] = np.min([slab.least[0], *parallel_map(add_lines, range(0, len(lines), _LINES_PER_TASK))], axis=0)
