"""The cone-beam backprojection loop.

Down one z column of voxels, the detector column and the distance weight are constant and the row is linear in z.
"""

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image
from recon_core.kernels.compiler import HAS_PERMUTES, inlined, kernel
from recon_core.kernels.locating import (
    FOUND_SIZE,
    LEFT,
    NEARNESS,
    PAIR_AT_CENTER,
    PAIR_SCALE,
    PAIR_STEP,
    RIGHT,
    TILE,
    TILE_SIDE,
    locate,
)
from recon_core.kernels.packed_views import GUARD, ONE_WINDOW, TWO_WINDOWS, picked
from recon_core.kernels.vector import LANES, halves, load, magnitude, nearest, ramp, splat, store, to_float, truncate

_FIXED_ONE = 2.0**32
_f32 = np.float32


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
        evens = picked(view, window, 2 * pairs, left, right, even_lanes)
        odds = picked(view, window + pairs, 2 * pairs, left, right, odd_lanes)
        if two_windows:
            window = even + ((position + to_upper) >> 32)
            evens = halves(evens, picked(view, window, 2 * pairs, left, right, even_lanes))
            odds = halves(odds, picked(view, window + pairs, 2 * pairs, left, right, odd_lanes))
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
    """Add each of the packed `views` to the voxels that `spans` [tile, column, (first, stop)] names.

    `voxels` is [tile, column, depth], flattened. A voxel column that falls outside a view gets nothing from it, so
    no geometry can lead out of bounds.
    """
    cells, found = np.empty(TILE, np.int32), np.empty(FOUND_SIZE, np.float32)
    last_pair = _f32(pairs - 1)
    for tile in range(first_tile, stop_tile):
        for index in range(len(views)):
            view = views[index]
            locate(x_mm, y_mm, tile, places, index, curved, squared, columns, cells, found)
            scale, at_center, unit_step = (
                places[index, PAIR_SCALE],
                places[index, PAIR_AT_CENTER],
                places[index, PAIR_STEP],
            )
            for n in range(TILE):
                first, stop, left, right = spans[tile, n, 0], spans[tile, n, 1], found[LEFT + n], found[RIGHT + n]
                base = (tile * TILE + n) * depth
                if pairs == 0:
                    value = view[GUARD + cells[n]] * left + view[GUARD + cells[n] + 1] * right
                    for at in range(base + first, base + stop):
                        voxels[np.uint64(at)] += value
                    continue
                pair, step = found[NEARNESS + n] * scale + at_center, found[NEARNESS + n] * unit_step
                if not (
                    first < stop
                    and step > 0
                    and pair + _f32(first) * step >= 0
                    and pair + _f32(stop - 1) * step <= last_pair
                ):
                    continue
                even = GUARD + cells[n] * 2 * pairs
                if HAS_PERMUTES and permutes and step <= TWO_WINDOWS and depth >= LANES:
                    first &= -LANES
                    pair += _f32(first) * step
                    if step <= ONE_WINDOW:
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
