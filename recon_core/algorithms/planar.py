"""What all algorithms for an orbit in one plane share: the order of work, and the scale of a partial volume."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from typing import ClassVar

from recon_core.algorithms.base import Algorithm, Plan
from recon_core.contract.errors import Warn
from recon_core.contract.geometry import Image, Region
from recon_core.stages.backprojector import Backprojector
from recon_core.stages.orbit import Coverage, Orbit, Station
from recon_core.stages.row_cropping import cropped, unused_rows
from recon_core.stages.view import View


def closes_turn(coverage: Coverage) -> bool:
    """Whether a planned full turn is still one. A few exposures lost across its start are bridged."""
    return 360 - abs(coverage.arc_deg) <= min(max(15, 3 * coverage.step_deg), 90)


class Planar(Algorithm):
    distance_power: ClassVar[int]
    needs_all_rows: ClassVar[bool] = False

    def __init__(self, plan: Plan, warn: Warn) -> None:
        super().__init__(plan, warn)
        sense = 1 if plan.arc_deg > 0 else -1
        self.orbit = Orbit(warn, sense, closes=plan.is_full_turn, sense_is_known=plan.is_second_pass)
        self.backprojector = Backprojector(plan.grid, plan.cone, plan.field_radius_mm, power=self.distance_power)

        self._planned_voxels = self.backprojector.voxels_in_field
        self.reach_mm = min(plan.field_radius_mm, float(plan.grid.radii_mm.max()))
        """Of what is backprojected, from the axis."""
        self._half_turns = 0.0
        self._is_whole = self._finished = False

    @abstractmethod
    def filtered(self, station: Station) -> Sequence[View]:
        """What to backproject for one view. Called from several threads at once."""

    def central_weight(self, station: Station) -> float:
        """The redundancy weight of the ray through the axis."""
        return 0.5

    def aligned(self, views: Sequence[View]) -> Sequence[View]:
        return views

    def add_remainder(self, *, is_last: bool) -> None:
        """Called under the lock after each batch, for what is not backprojected view by view."""

    @property
    def arc_rad(self) -> float:
        return math.radians(abs(self.plan.arc_deg))

    @property
    def arc_start_rad(self) -> float:
        """The planned arc's lower end."""
        return self.orbit.start_rad - (self.arc_rad if self.orbit.sense < 0 else 0)

    def add(self, views: Sequence[View]) -> None:
        self._narrow_field(views)
        self.backproject([station for view in self.aligned(views) if (station := self.orbit.add(view))])

    def finish(self) -> Coverage:
        coverage = self.orbit.coverage
        closed = self.plan.is_full_turn and closes_turn(coverage)
        self.backproject(self.orbit.finish(close=closed), is_last=True)
        self._is_whole = closed if self.plan.is_full_turn else abs(coverage.arc_deg) > 0.9 * abs(self.plan.arc_deg)
        if (kept := self.backprojector.voxels_in_field) < 0.5 * self._planned_voxels:
            self.warn(
                "field_narrowed",
                f"With the geometry that single views gave, only {kept / self._planned_voxels:.0%} of the planned "
                "field of view was always on the detector. The rest is 0.",
            )
        self._finished = True
        return coverage

    def read(self, region: Region) -> Image:
        with nullcontext() if self._finished else self.lock:  # a finished volume is read by many threads at once
            return self.values_in(region)

    def values_in(self, region: Region) -> Image:
        return self.backprojector.read(region, self.scale)

    @property
    def scale(self) -> float:
        """Brings a partial volume's gray values near the final ones."""
        return 1.0 if self._is_whole else 1 / max(self._half_turns, 1e-4)

    def backproject(self, stations: Sequence[Station], *, is_last: bool = False) -> None:
        batch = self.backprojector.prepare(stations, lambda station: self.filtered(self._cropped(station)))
        with self.lock:
            self.backprojector.add(batch)
            self.add_remainder(is_last=is_last)
            self._half_turns += sum(abs(each.step_rad) * self.central_weight(each) for each in stations) / math.pi

    def _cropped(self, station: Station) -> Station:
        below, above = (0, 0) if self.needs_all_rows else unused_rows(station.view.cone, self.grid, self.reach_mm)
        if self.backprojector.is_folded:
            below = above = min(below, above)
        return cropped(station, below, above)

    def _narrow_field(self, views: Sequence[View]) -> None:
        planned = self.plan.cone
        for view in views:
            if view.cone != planned:
                overlap = view.cone.reach_mm(view.cone.short_edge_mm) / planned.reach_mm(planned.short_edge_mm)
                if self.plan.uses_long_side and (overlap < 0.7 or view.cone.offset_u_mm * planned.offset_u_mm < 0):
                    self.warn(
                        "overlap_small",
                        "Some views reach less far past the axis than the session's offset_u_mm says, which leaves "
                        "rings. Give the session the largest offset that any view has.",
                    )
                with self.lock:
                    self.backprojector.narrow(view.cone, view.angle_rad, both_edges=not self.plan.uses_long_side)
