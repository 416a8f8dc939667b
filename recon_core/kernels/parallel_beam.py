"""Backprojection of a helical scan that was rebinned to parallel views, one slab of slices at a time.

For each direction, the views that see a voxel are weighted and the weights are normalized to one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image
from recon_core.kernels.compiler import HAS_PERMUTES, inlined, kernel
from recon_core.kernels.locating import TILE
from recon_core.kernels.packed_views import GUARD, ONE_WINDOW, TWO_WINDOWS, picked
from recon_core.kernels.resampling import split
from recon_core.kernels.vector import (
    LANES,
    halves,
    larger,
    load,
    magnitude,
    nearest,
    ramp,
    smaller,
    splat,
    store,
    to_float,
    truncate,
)

# The numbers in `setup`. Lengths are in mm, and heights in slices from the slab's first.
SETUP_SIZE = 8
RADIUS, COLUMNS_PER_MM, PAIRS_PER_SLICE, CENTER_PAIR, MIDDLE_PAIR, HALF_PAIRS, TAPER_PAIRS, RAMP_SLICES = range(
    SETUP_SIZE
)
# Offsets into `found` for each view: its column and weight, the rows, and where the next view takes over.
_CELL, _RIGHT, _SOURCE, _DEPTH, _STEP, _BOUNDARY, _FOUND = (n * TILE for n in range(7))
_FAR = np.float32(1e9)
_f32 = np.float32


@kernel
def rebin_parallel(fans: Image, at_view: Image, at_column: Image, out: Image) -> None:
    """out[row, n] = fans[at_view[n], row, at_column[n]], bilinearly."""
    for n in range(out.shape[1]):
        early, late, later = split(at_view[n], fans.shape[0])
        left, right, share = split(at_column[n], fans.shape[2])
        for i in range(out.shape[0]):
            first = fans[early, i, left] + share * (fans[early, i, right] - fans[early, i, left])
            second = fans[late, i, left] + share * (fans[late, i, right] - fans[late, i, left])
            out[i, n] = first + later * (second - first)


@inlined
def _locate(
    x_mm: Image, y_mm: Image, tile: int, cos: Any, sin: Any, sources: Image, view: int, setup: Image, curved: bool,
    found: Image, at: int,
) -> None:  # fmt: skip
    radius, per_mm, scale = setup[RADIUS], setup[COLUMNS_PER_MM], setup[PAIRS_PER_SLICE]
    last = _f32(sources.shape[1] - 1)
    for n in range(TILE):
        x, y = x_mm[tile, n], y_mm[tile, n]
        side = y * cos - x * sin
        chord = np.sqrt(radius * radius - side * side)
        column = side * per_mm + _f32(0.5) * last
        column = min(column, last - _f32(0.5)) if column > 0 else _f32(0)
        depth = chord - x * cos - y * sin
        cell = np.floor(column)
        found[np.uint64(at + _CELL + n)], found[np.uint64(at + _RIGHT + n)] = cell, column - cell
        found[np.uint64(at + _DEPTH + n)] = depth
        found[np.uint64(at + _STEP + n)] = scale * (chord if curved else radius) / (chord * depth)
    for n in range(TILE):
        found[np.uint64(at + _SOURCE + n)] = sources[view, np.uint64(np.int32(found[np.uint64(at + _CELL + n)]))]


@inlined
def _find_boundary(found: Image, at: int) -> None:
    """Two views trade places at the height that both see under the same cone angle: the PI-line."""
    for n in range(TILE):
        own, other = np.uint64(at + n), np.uint64(at + _FOUND + n)
        depth, other_depth = found[own + np.uint64(_DEPTH)], found[other + np.uint64(_DEPTH)]
        source, other_source = found[own + np.uint64(_SOURCE)], found[other + np.uint64(_SOURCE)]
        found[own + np.uint64(_BOUNDARY)] = source + (other_source - source) * depth / (depth + other_depth)


@inlined
def _smooth_step(fraction: Any) -> Any:
    held = smaller(larger(fraction, splat(0.0)), splat(1.0))
    return held * held * (splat(3.0) - held - held)


@inlined
def _rows(
    views: Image, even: int, pairs: int, pair: Any, step: Any, right_share: Any, permutes: bool, spare: Image
) -> Any:
    """Eight voxels' values, from `pair` on. Those off the detector get some finite value."""
    if HAS_PERMUTES and permutes and step <= TWO_WINDOWS:
        left, right, steps = splat(_f32(2) - right_share - right_share), splat(right_share + right_share), splat(step)
        first = np.floor(pair)
        within, window = ramp(steps) + splat(pair - first), even + int(first)
        if step <= ONE_WINDOW:
            even_lanes = nearest(within)
            evens = picked(views, window, 2 * pairs, left, right, even_lanes)
            odds = picked(views, window + pairs, 2 * pairs, left, right, truncate(within))
        else:
            second = np.floor(pair + _f32(4) * step)
            within, upper = halves(within, within - splat(second - first)), even + int(second)
            even_lanes, odd_lanes = nearest(within), truncate(within)
            evens = picked(views, window, 2 * pairs, left, right, even_lanes)
            evens = halves(evens, picked(views, upper, 2 * pairs, left, right, even_lanes))
            odds = picked(views, window + pairs, 2 * pairs, left, right, odd_lanes)
            odds = halves(odds, picked(views, upper + pairs, 2 * pairs, left, right, odd_lanes))
        odd_share = magnitude(within - to_float(even_lanes))
        return odds * odd_share + evens * (splat(0.5) - odd_share)
    for lane in range(LANES):
        low, high, share = split(_f32(2) * (pair + _f32(lane) * step), 2 * pairs)
        value = _f32(0)
        for row, weight in ((np.int64(low), _f32(1) - share), (np.int64(high), share)):
            at = even + (row & 1) * pairs + (row >> 1)
            value += weight * (views[at] + right_share * (views[at + 2 * pairs] - views[at]))
        spare[lane] = value
    return load(spare, 0)


