"""Backprojection of wedge views, one slab of slices at a time.

For each direction, the views that see a voxel are weighted and the weights are normalized to one.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image, Ints
from recon_core.numerics.compiler import inlined, kernel
from recon_core.numerics.vector import LANES, larger, load, magnitude, ramp, smaller, splat, store
from recon_core.projectors.kernels.locating import TILE, Tiles
from recon_core.projectors.kernels.wedge_rays import (
    ABOVE,
    BELOW,
    FLAT,
    HALF_PAIRS,
    INDEX_SIZE,
    MISSED,
    RAMP_SLICES,
    RAYS_SIZE,
    REACH,
    ROW,
    STEP,
    TAPER_PAIRS,
    TAPERED,
    WINDOWS,
    find_boundary,
    is_in_pi_window,
    locate_rays,
    place_rows,
    read_rays,
)

BLOCK = TILE * LANES
"""The voxels of one tile in a vector of slices."""
_f32 = np.float32


class Slab(NamedTuple):
    """Both are [tile, vector of slices, ...]."""

    totals: Image
    """Then [column, slice], flattened."""
    least: Image
    """Then [slice]: the least weight that any direction had."""


class Directions(NamedTuple):
    """The views of direction d are starts[d] to starts[d + 1], from the lowest source up."""

    views: Image
    """[view, packed values]."""
    sources: Image
    """[view, column]: the source's height midway to each next packed column."""
    bearings: Image
    """[view, (cos, sin, exposures)]."""
    starts: NDArray[np.int64]


class Optics(NamedTuple):
    """What all views share."""

    setup: Image
    pairs: int
    curved: bool
    pi_window: bool
    permutes: bool


@inlined
def _clamped(fraction: Any) -> Any:
    return smaller(larger(fraction, splat(0.0)), splat(1.0))


@inlined
def _smooth_step(fraction: Any) -> Any:
    held = _clamped(fraction)
    return held * held * (splat(3.0) - held - held)


@inlined
def _share_above(boundary: Any, bottom: Any, per_ramp: Any) -> Any:
    return _smooth_step((splat(bottom) - splat(boundary)) * per_ramp + (ramp(per_ramp) + splat(0.5)))


@inlined
def _add_unweighted(sums: Image, view: Image, pairs: int, rays: Image, column_index: Ints, setup: Image) -> None:
    for n in range(TILE):
        store(sums, n * LANES, read_rays(view, pairs, rays, column_index, n, setup, 1, load(sums, n * LANES)))


@inlined
def _add_pi_pair(
    totals: Image, views: Image, pairs: int, rays: Image, column_index: Ints, lower: int, upper: int, bottom: Any,
    setup: Image,
) -> None:  # fmt: skip
    """Most often one view has all the weight, or two share it, and nothing needs to be normalized."""
    per_ramp = splat(_f32(0.5) / setup[RAMP_SLICES])
    if lower == upper:
        _add_unweighted(totals, views[lower], pairs, rays[lower], column_index[lower], setup)
        return
    for n in range(TILE):
        first = read_rays(views[lower], pairs, rays[lower], column_index[lower], n, setup, 1, splat(-0.0))
        second = read_rays(views[upper], pairs, rays[upper], column_index[upper], n, setup, 1, splat(-0.0))
        share = _share_above(rays[lower, ABOVE + n], bottom, per_ramp)
        store(totals, n * LANES, load(totals, n * LANES) + first + (second - first) * share)


@inlined
def _add_weighted(
    sums: Image, view: Image, pairs: int, rays: Image, column_index: Ints, bottom: Any, exposures: Any, setup: Image,
    pi_window: bool, windows: int,
) -> None:  # fmt: skip
    """`sums` holds the tile's weighted values, and then its weights."""
    half, per_taper = splat(setup[HALF_PAIRS]), splat(_f32(1) / setup[TAPER_PAIRS])
    per_ramp = splat(_f32(0.5) / setup[RAMP_SLICES])
    for n in range(TILE):
        inside = (half - magnitude(ramp(splat(rays[STEP + n])) + splat(rays[ROW + n]))) * per_taper
        if pi_window:
            weight = _share_above(rays[BELOW + n], bottom, per_ramp) - _share_above(rays[ABOVE + n], bottom, per_ramp)
            weight = weight * _clamped(inside)
        else:
            weight = _smooth_step(inside) * splat(exposures)
        values = read_rays(view, pairs, rays, column_index, n, setup, windows, splat(-0.0))
        store(sums, n * LANES, load(sums, n * LANES) + weight * values)
        store(sums, BLOCK + n * LANES, load(sums, BLOCK + n * LANES) + weight)


