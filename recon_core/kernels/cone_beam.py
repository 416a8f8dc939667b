"""The cone-beam backprojection loop.

Down one z column of voxels, the detector column and the distance weight are constant and the row is linear in z.
Linear interpolation always mixes one even row with one odd row, so a filtered view keeps the two apart:
[column, parity, row // 2]. Eight voxels then find all their rows in eight even and eight odd values, and two
permutes replace sixteen gathers. Rows are counted in pairs throughout.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image
from recon_core.kernels.compiler import HAS_PERMUTES, inlined, kernel
from recon_core.kernels.vector import (
    LANES,
    halves,
    load,
    magnitude,
    nearest,
    permute,
    ramp,
    splat,
    store,
    to_float,
    truncate,
)

TILE_SIDE = 8
TILE = TILE_SIDE * TILE_SIDE
GUARD = 64
"""Values kept before and after a view. Runs are rounded out to whole vectors, which may read this far astray."""

# One row of these numbers places one view. Lengths are in units of the source's distance from the axis.
COS, SIN, PER_MM, COLUMN_SCALE, COLUMN_AT_CENTER, PAIR_SCALE, PAIR_AT_CENTER, PAIR_STEP = range(8)
# And these, each for all the voxel columns of a tile, say where they fall in it.
_COLUMN, _WEIGHT, _PAIR, _STEP = (n * TILE for n in range(4))

_ONE_WINDOW = 0.92  # 1 + 7 steps must round to at most lane 7
_TWO_WINDOWS = 2.16  # likewise 1 + 3 steps
_FIXED_ONE = 2.0**32
_f32 = np.float32

_nodes = np.cos(np.pi * (np.arange(64) + 0.5) / 128)
_ATAN = tuple(np.polyfit(_nodes**2, np.arctan(_nodes) / _nodes, 8).astype(np.float32))


@inlined
def _atan(ratio: Any) -> Any:
    """Good to float32 for |ratio| <= 1. Unlike the library's, it vectorizes."""
    square, total = ratio * ratio, _ATAN[0]
    for n in range(1, len(_ATAN)):
        total = total * square + _ATAN[n]
    return total * ratio


@inlined
def _locate(x_mm: Image, y_mm: Image, tile: int, place: Image, curved: bool, squared: bool, found: Image) -> None:
    cos, sin = place[COS] * place[PER_MM], place[SIN] * place[PER_MM]
    column_scale, column_at_center = place[COLUMN_SCALE], place[COLUMN_AT_CENTER]
    pair_scale, pair_at_center, pair_step = place[PAIR_SCALE], place[PAIR_AT_CENTER], place[PAIR_STEP]
    for n in range(TILE):
        x, y = x_mm[tile, n], y_mm[tile, n]
        depth, side = _f32(1) - x * cos - y * sin, y * cos - x * sin
        if curved:
            distance = np.sqrt(depth * depth + side * side)
            nearness = _f32(1) / distance
            across = _f32(2) * _atan(side / (depth + distance))
        else:
            nearness = _f32(1) / depth
            across = side * nearness
        found[_COLUMN + n] = across * column_scale + column_at_center if depth > 0 else _f32(-1)
        found[_WEIGHT + n] = nearness * nearness if squared else nearness
        found[_PAIR + n] = nearness * pair_scale + pair_at_center
        found[_STEP + n] = nearness * pair_step


@inlined
def _window(view: Image, at: int, stride: int, left: Any, right: Any) -> Any:
    return load(view, at) * left + load(view, at + stride) * right


@inlined
def _add_vectors(
    voxels: Image, start: int, stop: int, view: Image, even: int, pairs: int,
    pair: float, step: float, left_weight: float, right_weight: float, two_windows: bool,
) -> None:  # fmt: skip
    # The position runs in 32.32 fixed point: its high half in a register, to address the window, and its low
    # half in every lane, where it wraps in step with the register. The bias makes that half a signed number.
    position, advance = int(pair * _FIXED_ONE), int(step * (LANES * _FIXED_ONE))
    to_upper = advance >> 1
    fractions, steps = splat(position + 2**31), splat(step)
    lanes = ramp(steps) + splat(0.5)
    if two_windows:
        fractions = halves(fractions, splat(position + to_upper + 2**31))
        lanes = halves(lanes, lanes - steps * splat(4.0))
    left, right = splat(left_weight + left_weight), splat(right_weight + right_weight)
    for at in range(start, stop, LANES):
        within = to_float(fractions) * splat(1 / _FIXED_ONE) + lanes
        even_lanes, odd_lanes = nearest(within), truncate(within)
        window = even + (position >> 32)
        evens = permute(_window(view, window, 2 * pairs, left, right), even_lanes)
        odds = permute(_window(view, window + pairs, 2 * pairs, left, right), odd_lanes)
        if two_windows:
            window = even + ((position + to_upper) >> 32)
            evens = halves(evens, permute(_window(view, window, 2 * pairs, left, right), even_lanes))
            odds = halves(odds, permute(_window(view, window + pairs, 2 * pairs, left, right), odd_lanes))
        odd_share = magnitude(within - to_float(even_lanes))
        store(voxels, at, load(voxels, at) + odds * odd_share + evens * (splat(0.5) - odd_share))
        position += advance
        fractions = fractions + splat(advance)


