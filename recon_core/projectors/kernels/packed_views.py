"""The layout of a filtered view, and how eight voxels read it.

Linear interpolation always mixes one even row with one odd row, so a packed view keeps the two apart:
[column, parity, row // 2]. Eight voxels then find all their rows in eight even and eight odd values, and two permutes
replace sixteen gathers. Rows are counted in pairs throughout.
"""

from typing import Any, NamedTuple

import numpy as np

from recon_core.contract.geometry import Image
from recon_core.numerics.compiler import inlined, kernel
from recon_core.projectors.kernels.vector import halves, load, magnitude, nearest, permute, splat, to_float, truncate

GUARD = 64
"""Values kept before and after a view. Runs are rounded out to whole vectors, which may read this far astray."""
ROWS_BELOW = 2
ONE_WINDOW = 0.92
"""The largest step, in pairs per voxel, for which 1 + 7 steps round to at most lane 7."""
TWO_WINDOWS = 2.16
"""Likewise for 1 + 3 steps, with a window for each half of the vector."""


class PackedViews(NamedTuple):
    """Views of one size."""

    values: Image
    """[view, packed values]."""
    view_params: Image
    """[view, PARAMS_SIZE]."""
    columns: int
    """With the repeated one at each edge."""
    pairs: int
    curved: bool
    squared: bool
    """Whether the distance weight is."""


def pairs_for(rows: int) -> int:
    return (rows + 2 * ROWS_BELOW + 1) // 2


def packed_size(columns: int, pairs: int) -> int:
    return (columns + 2) * max(2 * pairs, 1) + 2 * GUARD


def pack(values: Image, pairs: int, out: Image, *, first_row: int = 0, mirrored: bool = False) -> None:
    """Lay out `values` [row, column] from `first_row` on. With no pairs, for a fan beam, a column has one value.

    The edge rows are repeated, two below and at least two above, and so is each edge column once, because a pixel
    reaches half its size past its center.
    """
    _pack(np.ascontiguousarray(values, np.float32), pairs, first_row, mirrored, out)


@kernel
def _pack(values: Image, pairs: int, first_row: int, mirrored: bool, out: Image) -> None:
    rows, columns = values.shape
    stride = max(2 * pairs, 1)
    if not pairs:
        for column in range(columns + 2):
            out[GUARD + column] = values[rows // 2, min(max(column - 1, 0), columns - 1)]
    for block in range(0, columns + 2, 16):  # sixteen columns at a time stay in the cache while they are transposed
        for row in range(2 * pairs):
            source = min(first_row + max(row - ROWS_BELOW, 0), rows - 1)
            line, at = values[rows - 1 - source if mirrored else source], GUARD + (row & 1) * pairs + (row >> 1)
            for column in range(block, min(block + 16, columns + 2)):
                out[np.uint64(at + column * stride)] = line[np.uint64(min(max(column - 1, 0), columns - 1))]
    out[:GUARD] = 0
    out[GUARD + (columns + 2) * stride :] = 0


@inlined
def _picked(view: Image, at: int, stride: int, left: Any, right: Any, lanes: Any) -> Any:
    """Blend the eight values from `at` on with those of the next column, and pick `lanes` of them."""
    return permute(load(view, at) * left + load(view, at + stride) * right, lanes)


@inlined
def interpolated(
    view: Image, low: Any, high: Any, pairs: int, left: Any, right: Any, within: Any, two_windows: bool, total: Any
) -> Any:
    """`total` plus half the values at `within` pairs past `low`; with two windows, the upper lanes are past `high`."""
    even_lanes, odd_lanes = nearest(within), truncate(within)
    evens = _picked(view, low, 2 * pairs, left, right, even_lanes)
    odds = _picked(view, low + pairs, 2 * pairs, left, right, odd_lanes)
    if two_windows:
        evens = halves(evens, _picked(view, high, 2 * pairs, left, right, even_lanes))
        odds = halves(odds, _picked(view, high + pairs, 2 * pairs, left, right, odd_lanes))
    odd_share = magnitude(within - to_float(even_lanes))
    return total + odds * odd_share + evens * (splat(0.5) - odd_share)