@inlined
def _add_direction(
    totals: Image, least: Image, base: int, depth: int, views: Image, first_view: int, count: int, size: int,
    pairs: int, found: Image, n: int, setup: Image, pi_window: bool, permutes: bool, spare: Image,
) -> None:  # fmt: skip
    center, half, ramp_slices = setup[CENTER_PAIR], setup[HALF_PAIRS], setup[RAMP_SLICES]
    middle, per_taper, per_ramp = setup[MIDDLE_PAIR], splat(_f32(1) / setup[TAPER_PAIRS]), _f32(0.5) / ramp_slices
    for start in range(0, depth, LANES):
        bottom = _f32(start)
        total = weights = splat(0.0)
        lower = -_FAR
        for view in range(count):
            at = np.uint64(view * _FOUND + n)
            below, upper = lower, found[at + np.uint64(_BOUNDARY)] if pi_window and view + 1 < count else _FAR
            lower = upper
            if pi_window and (upper < bottom - ramp_slices or below > bottom + _f32(LANES - 1) + ramp_slices):
                continue
            step = found[at + np.uint64(_STEP)]
            pair = center + (bottom - found[at + np.uint64(_SOURCE)]) * step
            if not (step > 0 and pair < middle + half and pair + _f32(LANES - 1) * step > middle - half):
                continue
            inside = splat(half) - magnitude(ramp(splat(step)) + splat(pair - middle))
            if pi_window:
                heights = ramp(splat(per_ramp)) + splat(0.5)
                weight = _smooth_step(heights + splat((bottom - below) * per_ramp))
                weight = weight - _smooth_step(heights + splat((bottom - upper) * per_ramp))
                weight = weight * smaller(larger(inside * per_taper, splat(0.0)), splat(1.0))
            else:
                weight = _smooth_step(inside * per_taper) * splat(found[count * _FOUND + view])
            even = (first_view + view) * size + GUARD + int(found[at + np.uint64(_CELL)]) * 2 * pairs
            total = total + weight * _rows(
                views, even, pairs, pair, step, found[at + np.uint64(_RIGHT)], permutes, spare
            )
            weights = weights + weight
        store(totals, base + start, load(totals, base + start) + total / larger(weights, splat(1e-20)))
        store(least, base + start, smaller(load(least, base + start), weights))


@kernel
def backproject_directions(
    totals: Image, least: Image, depth: int, x_mm: Image, y_mm: Image, first_tile: int, stop_tile: int,
    views: Image, pairs: int, sources: Image, bearings: Image, starts: NDArray[np.int64], setup: Image,
    curved: bool, pi_window: bool, permutes: bool,
) -> None:  # fmt: skip
    """Add each direction's weighted mean to `totals` [tile, column, depth], and keep its least weight in `least`.

    The views of direction d are starts[d] to starts[d + 1], from the lowest source up. For each, `views` has its
    packed values, `sources` the source's height midway to each next packed column, and `bearings`
    is (cos, sin, exposures).
    """
    most = np.max(starts[1:] - starts[:-1])
    found, spare = np.empty(most * (_FOUND + 1), np.float32), np.empty(LANES, np.float32)
    size = len(views) // len(sources)
    for tile in range(first_tile, stop_tile):
        for direction in range(len(starts) - 1):
            first, count = starts[direction], starts[direction + 1] - starts[direction]
            for view in range(count):
                cos, sin = bearings[first + view, 0], bearings[first + view, 1]
                _locate(x_mm, y_mm, tile, cos, sin, sources, first + view, setup, curved, found, view * _FOUND)
                found[count * _FOUND + view] = bearings[first + view, 2]
            if pi_window:
                for view in range(count - 1):
                    _find_boundary(found, view * _FOUND)
            for n in range(TILE):
                base = (tile * TILE + n) * depth
                if pi_window:  # a constant again, so that each method gets a loop of its own
                    _add_direction(
                        totals,
                        least,
                        base,
                        depth,
                        views,
                        first,
                        count,
                        size,
                        pairs,
                        found,
                        n,
                        setup,
                        True,
                        permutes,
                        spare,
                    )
                else:
                    _add_direction(
                        totals,
                        least,
                        base,
                        depth,
                        views,
                        first,
                        count,
                        size,
                        pairs,
                        found,
                        n,
                        setup,
                        False,
                        permutes,
                        spare,
                    )
