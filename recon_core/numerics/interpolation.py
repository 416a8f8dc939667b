"""Interpolation within a view, and between grids. Positions past an edge read the edge, and NaN reads index 0."""

from typing import Any

import numpy as np

from recon_core.contract.geometry import Floats, Image
from recon_core.numerics.compiler import inlined, kernel

_f32 = np.float32


@inlined
def split(position: Any, count: int) -> tuple[Any, Any, Any]:
    """The two indices around `position`, and the second one's share."""
    held = min(position, _f32(count - 1)) if position > 0 else _f32(0)
    low = min(np.uint64(np.int32(held)), np.uint64(count - 1))
    return low, min(low + np.uint64(1), np.uint64(count - 1)), held - _f32(low)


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
def _sample_cubic(values: Image, rows: Image, columns: Image, out: Image) -> None:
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


def sampled(values: Image, rows: Floats, columns: Floats) -> Image:
    """`values` at fractional `rows` and `columns`, which broadcast together, by Catmull and Rom's cubic."""
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    out = np.empty(shape, np.float32)
    at_rows, at_columns = (np.array(np.broadcast_to(each, shape), np.float32, order="C") for each in (rows, columns))
    _sample_cubic(values, at_rows, at_columns, out)
    return out
