"""`pi_plane` and `wfbp`: three-dimensional backprojection of parallel views, slab by slab as the table passes."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from recon_core.algorithms.base import Plan
from recon_core.algorithms.helical import Helical
from recon_core.contract.errors import Warn
from recon_core.contract.geometry import Image
from recon_core.kernels import parallel_rays as rays
from recon_core.kernels.packed_views import ROWS_BELOW, pairs_for
from recon_core.kernels.parallel_beam import backproject_directions
from recon_core.kernels.pool import parallel_ranges
from recon_core.kernels.vector import LANES
from recon_core.stages.helix import HelixView
from recon_core.stages.parallel_rebinning import ParallelRebinner, ParallelView
from recon_core.stages.tiles import aligned_zeros

_LEAST_PITCH = 1 / 8
"""Each angle keeps one view in each stretch this long, in detector heights, which bounds a crawling table's memory."""
_STANDING_ROWS = 1 / 20
_FLAT_PART = 0.7
_DIRECTIONS_PER_PASS = 24


class Parallel(Helical):
    permutes = True

    def __init__(self, plan: Plan, warn: Warn) -> None:
        super().__init__(plan, warn)
        cone, self._pi_window = plan.cone, plan.algorithm == "pi_plane"
        farthest = (cone.source_axis_mm + self.pixels.radius_mm) / cone.source_detector_mm
        self._reach_mm = (max(map(abs, cone.v_edges_mm)) + cone.pixel_v_mm) * farthest
        """No view adds to a slice farther than this from its source."""
        if self._pi_window:
            half_turn_mm = max(1.1 * abs(plan.feed_mm), 2 * _LEAST_PITCH * cone.height_mm) / 2
            self._reach_mm = min(self._reach_mm, half_turn_mm + cone.row_mm)
        self.slab_slices = min(max(int(cone.height_mm / plan.grid.voxel_mm[0]), 1), 2 * LANES)
        self.slab_slices -= self.slab_slices % LANES if self.slab_slices > LANES else 0
        self.memory_mm, self.memory_rad = self._reach_mm + cone.height_mm / 2, float(cone.fan_rad(cone.long_edge_mm))
        self._rebinner: ParallelRebinner | None = None
        self._ring: dict[tuple[int, int], ParallelView] = {}
        self._latest_mm: tuple[float, float] | None = None

    @property
    def _directions(self) -> int:
        return max(round(math.pi / self.slices.progress.step_rad + 1e-6), 1)

    def take(self, views: Sequence[HelixView], *, ends_run: bool) -> None:
        if views:
            plan = self.plan
            self._rebinner = self._rebinner or ParallelRebinner(
                plan.cone,
                plan.spec.filter,
                plan.cone.reach_mm(plan.cone.short_edge_mm),
                self._directions,
                self.helix.sense,
            )
            for view in self._rebinner.add(views, self._is_wanted):
                held = self._ring.setdefault(self._key(view.number, view.z_mm), view)
                if held is not view and self._stands_at(held, view.z_mm, view.rises_mm):
                    held.exposures += 1
                    held.values += (view.values - held.values) / np.float32(held.exposures)
        if ends_run and self._rebinner:
            self._rebinner.start_run()

    def reach_mm(self) -> tuple[float, float] | None:
        return self._latest_mm and (self._latest_mm[0] - self._reach_mm, self._latest_mm[1] + self._reach_mm)

    def make(self, indices: range) -> Sequence[Image | None]:
        low_mm, high_mm = self.slices.z_mm(indices[0]), self.slices.z_mm(indices[-1])
        by_direction = defaultdict(list)
        for view in sorted(self._ring.values(), key=lambda view: view.z_mm):
            if self._reaches(view.z_mm, view.rises_mm, low_mm, high_mm):
                by_direction[view.number % self._directions].append(view)
        pending_mm = self.slices.pending_mm(self.slices.progress.done + len(indices))
        self._ring = {
            key: view for key, view in self._ring.items() if self._reaches(view.z_mm, view.rises_mm, *pending_mm)
        }
        if not by_direction or len(by_direction) < self._directions:
            return [None] * len(indices)
        return self._backproject(
            [by_direction[direction] for direction in range(self._directions)], low_mm, len(indices)
        )

    def _key(self, number: int, z_mm: float) -> tuple[int, int]:
        return number % (2 * self._directions), math.floor(z_mm / (_LEAST_PITCH * self.plan.cone.height_mm) + 0.37)

    def _stands_at(self, held: ParallelView, z_mm: float, rises_mm: Image) -> bool:
        return bool(np.abs(held.z_mm - z_mm + held.rises_mm - rises_mm).max() < _STANDING_ROWS * self.plan.cone.row_mm)

    def _reaches(self, z_mm: float, rises_mm: Image, low_mm: float, high_mm: float) -> bool:
        ends_mm = z_mm + float(rises_mm[0]), z_mm + float(rises_mm[-1])
        return min(*ends_mm, z_mm) - self._reach_mm <= high_mm and max(*ends_mm, z_mm) + self._reach_mm >= low_mm

    def _is_wanted(self, number: int, z_mm: float, rises_mm: Image) -> bool:
        self._latest_mm = z_mm + float(rises_mm.min()), z_mm + float(rises_mm.max())
        held = self._ring.get(self._key(number, z_mm))
        return self._reaches(z_mm, rises_mm, *self.slices.pending_mm()) and (
            not held or self._stands_at(held, z_mm, rises_mm)
        )

    def _setup(self) -> Image:
        cone, setup = self.plan.cone, np.empty(rays.SETUP_SIZE, np.float32)
        slice_mm = self.plan.grid.voxel_mm[0]
        setup[rays.RADIUS], setup[rays.COLUMNS_PER_MM] = cone.source_axis_mm, 1 / (cone.pixel_u_mm * cone.to_axis)
        setup[rays.PAIRS_PER_SLICE] = cone.source_detector_mm * slice_mm / (2 * cone.pixel_v_mm)
        setup[rays.CENTER_PAIR] = (ROWS_BELOW - cone.v_mm[0] / cone.pixel_v_mm) / 2
        setup[rays.MIDDLE_PAIR] = (ROWS_BELOW + (cone.rows - 1) / 2) / 2
        # The PI window may use the whole detector, and fades in the row beyond it.
        setup[rays.HALF_PAIRS] = cone.rows / 4 + 0.5 * self._pi_window
        setup[rays.TAPER_PAIRS] = 0.5 if self._pi_window else (1 - _FLAT_PART) * cone.rows / 4
        setup[rays.RAMP_SLICES] = cone.row_mm / slice_mm / 2
        return setup

    def _backproject(
        self, by_direction: Sequence[Sequence[ParallelView]], low_mm: float, count: int
    ) -> list[Image | None]:
        cone, pixels, blocks = self.plan.cone, self.pixels, -(-count // LANES)
        totals = aligned_zeros(pixels.count * blocks * LANES).reshape(pixels.tiles, blocks, -1)
        least = np.ones((pixels.tiles, blocks, LANES), np.float32)
        for start in range(0, len(by_direction), _DIRECTIONS_PER_PASS):
            self._add_directions(by_direction[start : start + _DIRECTIONS_PER_PASS], low_mm, totals, least)
        covered = least.min(axis=0).ravel() > 1e-6
        totals *= np.float32(math.pi / (self._directions * cone.pixel_u_mm * cone.to_axis))
        by_slice = totals.reshape(pixels.tiles, blocks, -1, LANES).transpose(1, 3, 0, 2).reshape(-1, pixels.count)
        return [pixels.as_slice(by_slice[k]) if covered[k] else None for k in range(count)]

    def _add_directions(
        self, groups: Sequence[Sequence[ParallelView]], low_mm: float, totals: Image, least: Image
    ) -> None:
        cone, pixels, setup = self.plan.cone, self.pixels, self._setup()
        views = [view for group in groups for view in group]
        values, starts = np.stack([view.values for view in views]), np.cumsum([0, *map(len, groups)])
        sources = np.stack([view.rises_mm + np.float32(view.z_mm - low_mm) for view in views]) / np.float32(
            self.plan.grid.voxel_mm[0]
        )
        angles_rad = np.array([view.number % (2 * self._directions) for view in views]) * (math.pi / self._directions)
        bearings = np.stack(
            [np.cos(angles_rad), np.sin(angles_rad), [view.exposures for view in views]], axis=1
        ).astype(np.float32)

        def backproject(first: int, stop: int) -> None:
            backproject_directions(
                totals, least, pixels.x_mm, pixels.y_mm, first, stop, values, pairs_for(cone.rows),
                sources.astype(np.float32), bearings, starts, setup, cone.curved, self._pi_window, self.permutes,
            )  # fmt: skip

        parallel_ranges(backproject, pixels.tiles)
