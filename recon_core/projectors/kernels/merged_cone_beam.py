"""Cone-beam backprojection by merging. A ray also climbs, so a voxel reads its plane at z' = S_z + (z - S_z) t.

That is within a voxel or two of z, and is read by Lagrange's interpolation on three or five slices.
"""

from typing import Any, NamedTuple

import numpy as np

from recon_core.contract.geometry import Image, Ints
from recon_core.numerics.compiler import inlined, kernel
from recon_core.numerics.vector import LANES, load, prefetch, ramp, splat, store
from recon_core.projectors.kernels.cone_beam import Accumulator, add_run
from recon_core.projectors.kernels.locating import (
    CONE_WEIGHTS_SIZE,
    EVEN,
    FIRST,
    LEFT,
    PAIR,
    RIGHT,
    STEP,
    STOP,
    TILE,
    TILE_SIDE,
    Z_RUNS_SIZE,
    locate,
    pair_and_step,
    pair_params,
)
from recon_core.projectors.kernels.merging import (
    ACROSS_X,
    BLOCK_TILES,
    SLACK_COLUMNS,
    TAPS_SIZE,
    Blocks,
    Runs,
    find_taps,
    lay_plane,
    layer_taps,
    tile_in,
    tiles_along,
)
from recon_core.projectors.kernels.packed_views import GUARD, ONE_WINDOW, TWO_WINDOWS, PackedViews

RUNS_AT_ONCE = 4
_AHEAD, _LINE = 2, 16  # columns, and the values in a cache line
_f32 = np.float32


class Planes(NamedTuple):
    """Room for the planes of a few runs."""

    values: Image
    """[run, column, half, `length`], flattened. Slice z is at z + `margin`."""
    length: int
    margin: int
    """1 or 2: how many slices a ray may climb."""


@inlined
def _clip_runs(
    view_params: Image, index: int, pairs: int, margin: int, low: int, high: int, runs: Ints, found: Image
) -> Any:
    """Each column's part of `low` to `high` that lies on the view. Returns whether any needs two windows."""
    params, wide = pair_params(view_params, index), np.int32(0)
    for n in range(TILE):
        pair, step = pair_and_step(found, n, params)
        pair -= _f32(margin) * step
        per_pair = _f32(1) / max(step, _f32(1e-9))
        first = min(max(np.ceil(-pair * per_pair), _f32(low)), _f32(high))
        stop = max(min(np.floor((_f32(pairs - 1) - pair) * per_pair) + _f32(1), _f32(high)), _f32(low))
        is_kept = (step > _f32(1e-6)) & (step <= _f32(TWO_WINDOWS)) & (first < stop)
        runs[FIRST + n], runs[STOP + n] = np.int32(first if is_kept else 0), np.int32(stop if is_kept else 0)
        runs[EVEN + n] = np.int32(GUARD + runs[EVEN + n] * np.int32(2 * pairs))
        found[PAIR + n], found[STEP + n] = pair + first * step, step
        wide = np.int32(wide + (step > _f32(ONE_WINDOW)))
    return wide > 0


@inlined
def _fill_plane(
    plane: Image, length: int, columns: int, low: int, high: int, views: Image, pairs: int, runs: Ints, found: Image,
    two_windows: bool, folded: bool,
) -> None:  # fmt: skip
    for n in range(columns):  # one column takes all the views while it is in the nearest cache
        column = n * length * (2 if folded else 1)
        for at in range(column + low, column + high, LANES):
            store(plane, at, splat(0.0))
            if folded:
                store(plane, at + length, splat(0.0))
        for k in range(len(views)):
            # A view's column is too short for the CPU to learn where the next one is.
            ahead = runs[k, EVEN + min(n + _AHEAD, TILE - 1)]
            for at in range(ahead + pairs, ahead + 3 * pairs, _LINE):
                prefetch(views[k], at)
                if folded:
                    prefetch(views[k], at + (views.shape[1] >> 1))
            add_run(
                plane, column, length, views[k], runs[k, EVEN + n], pairs, runs[k, FIRST + n],
                runs[k, STOP + n], found[k, PAIR + n], found[k, STEP + n], found[k, LEFT + n], found[k, RIGHT + n],
                two_windows, folded,
            )  # fmt: skip


@inlined
def _lagrange(shift: Any, margin: int) -> Any:
    """The weights of the slices at -2 to 2. With a margin of 1, the outer two are not used."""
    one, half = splat(1.0), splat(0.5)
    square = shift * shift
    if margin == 1:
        return one, (square - shift) * half, one - square, (square + shift) * half, one
    inner, outer = (splat(4.0) - square) * splat(1 / 6), (square - one) * splat(1 / 24)
    middle = (square - one) * (square - splat(4.0)) * splat(0.25)
    return (
        outer * (square - shift - shift),
        inner * (square - shift),
        middle,
        inner * (square + shift),
        outer * (square + shift + shift),
    )


@inlined
def _climbed(plane: Image, at: Any, weights: Any, margin: int) -> Any:
    near = load(plane, at - 1) * weights[1] + load(plane, at) * weights[2] + load(plane, at + 1) * weights[3]
    return near if margin == 1 else near + load(plane, at - 2) * weights[0] + load(plane, at + 2) * weights[4]


