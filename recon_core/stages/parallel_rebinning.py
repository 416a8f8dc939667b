"""Rebins fan views to parallel ones, keeping the rows, which then follow the helix's tangent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.contract.geometry import Cone, Floats, Image, centers
from recon_core.contract.spec import FilterName
from recon_core.kernels.packed_views import pack, packed_size, pairs_for
from recon_core.kernels.parallel_beam import rebin_parallel
from recon_core.kernels.pool import parallel_map
from recon_core.stages.filters import ramp_filter
from recon_core.stages.helix import HelixView
from recon_core.stages.weights import cone_weighted


@dataclass
class ParallelView:
    number: int
    """Its angle is this times pi over the number of directions."""
    z_mm: float
    """The source's height for the central ray."""
    rises_mm: Image
    """Its height above that, midway between each packed column and the next."""
    values: Image
    """Filtered and packed."""
    exposures: int = 1


class ParallelRebinner:
    def __init__(self, cone: Cone, name: FilterName, radius_mm: float, directions: int, sense: int) -> None:
        self._cone, self._filter, self._directions, self._sense = cone, name, directions, sense
        self.spacing_mm = cone.pixel_u_mm * cone.to_axis
        count = 2 * math.ceil(radius_mm / self.spacing_mm)

        def fan_rad(offsets_mm: Floats) -> Floats:
            return np.arcsin(np.clip(offsets_mm, -radius_mm, radius_mm) / cone.source_axis_mm)

        self._fan_rad = fan_rad(centers(count, self.spacing_mm))
        self._between_rad = fan_rad(centers(count + 2, self.spacing_mm, self.spacing_mm / 2))
        self._widest_rad = math.asin(radius_mm / cone.source_axis_mm)
        self._columns = ((cone.u_at(self._fan_rad) - cone.u_mm[0]) / cone.pixel_u_mm).astype(np.float32)
        self.start_run()

    def start_run(self) -> None:
        self._fans = np.empty((0, self._cone.rows, self._cone.columns), np.float32)
        self._progress, self._heights_mm = np.zeros(0), np.zeros(0)
        self._start = 0
        self._next: int | None = None

    def add(self, views: Sequence[HelixView], is_wanted: Callable[[int, float, Image], bool]) -> list[ParallelView]:
        """The parallel views that these complete. `is_wanted` sees their number and heights before the work is done."""
        self._append(views)
        step_rad, sense, wanted = math.pi / self._directions, self._sense, []
        if self._next is None:
            self._next = math.ceil((self._progress[0] + self._widest_rad) / step_rad)
        while (middle := self._next * step_rad) + self._widest_rad <= self._progress[-1]:
            z_mm = float(np.interp(middle, self._progress, self._heights_mm))
            rises_mm = (np.interp(middle + sense * self._between_rad, self._progress, self._heights_mm) - z_mm).astype(
                np.float32
            )
            if is_wanted(sense * self._next, z_mm, rises_mm):
                wanted.append((self._next, z_mm, rises_mm))
            self._next += 1
        fans = self._fans[self._start : self._start + len(self._progress)]
        made = parallel_map(
            lambda each: ParallelView(sense * each[0], *each[1:], self._filtered(fans, each[0] * step_rad)), wanted
        )
        spent = max(int(np.searchsorted(self._progress, self._next * step_rad - self._widest_rad)) - 1, 0)
        self._start, self._progress, self._heights_mm = (
            self._start + spent,
            self._progress[spent:],
            self._heights_mm[spent:],
        )
        return made

    def _append(self, views: Sequence[HelixView]) -> None:
        held = len(self._progress)
        if self._start + held + len(views) > len(self._fans):
            fans = np.empty((2 * (held + len(views)), *self._fans.shape[1:]), np.float32)
            fans[:held] = self._fans[self._start : self._start + held]
            self._fans, self._start = fans, 0
        for n, view in enumerate(views, self._start + held):
            self._fans[n] = cone_weighted(view.values, self._cone, np.ones(self._cone.columns))
        self._progress = np.r_[self._progress, [self._sense * view.angle_rad for view in views]]
        self._heights_mm = np.r_[self._heights_mm, [view.z_mm for view in views]]

    def _filtered(self, fans: Image, middle_rad: float) -> Image:
        at_view = np.interp(middle_rad + self._sense * self._fan_rad, self._progress, np.arange(len(fans)))
        rows = np.empty((self._cone.rows, len(at_view)), np.float32)
        rebin_parallel(fans, at_view.astype(np.float32), self._columns, rows)
        pairs = pairs_for(self._cone.rows)
        packed = np.empty(packed_size(len(at_view), pairs), np.float32)
        pack(ramp_filter(rows, self._filter), pairs, packed)
        return packed
