"""Feldkamp, Davis and Kress, "Practical cone-beam algorithm"."""

from collections.abc import Sequence

import numpy as np

from recon_core.algorithms.planar import Planar
from recon_core.stages.filters import fan_step_rad, ramp_filter
from recon_core.stages.orbit import Station
from recon_core.stages.view import View
from recon_core.stages.weights import cone_weighted


class Fdk(Planar):
    distance_power = 2

    def filtered(self, station: Station) -> Sequence[View]:
        view, cone = station.view, station.view.cone
        radius_mm, fan_rad = cone.source_axis_mm, cone.fan_rad(cone.u_mm)
        # How far the source moves across each ray. The second term makes a non-circular orbit exact in its plane.
        outward_mm = (station.after.cone.source_axis_mm - station.before.cone.source_axis_mm) / 2
        sweep_mm = self.orbit.sense * (radius_mm * station.step_rad * np.cos(fan_rad) + outward_mm * np.sin(fan_rad))
        by_column = 0.5 * sweep_mm / (cone.pixel_u_mm * cone.to_axis * radius_mm)
        rows = ramp_filter(cone_weighted(view.values, cone, by_column), self.plan.spec.filter, fan_step_rad(cone))
        return [View(rows, cone, view.angle_rad)]
