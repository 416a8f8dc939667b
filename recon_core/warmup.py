"""Compiles the kernels, or loads them from the cache, before a scanner has to wait for them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from recon_core.algorithms.base import Plan
from recon_core.contract.errors import Warnings
from recon_core.contract.messages import FrameRules, make_frame
from recon_core.kernels.pyramid import halve
from recon_core.pipeline import Pipeline
from recon_core.planning import make_plan

_HELICAL = {"scan": {"kind": "helical", "feed_mm": 2}, "volume": {"size": {"z": 2}}}
_SMALL_SCANS: dict[str, dict[str, Any]] = {
    "fdk": {"corrections": {"outliers": True}, "detector": {"roll_deg": 1}},
    "fan": {"detector": {"rows": 1}},
    "displaced": {"algorithm": "displaced"},
    "arc": {"algorithm": "arc", "scan": {"arc_deg": 240}},
    "assrv": {"algorithm": "assrv"} | _HELICAL,
    "wfbp": {"algorithm": "wfbp"} | _HELICAL,
}
"""Together they use every kernel."""


def warm_up_for(plan: Plan) -> None:
    """Only the main kernels of one plan, which saves most of a first start."""
    alike = {"displaced_flip": "arc", "arc_rows": "arc", "assr": "assrv", "pi_plane": "wfbp"}
    warm_up(["fan" if plan.cone.rows == 1 else alike.get(plan.algorithm, plan.algorithm)])


def warm_up(names: Iterable[str] = tuple(_SMALL_SCANS)) -> None:
    for name in names:
        spec = dict(_SMALL_SCANS[name])
        detector = {"columns": 16, "rows": 4, "pixel_u_mm": 1, "pixel_v_mm": 1} | spec.pop("detector", {})
        plan = make_plan(spec | {"scanner": {"source_axis_mm": 100, "source_detector_mm": 200, "detector": detector}})
        pipeline, rules = Pipeline(plan, Warnings()), FrameRules.of(plan.spec)
        pixels = np.zeros(rules.shape, np.float32)
        pixels[0, 0] = np.nan
        for index in range(36 if rules.helical else 4):
            fields = (
                {"angle_deg": 20 * index, "table_mm": index / 9 - 2} if rules.helical else {"angle_deg": 80 * index}
            )
            pipeline.take(make_frame(pixels, rules, fields | {"type": "view", "index": index}))
        pipeline.finish()
        halve(pipeline.algorithm.read(plan.grid.whole))
