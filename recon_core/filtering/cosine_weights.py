"""Weights that depend on where a ray lies."""

import numpy as np

from recon_core.contract.geometry import ConeGeometry, Floats, Image
from recon_core.numerics.compiler import kernel


def cone_weighted(values: Image, cone: ConeGeometry, by_column: Floats) -> Image:
    """`values` [row, column] times `by_column` times the cosine of each ray's angle to the source's plane.

    That is K / sqrt(K^2 + v^2), where K is D on a curved detector and sqrt(D^2 + u^2) on a flat one.
    """
    across = np.ones(cone.columns) if cone.curved else np.hypot(1, cone.u_mm / cone.source_detector_mm)
    heights = (cone.v_mm / cone.source_detector_mm).astype(np.float32)
    out = np.empty_like(values)
    _weigh(values, (by_column * across).astype(np.float32), (across**2).astype(np.float32), heights**2, out)
    return out


@kernel
def _weigh(values: Image, by_column: Image, column_squares: Image, row_squares: Image, out: Image) -> None:
    """out = values * by_column / sqrt(column_squares + row_squares)."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] = values[i, j] * by_column[j] / np.sqrt(column_squares[j] + row_squares[i])
