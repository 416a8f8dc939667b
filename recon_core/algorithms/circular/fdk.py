"""Feldkamp, Davis and Kress, "Practical cone-beam algorithm", on any smooth orbit in a plane."""

from collections.abc import Sequence

import numpy as np

from recon_core.algorithms.circular.base import CircularAlgorithm
from recon_core.contract.geometry import ConeGeometry, Floats
from recon_core.filtering.cosine_weights import cone_weighted
from recon_core.filtering.hu_term import hu_term
from recon_core.filtering.redundancy import missing_columns, overlap_position, parker, wang, widened
from recon_core.filtering.row_filters import fan_step_rad, ramp_filter
from recon_core.view import View, ViewTriplet

_OVERLAP_USED = 0.85  # leaves room for views whose short edge comes nearer to the axis
_LEVEL = 0.005


class Fdk(CircularAlgorithm):
    """Each view [row, column] is weighted, ramp-filtered along its rows, and backprojected with (R / L)^2.

    A ray's weight is its redundancy, times (R cos(fan) + R' sin(fan)) dt, times the cosine of its cone angle. Redford,
    Wang and Vannier, "Equiangular fan-beam CT reconstruction for a non-circular scanning locus", leave out R'.
    """

    distance_power = 2
    serves_any_closed_orbit = True

    def filtered(self, triplet: ViewTriplet) -> Sequence[View]:
        view, cone = triplet.view, triplet.view.cone
        radius_mm, fan_rad = cone.source_axis_mm, cone.fan_rad(cone.u_mm)
        # How far the source moves across each ray. The second term makes a non-circular orbit exact in its plane.
        outward_mm = (triplet.after.cone.source_axis_mm - triplet.before.cone.source_axis_mm) / 2
        sweep_mm = self.orbit.sense * (radius_mm * triplet.step_rad * np.cos(fan_rad) + outward_mm * np.sin(fan_rad))
        by_column = self._redundancy(view, fan_rad) * sweep_mm / (cone.pixel_u_mm * cone.to_axis * radius_mm)
        values = cone_weighted(view.values, cone, by_column)
        if self.plan.uses_long_side:  # the filter spreads a row past the short edge, and that part counts
            values, cone = widened(values, cone, -self.plan.cone.long_side, missing_columns(self.plan.cone))
        rows = ramp_filter(values, self.plan.spec.filter, fan_step_rad(cone))
        if self._takes_hu_term(cone):
            rows += hu_term(view.values, values, cone)[:, None]
        return [View(rows, cone, view.angle_rad)]

    def central_weight(self, triplet: ViewTriplet) -> float:
        return 0.5 if self.plan.is_full_turn else float(self._redundancy(triplet.view, np.zeros(1))[0])

    def _takes_hu_term(self, cone: ConeGeometry) -> bool:
        """It needs whole rows, and heights from the orbit's plane."""
        plan = self.plan
        is_level = abs(cone.source_z_mm - plan.cone.source_z_mm) < _LEVEL * cone.source_axis_mm
        is_whole = not (plan.uses_long_side or plan.spec.corrections.row_extension)
        is_cone = cone.rows > 2 and not cone.parallel
        return plan.is_full_turn and is_cone and is_whole and is_level and abs(cone.row_slope) < 4 * _LEVEL

    def _redundancy(self, view: View, fan_rad: Floats) -> Floats:
        if self.plan.is_half_turn:
            return np.ones_like(fan_rad)
        if not self.plan.is_full_turn:
            return parker(fan_rad, view.angle_rad - self.arc_start_rad, self.arc_rad)
        if self.plan.uses_long_side:
            return wang(overlap_position(self.plan.cone, view.cone) / _OVERLAP_USED)
        return np.full_like(fan_rad, 0.5)