@inlined
def _add_scalars(
    voxels: Image, start: int, stop: int, view: Image, even: int, pairs: int,
    pair: float, step: float, left: float, right: float,
) -> None:  # fmt: skip
    position, advance = int(pair * _FIXED_ONE), int(step * _FIXED_ONE)
    stride = np.uint64(2 * pairs)  # unsigned indices spare Numba's test for negative ones
    for at in range(start, stop):
        rounded = (position + 2**31) >> 32
        even_at, odd_at = np.uint64(even + rounded), np.uint64(even + pairs + (position >> 32))
        even_value = view[even_at] * left + view[even_at + stride] * right
        odd_value = view[odd_at] * left + view[odd_at + stride] * right
        odd_share = _f32(abs(position - (rounded << 32))) * _f32(2 / _FIXED_ONE)
        voxels[np.uint64(at)] += even_value + odd_share * (odd_value - even_value)
        position += advance


@kernel
def backproject_tiles(
    voxels: Image, depth: int, x_mm: Image, y_mm: Image, spans: NDArray[np.int32], first_tile: int, stop_tile: int,
    views: Image, places: Image, columns: int, pairs: int, curved: bool, squared: bool, permutes: bool,
) -> None:  # fmt: skip
    """Add each view to the voxels that `spans` [tile, column, (first, stop)] names.

    `voxels` is [tile, column, depth], flattened, and `views` is [view, guard + packed values + guard]. A voxel
    column that falls outside a view gets nothing from it, so no geometry can lead out of bounds.
    """
    found = np.empty(4 * TILE, np.float32)
    last_column, last_pair = _f32(columns - 1), _f32(pairs - 1)
    for tile in range(first_tile, stop_tile):
        for index in range(len(views)):
            view = views[index]
            if curved:  # with a constant for `curved`, each call becomes a loop without branches
                _locate(x_mm, y_mm, tile, places[index], True, squared, found)
            else:
                _locate(x_mm, y_mm, tile, places[index], False, squared, found)
            for n in range(TILE):
                first, stop, column = spans[tile, n, 0], spans[tile, n, 1], found[_COLUMN + n]
                if not (first < stop and 0 <= column < last_column):
                    continue
                whole = int(column)
                right = (column - _f32(whole)) * found[_WEIGHT + n]
                left = found[_WEIGHT + n] - right
                base = (tile * TILE + n) * depth
                if pairs == 0:  # a fan beam: one value to a column
                    value = view[GUARD + whole] * left + view[GUARD + whole + 1] * right
                    for at in range(base + first, base + stop):
                        voxels[np.uint64(at)] += value
                    continue
                pair, step = found[_PAIR + n], found[_STEP + n]
                if not (step > 0 and pair + _f32(first) * step >= 0 and pair + _f32(stop - 1) * step <= last_pair):
                    continue
                even = GUARD + whole * 2 * pairs
                if HAS_PERMUTES and permutes and step <= _TWO_WINDOWS and depth >= LANES:
                    first &= -LANES
                    pair += _f32(first) * step
                    if step <= _ONE_WINDOW:
                        _add_vectors(
                            voxels, base + first, base + stop, view, even, pairs, pair, step, left, right, False
                        )
                    else:
                        _add_vectors(
                            voxels, base + first, base + stop, view, even, pairs, pair, step, left, right, True
                        )
                else:
                    pair += _f32(first) * step
                    _add_scalars(voxels, base + first, base + stop, view, even, pairs, pair, step, left, right)


@kernel
def pack_view(values: Image, packed: Image, pairs: int) -> None:
    """Lay out `values` [row, column] for `backproject_tiles`.

    The edge rows are repeated, two below and at least two above, and so is each edge column once, because a pixel
    reaches half its size past its center.
    """
    rows, columns = values.shape
    stride = max(2 * pairs, 1)
    for block in range(0, stride, 16):  # sixteen rows at a time stay in the cache while they are transposed
        for column in range(columns + 2):
            source = np.uint64(min(max(column - 1, 0), columns - 1))
            for row in range(block, min(block + 16, stride)):
                at = GUARD + column * stride + (row & 1) * pairs + (row >> 1)
                packed[np.uint64(at)] = values[np.uint64(min(max(row - 2, 0), rows - 1)), source]
    packed[:GUARD] = 0
    packed[GUARD + (columns + 2) * stride :] = 0


@kernel
def read_tiles(
    voxels: Image, depth: int, spans: NDArray[np.int32], tiles_across: int,
    z0: int, y0: int, x0: int, scale: float, out: Image,
) -> None:  # fmt: skip
    """Fill `out` [z, y, x] from the given corner on. Voxels outside their column's span are 0."""
    for j in range(out.shape[1]):
        tile_row, row = divmod(y0 + j, TILE_SIDE)
        for block in range(0, out.shape[0], 8):  # more slices at once would evict each other from the cache
            for i in range(out.shape[2]):
                tile = tile_row * tiles_across + (x0 + i) // TILE_SIDE
                n = row * TILE_SIDE + (x0 + i) % TILE_SIDE
                first, stop, base = spans[tile, n, 0] - z0, spans[tile, n, 1] - z0, (tile * TILE + n) * depth + z0
                for k in range(block, min(block + 8, out.shape[0])):
                    out[k, j, i] = voxels[np.uint64(base + k)] * _f32(scale) if first <= k < stop else _f32(0)
