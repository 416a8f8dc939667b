"""Compiles the kernels, or loads them from the cache, before a scanner has to wait for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from recon_core.algorithms.registry import ALGORITHMS
from recon_core.archive import MemoryArchive
from recon_core.contract.messages import Frame, FrameRules, make_frame
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import AlgorithmName
from recon_core.numerics.pyramid import halve
from recon_core.pipeline import Pipeline
from recon_core.plan import Pass, Plan
from recon_core.planning.planner import make_plan


def warm_up() -> None:
    for name in ALGORITHMS:
        _run(name)
        _run(name, backprojection="exact")
    _run("auto", {"rows": 1})
    _run("auto", refine={"iterations": 1})
    _run("auto", {"roll_deg": 1}, corrections={"outliers": True}, signal={"kind": "intensity", "air": 1})


def warm_up_for(plan: Plan) -> None:
    """Only the main kernels of one plan, which saves most of a first start."""
    if plan.cone.rows == 1:
        _run("auto", {"rows": 1})
    else:
        _run(plan.algorithm, backprojection=plan.spec.backprojection)


def _small_scan(
    name: AlgorithmName, detector: Mapping[str, Any] | None = None, **more: Any
) -> tuple[Plan, list[Frame]]:
    detector = {"columns": 16, "rows": 4, "pixel_u_mm": 1, "pixel_v_mm": 1, **(detector or {})}
    spec = {"algorithm": name, "scanner": {"source_axis_mm": 400, "source_detector_mm": 800, "detector": detector}}
    plan = make_plan({**spec, **(ALGORITHMS[name].warm_up if name in ALGORITHMS else {}), **more})
    rules = FrameRules.of(plan.spec)
    pixels = np.ones(rules.shape, np.float32)
    pixels[0, 0] = np.nan if plan.spec.signal.kind == "line_integral" else 0
    # Far and dense enough to be merged.
    headers: list[dict[str, float]] = [{"angle_deg": 2 * n} for n in range(121)]
    if rules.helical:
        headers = [{"angle_deg": 2 * n, "table_mm": n / 90 - 2} for n in range(351)]
    return plan, [make_frame(pixels, rules, {**each, "type": "view", "index": n}) for n, each in enumerate(headers)]


def _run(name: AlgorithmName, detector: Mapping[str, Any] | None = None, **more: Any) -> None:
    plan, frames = _small_scan(name, detector, **more)
    pipeline = Pipeline(Pass(plan), Warnings(), archive := MemoryArchive())
    for frame in frames:
        archive.add(frame)
        pipeline.take(frame)
    pipeline.finish()
    while pipeline.improve():
        pass
    halve(pipeline.read(plan.grid.whole))
