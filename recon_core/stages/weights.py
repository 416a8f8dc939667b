"""Weights that depend on where a ray lies."""

import numpy as np
from numpy.typing import ArrayLike

from recon_core.contract.geometry import Cone, Floats, Image
from recon_core.kernels.rows import weigh


def rise(fraction: ArrayLike) -> Floats:
    """Goes smoothly from 0 to 1 as `fraction` does, with rise(a) + rise(1 - a) = 1."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2, np.float64)


def cone_weighted(values: Image, cone: Cone, by_column: Floats) -> Image:
    """`values` times `by_column` times the cosine of each ray's angle to the source's plane."""
    across = np.ones(cone.columns) if cone.curved else np.hypot(1, cone.u_mm / cone.source_detector_mm)
    heights = (cone.v_mm / cone.source_detector_mm).astype(np.float32)
    out = np.empty_like(values)
    weigh(values, (by_column * across).astype(np.float32), (across**2).astype(np.float32), heights**2, out)
    return out
