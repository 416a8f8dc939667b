"""Compiles the kernels, or loads them from the cache, before a scanner has to wait for them."""

import numpy as np

from recon_core.contract.messages import FrameRules, make_frame
from recon_core.kernels.pyramid import halve
from recon_core.pipeline import Pipeline
from recon_core.planning import make_plan


def warm_up() -> None:
    detector = {"columns": 16, "rows": 4, "pixel_u_mm": 1, "pixel_v_mm": 1}
    plan = make_plan({"scanner": {"source_axis_mm": 100, "source_detector_mm": 200, "detector": detector}})
    pipeline = Pipeline(plan, lambda code, message: None)
    pixels = np.zeros((4, 16), np.float32)
    pixels[0, 0] = np.nan
    for index in range(4):
        pipeline.take(
            make_frame(pixels, FrameRules.of(plan.spec), {"type": "view", "index": index, "angle_deg": 90 * index})
        )
    pipeline.finish()
    halve(pipeline.algorithm.read(plan.grid.whole))
