"""Interpolation within a view, and between grids. Positions past an edge read the edge, and NaN reads index 0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image
from recon_core.kernels.compiler import inlined, kernel

_f32 = np.float32


@inlined
def split(position: Any, count: int) -> tuple[Any, Any, Any]:
    """The two indices around `position`, and the second one's share."""
    held = min(position, _f32(count - 1)) if position > 0 else _f32(0)
    low = min(np.uint64(np.int32(held)), np.uint64(count - 1))
    return low, min(low + np.uint64(1), np.uint64(count - 1)), held - _f32(low)


@kernel
def onto_lines(values: Image, heights: Image, slopes: Image, center: float, out: Image) -> None:
    """out[k, j] = values[center + heights[k] * slopes[j], j]."""
    for k in range(len(heights)):
        for j in range(len(slopes)):
            low, high, share = split(_f32(center) + heights[k] * slopes[j], values.shape[0])
            out[k, j] = values[low, j] + share * (values[high, j] - values[low, j])


@kernel
def add_from_lines(
    lines: Image, heights: Image, slopes: Image, even_reach: float, first_line: float, weights: Image, out: Image
) -> None:
    """The way back: out[i, j] += weights[j] * lines at w = heights[i] / slopes[j].

    Lines are one apart up to |w| = `even_reach`, and spread exponentially beyond it.
    """
    reach, log_reach = _f32(even_reach), np.log(_f32(even_reach))
    inverses, log_slopes = _f32(1) / slopes, np.log(np.abs(slopes))
    for i in range(len(heights)):
        log_height = np.log(abs(heights[i])) - log_reach + _f32(1)
        for j in range(len(slopes)):
            line = heights[i] * inverses[j]
            if abs(line) > reach:
                line = np.copysign(reach * (log_height - log_slopes[j]), line)
            low, high, share = split(line - _f32(first_line), lines.shape[0])
            out[i, j] += weights[j] * (lines[low, j] + share * (lines[high, j] - lines[low, j]))


@inlined
def _cubic(values: Image, row: Any, column: Any, t: Any) -> Any:
    last = values.shape[1] - 1
    row = min(max(row, 0), values.shape[0] - 1)
    a, b = values[row, max(column - 1, 0)], values[row, column]
    return _catmull_rom(a, b, values[row, min(column + 1, last)], values[row, min(column + 2, last)], t)


@inlined
def _catmull_rom(a: Any, b: Any, c: Any, d: Any, t: Any) -> Any:
    return b + _f32(0.5) * t * (
        c - a + t * (_f32(2) * a - _f32(5) * b + _f32(4) * c - d + t * (_f32(3) * (b - c) + d - a))
    )


@kernel
def sample_cubic(values: Image, rows: Image, columns: Image, out: Image) -> None:
    """out = values[rows, columns]. Cubic, since a linear resampling would blur as much again as backprojection."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            low_row, _, down = split(rows[i, j], values.shape[0])
            low_column, _, across = split(columns[i, j], values.shape[1])
            row, column = np.int64(low_row), np.int64(low_column)
            out[i, j] = _catmull_rom(
                _cubic(values, row - 1, column, across),
                _cubic(values, row, column, across),
                _cubic(values, row + 1, column, across),
                _cubic(values, row + 2, column, across),
                down,
            )


@kernel
def scatter(values: Image, angles: Image, columns: Image, weights: Image, first_row: int, sinogram: Image) -> None:
    """Add `values` [column, row] to `sinogram` [angle, column, row], linearly in both. Angles wrap."""
    turn = sinogram.shape[0]
    for j in range(len(weights)):
        if weights[j] != 0:
            low, high, later = split(angles[j], turn + 1)
            left, right, share = split(columns[j], sinogram.shape[1])
            for angle, weight in (
                (np.int64(low) % turn, weights[j] * (_f32(1) - later)),
                (np.int64(high) % turn, weights[j] * later),
            ):
                for i in range(values.shape[1]):
                    sinogram[angle, left, np.uint64(first_row + i)] += values[j, i] * (weight - weight * share)
                    sinogram[angle, right, np.uint64(first_row + i)] += values[j, i] * (weight * share)


@kernel
def add_enlarged(coarse: Image, rows: Image, columns: Image, spans: NDArray[np.int32], out: Image) -> None:
    """out[k, j, i] += coarse[k, rows[j], columns[i]], for k within spans[j, i]."""
    line = np.empty(coarse.shape[2], np.float32)
    lefts, rights, shares = np.empty(len(columns), np.uint64), np.empty(len(columns), np.uint64), np.empty_like(columns)
    for i in range(len(columns)):
        lefts[i], rights[i], shares[i] = split(columns[i], len(line))
    for k in range(out.shape[0]):
        for j in range(out.shape[1]):
            low, high, share = split(rows[j], coarse.shape[1])
            for n in range(len(line)):
                line[n] = coarse[k, low, n] + share * (coarse[k, high, n] - coarse[k, low, n])
            for i in range(out.shape[2]):
                if spans[j, i, 0] <= k < spans[j, i, 1]:
                    out[k, j, i] += line[lefts[i]] + shares[i] * (line[rights[i]] - line[lefts[i]])