@inlined
def _add_mean(totals: Image, least: Image, sums: Image, unweighted: int) -> None:
    for at in range(0, BLOCK, LANES):
        weights = load(sums, BLOCK + at) + splat(_f32(unweighted))
        store(totals, at, load(totals, at) + load(sums, at) / larger(weights, splat(1e-20)))
        store(least, 0, smaller(load(least, 0), weights))
        store(sums, at, splat(0.0))
        store(sums, BLOCK + at, splat(0.0))


@inlined
def _add_direction(
    totals: Image, least: Image, sums: Image, views: Image, pairs: int, rays: Image, column_index: Ints, bottom: Any,
    bearings: Image, setup: Image, pi_window: bool,
) -> None:  # fmt: skip
    """Add the weighted mean of `views` to one tile's vector of slices from `bottom` on."""
    lower, upper, is_plain, unweighted = len(views), -1, pi_window, 0
    for n in range(len(views)):
        column_index[n, REACH] = MISSED
        if not pi_window or is_in_pi_window(rays[n], bottom, setup):
            column_index[n, REACH] = place_rows(rays[n], column_index[n], bottom, pairs, setup)
            lower, upper = min(lower, n), n
            is_plain = is_plain and column_index[n, REACH] == FLAT and column_index[n, WINDOWS] == 1
    if is_plain and 0 <= upper - lower <= 1:
        _add_pi_pair(totals, views, pairs, rays, column_index, lower, upper, bottom, setup)
        return
    for n in range(lower, upper + 1):
        reach, windows, exposures = column_index[n, REACH], column_index[n, WINDOWS], bearings[n, 2]
        if reach == MISSED:
            continue
        if pi_window or windows != 1:  # the calls below have constants, and so become loops of their own
            _add_weighted(sums, views[n], pairs, rays[n], column_index[n], bottom, exposures, setup, pi_window, windows)
        elif reach == TAPERED or exposures != 1:
            _add_weighted(sums, views[n], pairs, rays[n], column_index[n], bottom, exposures, setup, False, 1)
        else:
            _add_unweighted(sums, views[n], pairs, rays[n], column_index[n], setup)
            unweighted += 1
    _add_mean(totals, least, sums, unweighted)


@kernel
def backproject_directions(
    slab: Slab, positions: Tiles, first_tile: int, stop_tile: int, directions: Directions, optics: Optics
) -> None:
    """Add each direction's weighted mean to the slab."""
    (totals, least), (x_mm, y_mm), (views, sources, bearings, starts) = slab, positions, directions
    setup, pairs, curved, pi_window, permutes = optics
    most = np.max(starts[1:] - starts[:-1])
    rays, column_index = np.empty((most, RAYS_SIZE), np.float32), np.empty((most, INDEX_SIZE), np.int32)
    sums = np.zeros(2 * BLOCK, np.float32)
    for tile in range(first_tile, stop_tile):
        for direction in range(len(starts) - 1):
            first, stop = starts[direction], starts[direction + 1]
            for n in range(stop - first):
                cos, sin = bearings[first + n, 0], bearings[first + n, 1]
                windows = locate_rays(
                    x_mm, y_mm, tile, cos, sin, sources[first + n], setup, curved, pairs, rays[n], column_index[n]
                )
                column_index[n, WINDOWS] = windows if permutes else 0
                if pi_window and n:
                    find_boundary(rays[n - 1], rays[n])
            for block in range(totals.shape[1]):
                _add_direction(
                    totals[tile, block], least[tile, block], sums, views[first:stop], pairs, rays, column_index,
                    _f32(block * LANES), bearings[first:stop], setup, pi_window,
                )  # fmt: skip
