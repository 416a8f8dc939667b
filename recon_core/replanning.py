"""Compares what a scan covered with what it announced."""

import math
from dataclasses import replace

from recon_core.algorithms.base import Plan
from recon_core.algorithms.planar import closes_turn
from recon_core.contract.errors import InputError, Warn
from recon_core.contract.spec import AlgorithmName, CircularScan
from recon_core.planning import is_about_a_turn, make_plan
from recon_core.stages.orbit import Coverage

_ROUND_ENOUGH = 0.02  # the source distance's spread, over its mean


def review(plan: Plan, coverage: Coverage, warn: Warn) -> Plan | None:
    """A plan for a second pass, if one would give a better volume."""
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
        return _for_true_arc(plan, coverage, arc_deg, warn)
    if coverage.radius_spread > _ROUND_ENOUGH and not (plan.algorithm == "fdk" and plan.is_full_turn):
        found = (
            f"The source's distance varied by {coverage.radius_spread:.1%}, and only fdk on a full turn is exact then."
        )
        if plan.is_full_turn and plan.spec.algorithm == "auto":
            notice = "orbit_not_circular", f"{found} The scan was reconstructed again with it."
            return _second_pass(plan, coverage, math.copysign(360, coverage.arc_deg), "fdk", notice)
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


def _for_true_arc(plan: Plan, coverage: Coverage, arc_deg: float, warn: Warn) -> Plan | None:
    found = f"The scan covered {abs(coverage.arc_deg):.4g} of the {abs(plan.arc_deg):g} degrees announced"
    notice = "scan_off_plan", f"{found}, so it was reconstructed again with an arc_deg of {arc_deg:.6g}."
    for algorithm in dict.fromkeys((plan.spec.algorithm, "auto")):
        try:
            return _second_pass(plan, coverage, arc_deg, algorithm, notice)
        except InputError as error:
            refusal = error
    warn("arc_too_short", f"{found}, so the volume is not valid ({refusal}).")
    return None


def _second_pass(
    plan: Plan, coverage: Coverage, arc_deg: float, algorithm: AlgorithmName, notice: tuple[str, str]
) -> Plan:
    scan = CircularScan(
        arc_deg=arc_deg, views=round(abs(coverage.arc_deg) / coverage.step_deg) + 1 if coverage.step_deg else None
    )
    again = make_plan(plan.spec.model_copy(update={"scan": scan, "algorithm": algorithm}))
    return replace(again, is_second_pass=True, notices=(notice, *again.notices))
