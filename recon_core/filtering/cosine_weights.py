"""Weights that depend on where a ray lies."""

from functools import lru_cache

import numpy as np

from recon_core.contract.geometry import ConeGeometry, Floats, Image
from recon_core.numerics.compiler import kernel


def cone_weighted(values: Image, cone: ConeGeometry, by_column: Floats | float) -> Image:
    """`values` [row, column] times `by_column` times the cosine of each ray's angle to the source's plane.

    That is K / sqrt(K^2 + v^2), where K is D on a curved detector and sqrt(D^2 + u^2) on a flat one.
    """
    (across, column_squares, row_squares), out = _lengths(cone), np.empty(values.shape, np.float32)
    _weigh(values, (by_column * across).astype(np.float32), column_squares, row_squares, out)
    return out


@lru_cache(maxsize=16)
def _lengths(cone: ConeGeometry) -> tuple[Floats, Image, Image]:
    """K, K^2 and v^2, with D as the unit."""
    across = np.ones(cone.columns) if cone.curved else np.hypot(1, cone.u_mm / cone.source_detector_mm)
    return across, (across**2).astype(np.float32), (cone.v_mm / cone.source_detector_mm).astype(np.float32) ** 2


@kernel
def _weigh(values: Image, by_column: Image, column_squares: Image, row_squares: Image, out: Image) -> None:
    """out = values * by_column / sqrt(column_squares + row_squares)."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] = values[i, j] * by_column[j] / np.sqrt(column_squares[j] + row_squares[i])
