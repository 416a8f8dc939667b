"""Compares what a scan covered with what it announced."""

import math

from recon_core.algorithms.base import Revision
from recon_core.contract.errors import Warn
from recon_core.contract.spec import CircularScan
from recon_core.plan import Plan
from recon_core.trajectory.coverage import Coverage, closes_turn, is_about_a_turn

_ROUND_ENOUGH = 0.02  # the source distance's spread, over its mean


def review(plan: Plan, coverage: Coverage, warn: Warn, *, serves_any_closed_orbit: bool) -> Revision | None:
    covered_deg = abs(coverage.arc_deg)
    fits_radians = abs(covered_deg / math.radians(abs(plan.arc_deg)) - 1) < 0.1 and coverage.views >= 12
    if fits_radians or (2.8 < covered_deg < 13 and covered_deg / coverage.views < 0.1):
        warn(
            "angles_in_radians",
            f"The angles span only {covered_deg:.3g} of the {abs(plan.arc_deg):g} degrees announced, so the volume is "
            "not valid. They look like radians; angle_deg takes degrees.",
        )
        return None
    if not plan.is_second_pass and (arc_deg := _true_arc_deg(plan, coverage)) is not None:
        found = f"The scan covered {covered_deg:.4g} of the {abs(plan.arc_deg):g} degrees announced"
        notice = "scan_off_plan", f"{found}, so it was reconstructed again with an arc_deg of {arc_deg:.6g}."
        return Revision(_scan(coverage, arc_deg), notice, ("arc_too_short", f"{found}, so the volume is not valid"))
    if coverage.radius_spread > _ROUND_ENOUGH and not (serves_any_closed_orbit and plan.is_full_turn):
        found = (
            f"The source's distance varied by {coverage.radius_spread:.1%}, and only fdk on a full turn is exact then."
        )
        if plan.is_full_turn and plan.spec.algorithm == "auto":
            notice = "orbit_not_circular", f"{found} The scan was reconstructed again with it."
            turn = _scan(coverage, math.copysign(360, coverage.arc_deg))
            return Revision(turn, notice, ("orbit_not_circular", f"{found} Expect some shading"), is_round=False)
        warn("orbit_not_circular", f"{found} Expect some shading.")
    return None


def _true_arc_deg(plan: Plan, coverage: Coverage) -> float | None:
    """None if the scan kept to its plan."""
    turn_deg = math.copysign(360, coverage.arc_deg)
    if plan.is_full_turn:
        if not closes_turn(coverage):
            return coverage.arc_deg
        return turn_deg if coverage.went_astray else None
    on_plan = (
        abs(abs(coverage.arc_deg) - abs(plan.arc_deg)) <= max(coverage.step_deg / 2, 0.1) and not coverage.went_astray
    )
    if is_about_a_turn(coverage.arc_deg, coverage.step_deg) and not (on_plan and plan.spec.algorithm != "auto"):
        return turn_deg
    return None if on_plan else coverage.arc_deg


def _scan(coverage: Coverage, arc_deg: float) -> CircularScan:
    views = round(abs(coverage.arc_deg) / coverage.step_deg) + 1 if coverage.step_deg else None
    return CircularScan(arc_deg=arc_deg, views=views)
