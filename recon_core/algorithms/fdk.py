"""Feldkamp, Davis and Kress, "Practical cone-beam algorithm", on any smooth orbit in a plane."""

from collections.abc import Sequence

import numpy as np

from recon_core.algorithms.planar import Planar
from recon_core.contract.geometry import Floats
from recon_core.stages.filters import fan_step_rad, ramp_filter
from recon_core.stages.orbit import Station
from recon_core.stages.redundancy import missing_columns, overlap_position, parker, wang, widened
from recon_core.stages.view import View
from recon_core.stages.weights import cone_weighted

_OVERLAP_USED = 0.85  # leaves room for views whose short edge comes nearer to the axis


class Fdk(Planar):
    distance_power = 2

    def filtered(self, station: Station) -> Sequence[View]:
        view, cone = station.view, station.view.cone
        radius_mm, fan_rad = cone.source_axis_mm, cone.fan_rad(cone.u_mm)
        # How far the source moves across each ray. The second term makes a non-circular orbit exact in its plane.
        outward_mm = (station.after.cone.source_axis_mm - station.before.cone.source_axis_mm) / 2
        sweep_mm = self.orbit.sense * (radius_mm * station.step_rad * np.cos(fan_rad) + outward_mm * np.sin(fan_rad))
        by_column = self._redundancy(view, fan_rad) * sweep_mm / (cone.pixel_u_mm * cone.to_axis * radius_mm)
        values = cone_weighted(view.values, cone, by_column)
        if self.plan.uses_long_side:  # the filter spreads a row past the short edge, and that part counts
            values, cone = widened(values, cone, -self.plan.cone.long_side, missing_columns(self.plan.cone))
        return [View(ramp_filter(values, self.plan.spec.filter, fan_step_rad(cone)), cone, view.angle_rad)]

    def central_weight(self, station: Station) -> float:
        return 0.5 if self.plan.is_full_turn else float(self._redundancy(station.view, np.zeros(1))[0])

    def _redundancy(self, view: View, fan_rad: Floats) -> Floats:
        if not self.plan.is_full_turn:
            return parker(fan_rad, view.angle_rad - self.arc_start_rad, self.arc_rad)
        if self.plan.uses_long_side:
            return wang(overlap_position(self.plan.cone, view.cone) / _OVERLAP_USED)
        return np.full_like(fan_rad, 0.5)
