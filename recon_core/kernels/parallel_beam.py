"""Backprojection of a helical scan that was rebinned to parallel views, one slab of slices at a time.

For each direction, the views that see a voxel are weighted and the weights are normalized to one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image
from recon_core.kernels.compiler import HAS_PERMUTES, inlined, kernel
from recon_core.kernels.locating import TILE
from recon_core.kernels.packed_views import GUARD, ONE_WINDOW, TWO_WINDOWS, interpolated
from recon_core.kernels.resampling import split
from recon_core.kernels.vector import (
    LANES,
    halves,
    larger,
    load,
    magnitude,
    ramp,
    smaller,
    splat,
    store,
)

# The numbers in `setup`. Lengths are in mm, and heights in slices from the slab's first.
SETUP_SIZE = 8
RADIUS, COLUMNS_PER_MM, PAIRS_PER_SLICE, CENTER_PAIR, MIDDLE_PAIR, HALF_PAIRS, TAPER_PAIRS, RAMP_SLICES = range(
    SETUP_SIZE
)
# Offsets into `found` for each view: its column and weight, the rows, and where other views take over.
_CELL, _RIGHT, _SOURCE, _DEPTH, _STEP, _BELOW, _ABOVE, _FOUND = (n * TILE for n in range(8))
# And into `plan`: the first voxel's row from the detector's middle, its row held near the detector, and its window.
_LOW, _HELD, _WINDOW, _SPARE = (n * TILE for n in range(4))
_MIDDLE, _PLAN = _SPARE + LANES, _SPARE + LANES + 1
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
        found[np.uint64(at + _BELOW + n)], found[np.uint64(at + _ABOVE + n)] = -_FAR, _FAR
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
        boundary = source + (other_source - source) * depth / (depth + other_depth)
        found[own + np.uint64(_ABOVE)] = found[other + np.uint64(_BELOW)] = boundary


@inlined
def _smooth_step(fraction: Any) -> Any:
    held = smaller(larger(fraction, splat(0.0)), splat(1.0))
    return held * held * (splat(3.0) - held - held)


@inlined
def _plan_vectors(found: Image, at: int, bottom: Any, pairs: int, setup: Image, plan: Image) -> Any:
    """For eight slices from `bottom` on, counts the columns that need this view, that need no weights, that need two
    windows, and that need more."""
    center, middle, half, reach = setup[CENTER_PAIR], setup[MIDDLE_PAIR], setup[HALF_PAIRS], setup[RAMP_SLICES]
    flat, top = half - setup[TAPER_PAIRS], bottom + _f32(LANES - 1)
    needed = plain = wide = huge = np.int32(0)
    for n in range(TILE):
        own = np.uint64(at + n)
        step, below, above = (
            found[own + np.uint64(_STEP)],
            found[own + np.uint64(_BELOW)],
            found[own + np.uint64(_ABOVE)],
        )
        pair = center + (bottom - found[own + np.uint64(_SOURCE)]) * step
        low, high = pair - middle, pair - middle + _f32(LANES - 1) * step
        needed = np.int32(needed + ((low < half) & (high > -half) & (above > bottom - reach) & (below < top + reach)))
        plain = np.int32(plain + ((low > -flat) & (high < flat) & (above > top + reach) & (below < bottom - reach)))
        wide, huge = (
            np.int32(wide + (step > _f32(ONE_WINDOW))),
            np.int32(huge + (not _f32(0) < step <= _f32(TWO_WINDOWS))),
        )
        held = min(pair, _f32(pairs)) if pair > _f32(-24) else _f32(-24)  # farther out, all weights are 0
        plan[_LOW + n], plan[_HELD + n], plan[_WINDOW + n] = low, held, np.floor(held)
    return needed, plain, wide, huge


@inlined
def _values(
    views: Image, start: int, pairs: int, found: Image, own: Any, n: int, plan: Image, windows: int, total: Any
) -> Any:
    """`total` plus eight voxels' values, by one window, by two, or with no windows, lane by lane."""
    step, share = found[own + np.uint64(_STEP)], found[own + np.uint64(_RIGHT)]
    even = start + np.int64(found[own + np.uint64(_CELL)]) * 2 * pairs
    if HAS_PERMUTES and windows:
        right, first = splat(share) * splat(2.0), plan[_WINDOW + n]
        within, second = ramp(splat(step)) + (splat(plan[_HELD + n]) - splat(first)), first
        if windows == 2:
            second = np.floor(plan[_HELD + n] + _f32(4) * step)
            within = halves(within, within - splat(second - first))
        low, high = even + np.int64(first), even + np.int64(second)
        return interpolated(views, low, high, pairs, splat(2.0) - right, right, within, windows == 2, total)
    for lane in range(LANES):
        below, above, upper = split(_f32(2) * (plan[_LOW + n] + plan[_MIDDLE] + _f32(lane) * step), 2 * pairs)
        plan[_SPARE + lane] = 0
        for row, weight in ((np.int64(below), _f32(1) - upper), (np.int64(above), upper)):
            at = even + (row & 1) * pairs + (row >> 1)
            plan[_SPARE + lane] += weight * (views[at] + share * (views[at + 2 * pairs] - views[at]))
    return total + load(plan, _SPARE)


