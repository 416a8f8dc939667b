"""From a user's spec to a plan: defaults, the choice of algorithm, and refusals."""

import math
from collections.abc import Mapping
from typing import Any

from recon_core.algorithms.base import Plan
from recon_core.algorithms.table import Setup, choose
from recon_core.contract.errors import InputError
from recon_core.contract.geometry import Cone
from recon_core.contract.spec import SessionSpec
from recon_core.contract.validation import validated
from recon_core.contract.volume import filled_volume, grid_of

_WIDEST_FAN_DEG = 80


def make_plan(request: SessionSpec | Mapping[str, Any]) -> Plan:
    spec = validated(SessionSpec, request, "invalid_spec")
    cone = Cone.of(spec.scanner)
    _check_detector(cone)
    if spec.scan.kind == "circular":
        setup = Setup(cone, _planned_arc_deg(spec.scan.arc_deg, spec.scan.views))
    else:
        setup = Setup(cone, 360, spec.scan.feed_mm)
    algorithm = choose(spec.algorithm, setup)
    radius_mm = cone.reach_mm(cone.short_edge_mm)
    spec = spec.model_copy(update={"volume": filled_volume(spec, radius_mm)})
    return Plan(spec, algorithm, cone, grid_of(spec.volume), radius_mm, setup.arc_deg)


def _planned_arc_deg(arc_deg: float, views: int | None) -> float:
    """An arc that falls short of a turn by about one step is a full turn."""
    step_deg = abs(arc_deg) / (views - 1) if views and views > 1 else 0
    return math.copysign(360, arc_deg) if 360 - abs(arc_deg) <= min(max(2, 1.5 * step_deg), 90) else arc_deg


def _check_detector(cone: Cone) -> None:
    if cone.short_edge_mm <= 0:
        raise InputError(
            "detector_misses_axis",
            f"scanner.detector.offset_u_mm: at {cone.offset_u_mm:g}, a detector {cone.columns * cone.pixel_u_mm:g} mm "
            "wide does not see the rotation axis, so the middle of the object is never measured",
        )
    if (fan_deg := math.degrees(cone.fan_rad(cone.long_edge_mm))) > _WIDEST_FAN_DEG:
        raise InputError(
            "invalid_spec",
            f"scanner.detector: its edge lies {fan_deg:.0f} degrees from the central ray, and the limit is "
            f"{_WIDEST_FAN_DEG}. Are pixel sizes and distances all in mm?",
        )