@inlined
def _spread(
    accumulator: Accumulator, tile: int, tile_z: Ints, plane: Image, length: int, margin: int,
    source_z: float, way: int, taps: Image, along: int,
) -> None:  # fmt: skip
    voxels, depth, halves = accumulator.voxels, accumulator.depth, 2 if accumulator.fold else 1
    layer_stride, along_stride = (depth, TILE_SIDE * depth) if way == ACROSS_X else (TILE_SIDE * depth, depth)
    stride = length * halves
    for layer in range(TILE_SIDE):
        column, growth, first, second, third, fourth = layer_taps(taps, along, layer)
        rise, w0, w1, w2, w3 = splat(growth), splat(first), splat(second), splat(third), splat(fourth)
        for half in range(halves):
            for z in range(tile_z[tile, 0] & -LANES, tile_z[tile, 1], LANES):
                weights = _lagrange((splat(_f32(z + accumulator.fold - source_z)) + ramp(splat(1.0))) * rise, margin)
                at = column * stride + half * length + margin + z
                to = tile * TILE * depth + layer * layer_stride + half * (depth >> 1) + z
                p0, p1 = _climbed(plane, at, weights, margin), _climbed(plane, at + stride, weights, margin)
                p2 = _climbed(plane, at + 2 * stride, weights, margin)
                for n in range(TILE_SIDE):
                    p3, here = _climbed(plane, at + (n + 3) * stride, weights, margin), to + n * along_stride
                    prefetch(voxels, here + layer_stride)
                    store(voxels, here, load(voxels, here) + p0 * w0 + p1 * w1 + p2 * w2 + p3 * w3)
                    p0, p1, p2 = p1, p2, p3


@kernel
def merge_cones(
    accumulator: Accumulator, tile_z: Ints, blocks: Blocks, block: int, packed: PackedViews, runs: Runs,
    chosen: Ints, planes: Planes,
) -> None:  # fmt: skip
    """Add the `chosen` runs to a block, in order. `tile_z` [tile, (first, stop)] spans its field from the fold."""
    views, view_params, columns, pairs, curved, squared = packed
    (plane, length, margin), folded, power = planes, accumulator.fold > 0, 2 if squared else 1
    plane_size, most = TILE * length * (2 if folded else 1), np.max(runs.views[:, 1] - runs.views[:, 0])
    z_runs, found = np.empty((most, Z_RUNS_SIZE), np.int32), np.empty((most, CONE_WEIGHTS_SIZE), np.float32)
    x_mm, y_mm = np.empty((1, TILE), np.float32), np.empty((1, TILE), np.float32)
    taps, done = np.empty((RUNS_AT_ONCE, TAPS_SIZE), np.float32), 0
    while done < len(chosen):
        way, count = runs.ways[block, chosen[done]], 1
        while count < min(RUNS_AT_ONCE, len(chosen) - done) and runs.ways[block, chosen[done + count]] == way:
            count += 1
        first_slab = blocks.corners[block, 0 if way == ACROSS_X else 1]
        for slab in range(first_slab, first_slab + BLOCK_TILES):
            first_tile, stop_tile = tiles_along(blocks, block, way, slab)
            low, high = 2**30, 0
            for along in range(first_tile, stop_tile):
                tile = tile_in(blocks, way, slab, along)
                if tile >= 0:
                    low, high = min(low, tile_z[tile, 0] & -LANES), max(high, tile_z[tile, 1] + 2 * margin)
            for n in range(count if low < high else 0):
                source, (first, stop), is_wide = runs.sources[chosen[done + n]], runs.views[chosen[done + n]], False
                plane_first, needed = lay_plane(blocks, source, way, slab, first_tile, stop_tile, x_mm, y_mm)
                find_taps(source, way, slab, first_tile, plane_first, power, taps[n])
                for k in range(stop - first):
                    evens, at = z_runs[k, EVEN:], first + k
                    locate(x_mm, y_mm, 0, view_params, at, curved, squared, columns, SLACK_COLUMNS, evens, found[k])
                    is_wide |= _clip_runs(view_params, at, pairs, margin, low, high, z_runs[k], found[k])
                to, run = plane[n * plane_size :], views[first:stop]
                if is_wide and folded:  # each call has constants, and so becomes a loop of its own
                    _fill_plane(to, length, needed, low, high, run, pairs, z_runs, found, True, True)
                elif is_wide:
                    _fill_plane(to, length, needed, low, high, run, pairs, z_runs, found, True, False)
                elif folded:
                    _fill_plane(to, length, needed, low, high, run, pairs, z_runs, found, False, True)
                else:
                    _fill_plane(to, length, needed, low, high, run, pairs, z_runs, found, False, False)
            for along in range(first_tile, stop_tile):
                tile = tile_in(blocks, way, slab, along)
                for n in range(count if tile >= 0 else 0):
                    z, filled, place = runs.sources[chosen[done + n], 2], plane[n * plane_size :], along - first_tile
                    if margin == 1:
                        _spread(accumulator, tile, tile_z, filled, length, 1, z, way, taps[n], place)
                    else:
                        _spread(accumulator, tile, tile_z, filled, length, 2, z, way, taps[n], place)
        done += count