@inlined
def _add_weighted(
    sums: Image, views: Image, start: int, pairs: int, found: Image, at: int, bottom: Any, exposures: Any,
    setup: Image, plan: Image, pi_window: bool, windows: int,
) -> None:  # fmt: skip
    half, per_taper = splat(setup[HALF_PAIRS]), splat(_f32(1) / setup[TAPER_PAIRS])
    per_ramp = splat(_f32(0.5) / setup[RAMP_SLICES])
    heights = (ramp(splat(1.0)) + splat(bottom)) * per_ramp + splat(0.5)
    for n in range(TILE):
        own = np.uint64(at + n)
        inside = (half - magnitude(ramp(splat(found[own + np.uint64(_STEP)])) + splat(plan[_LOW + n]))) * per_taper
        if pi_window:
            weight = _smooth_step(heights - splat(found[own + np.uint64(_BELOW)]) * per_ramp)
            weight = weight - _smooth_step(heights - splat(found[own + np.uint64(_ABOVE)]) * per_ramp)
            weight = weight * smaller(larger(inside, splat(0.0)), splat(1.0))
        else:
            weight = _smooth_step(inside) * splat(exposures)
        values = _values(views, start, pairs, found, own, n, plan, windows, splat(-0.0))
        store(sums, 2 * LANES * n, load(sums, 2 * LANES * n) + weight * values)
        store(sums, 2 * LANES * n + LANES, load(sums, 2 * LANES * n + LANES) + weight)


@inlined
def _add_mean(totals: Image, least: Image, base: int, depth: int, sums: Image) -> None:
    for n in range(TILE):
        at, weights = base + n * depth, load(sums, 2 * LANES * n + LANES)
        store(totals, at, load(totals, at) + load(sums, 2 * LANES * n) / larger(weights, splat(1e-20)))
        store(least, at, smaller(load(least, at), weights))
        store(sums, 2 * LANES * n, splat(0.0))
        store(sums, 2 * LANES * n + LANES, splat(0.0))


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
    found = np.empty(np.max(starts[1:] - starts[:-1]) * _FOUND, np.float32)
    plan, sums = np.empty(_PLAN, np.float32), np.zeros(2 * LANES * TILE, np.float32)
    size, plan[_MIDDLE] = len(views) // len(sources), setup[MIDDLE_PAIR]
    for tile in range(first_tile, stop_tile):
        for direction in range(len(starts) - 1):
            first, count = starts[direction], starts[direction + 1] - starts[direction]
            for view in range(count):
                cos, sin = bearings[first + view, 0], bearings[first + view, 1]
                _locate(x_mm, y_mm, tile, cos, sin, sources, first + view, setup, curved, found, view * _FOUND)
                if pi_window and view:
                    _find_boundary(found, (view - 1) * _FOUND)
            for bottom in range(0, depth, LANES):
                base, is_done = tile * TILE * depth + bottom, False
                for view in range(count):
                    at, start, exposures = view * _FOUND, (first + view) * size + GUARD, bearings[first + view, 2]
                    needed, plain, wide, huge = _plan_vectors(found, at, _f32(bottom), pairs, setup, plan)
                    windows = 0 if huge or not permutes else 2 if wide else 1
                    if pi_window and plain == TILE and windows == 1:  # most often, one view has all the weight
                        for n in range(TILE):
                            total = load(totals, base + n * depth)
                            store(
                                totals,
                                base + n * depth,
                                _values(views, start, pairs, found, np.uint64(at + n), n, plan, 1, total),
                            )
                        for n in range(0, len(sums), LANES):
                            store(sums, n, splat(0.0))
                        is_done = True
                        break
                    if needed and windows == 1:
                        _add_weighted(
                            sums, views, start, pairs, found, at, _f32(bottom), exposures, setup, plan, pi_window, 1
                        )
                    elif needed:
                        _add_weighted(
                            sums,
                            views,
                            start,
                            pairs,
                            found,
                            at,
                            _f32(bottom),
                            exposures,
                            setup,
                            plan,
                            pi_window,
                            windows,
                        )
                if not is_done:
                    _add_mean(totals, least, base, depth, sums)
