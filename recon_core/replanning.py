"""Compares what a scan covered with what it announced."""

import math

from recon_core.algorithms.base import Plan
from recon_core.algorithms.planar import closes_turn
from recon_core.contract.errors import Warn
from recon_core.stages.orbit import Coverage


def review(plan: Plan, coverage: Coverage, warn: Warn) -> Plan | None:
    """A plan for a second pass, if one would give a better volume."""
    covered_deg = abs(coverage.arc_deg)
    if 0.45 < covered_deg / math.radians(abs(plan.arc_deg)) < 2.1 or math.pi <= covered_deg <= 6.5:
        warn(
            "angles_in_radians",
            f"The angles span only {covered_deg:.3g} of the {abs(plan.arc_deg):g} degrees announced, so the volume is "
            "not valid. They look like radians; angle_deg takes degrees.",
        )
    elif not closes_turn(coverage):
        warn("arc_too_short", f"The scan covered {covered_deg:.4g} of the {abs(plan.arc_deg):g} degrees announced.")
    return None
