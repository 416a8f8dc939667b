"""Loops over the pixels of one view."""

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image
from recon_core.kernels.compiler import kernel


@kernel
def weigh(values: Image, by_column: Image, column_squares: Image, row_squares: Image, out: Image) -> None:
    """out = values * by_column / sqrt(column_squares + row_squares)."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] = values[i, j] * by_column[j] / np.sqrt(column_squares[j] + row_squares[i])


@kernel
def interpolate_gaps(values: Image, bad: NDArray[np.bool_]) -> None:
    """Replace bad pixels linearly along their row, and clear their flags. A row with no good pixel is left."""
    rows, columns = values.shape
    for i in range(rows):
        last_good = -1
        for j in range(columns + 1):
            if j < columns and bad[i, j]:
                continue
            if j - last_good > 1 and (last_good >= 0 or j < columns):
                left = values[i, last_good if last_good >= 0 else j]
                right = values[i, j if j < columns else last_good]
                for gap in range(last_good + 1, j):
                    values[i, gap] = left + (right - left) * (gap - last_good) / (j - last_good)
                    bad[i, gap] = False
            last_good = j


@kernel
def differentiate(
    before: Image, values: Image, after: Image, along: Image, across: Image, heights: Image, out: Image
) -> None:
    """On the column midpoints: half of (after - before), plus `along` times the column difference, plus
    `across` times `heights` times the central row difference."""
    rows = values.shape[0]
    for i in range(rows):
        below, above = max(i - 1, 0), min(i + 1, rows - 1)
        tilt = heights[i] / np.float32(2 * max(above - below, 1))
        for j in range(out.shape[1]):
            by_angle = after[i, j] + after[i, j + 1] - before[i, j] - before[i, j + 1]
            by_row = values[above, j] + values[above, j + 1] - values[below, j] - values[below, j + 1]
            by_column = values[i, j + 1] - values[i, j]
            out[i, j] = np.float32(0.25) * by_angle + along[j] * by_column + across[j] * tilt * by_row


@kernel
def find_outliers(values: Image, threshold: float, bad: NDArray[np.bool_]) -> None:
    """Flag pixels that lie `threshold` above, or below, all their neighbors but one (of a single row's two: both)."""
    rows, columns = values.shape
    for i in range(rows):
        for j in range(columns):
            value = values[i, j]
            if (
                abs(value - values[i, max(j - 1, 0)]) <= threshold
                and abs(value - values[i, min(j + 1, columns - 1)]) <= threshold
            ):
                continue
            above = below = neighbors = 0
            for k in range(max(i - 1, 0), min(i + 2, rows)):
                for n in range(max(j - 1, 0), min(j + 2, columns)):
                    neighbors += 1
                    above += value - values[k, n] > threshold
                    below += values[k, n] - value > threshold
            bad[i, j] = neighbors > 2 and max(above, below) >= neighbors - (2 if neighbors == 9 else 1)
