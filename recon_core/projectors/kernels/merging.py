"""Merges neighboring views on sparse planes: what the kernels for cones, tilted planes and wedges share.

Over a few voxels of depth, a run of neighboring views differs little from one view at their mean source S. So the run
is backprojected onto the middle plane of each row of tiles only, and that plane is spread through its tiles along the
rays from S, once for the whole run. With a across the plane and b along it, a voxel reads the plane at
b' = S_b + (b - S_b) t, where t = (a_plane - S_a) / (a - S_a), by cubic interpolation. Positions here count voxels.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Floats, Image
from recon_core.numerics.compiler import inlined, kernel
from recon_core.numerics.vector import load, splat, store
from recon_core.projectors.kernels.locating import TILE, TILE_SIDE

BLOCK_TILES = 6
"""The side of a block, whose planes then have at most TILE columns."""
SKIPPED, ACROSS_X, ACROSS_Y, DIRECT = range(4)
"""How a block takes a run."""
SLACK_COLUMNS = 4.0
"""A plane reaches this far past the field of view, and there reads the detector's edge."""
_MIDDLE = (TILE_SIDE - 1) / 2
_MOST_SHEAR = 1.4
_MOST_ZOOM = 0.025  # a tile's columns share their cubic weights, which is then right to 0.09 voxel
_SHARPNESS = -0.75  # Keys' a. Below -0.5 it gives back what interpolating twice takes from the finest detail
_Ints = NDArray[np.int32]
_f32 = np.float32


class Blocks(NamedTuple):
    tile_at: _Ints
    """[row of tiles, column of tiles]: where each is stored, or -1 outside the field of view."""
    corners: _Ints
    """[block, (x, y)] of its first tile."""
    first_mm: Floats
    voxel_mm: Floats
    """Both (x, y, z)."""


class Runs(NamedTuple):
    views: _Ints
    """[run, (first, stop)]."""
    sources: Floats
    """[run, (x, y, z)]."""
    ways: NDArray[np.int8]
    """[block, run]."""


class Bounds(NamedTuple):
    shift_mm: float
    """The farthest that merging may move what a view adds."""
    depth_mm: float
    """The longest that a ray may be from a plane to a voxel."""
    nearest_mm: float
    """The nearest that the source may be."""
    radius_mm: float
    """Of the field of view."""


@kernel
def choose_ways(blocks: Blocks, source_mm: Floats, spread_mm: float, bounds: Bounds, ways: NDArray[np.int8]) -> None:
    """For a run whose sources lie within `spread_mm` of their mean. DIRECT where merging would break a bound.

    A view's error is a sideways shift: the ray's length from the plane, times the angle between the two sources.
    """
    side = BLOCK_TILES * TILE_SIDE
    for block in range(len(ways)):
        low_x = blocks.first_mm[0] + blocks.corners[block, 0] * TILE_SIDE * blocks.voxel_mm[0] - source_mm[0]
        low_y = blocks.first_mm[1] + blocks.corners[block, 1] * TILE_SIDE * blocks.voxel_mm[1] - source_mm[1]
        width_mm, height_mm = side * blocks.voxel_mm[0], side * blocks.voxel_mm[1]
        by_x = abs(low_x + width_mm / 2) / blocks.voxel_mm[0] >= abs(low_y + height_mm / 2) / blocks.voxel_mm[1]
        a_mm, b_mm = (blocks.voxel_mm[0], blocks.voxel_mm[1]) if by_x else (blocks.voxel_mm[1], blocks.voxel_mm[0])
        holds = True
        for corner in range(4):
            x_mm, y_mm = low_x + (corner & 1) * width_mm, low_y + (corner >> 1) * height_mm
            across, along = (abs(x_mm) / a_mm, abs(y_mm) / b_mm) if by_x else (abs(y_mm) / a_mm, abs(x_mm) / b_mm)
            distance_mm = np.hypot(x_mm, y_mm)
            depth_mm = _MIDDLE * distance_mm / across
            distance_mm = max(distance_mm, np.hypot(source_mm[0], source_mm[1]) - bounds.radius_mm)
            holds &= along <= _MOST_SHEAR * across and _MOST_ZOOM * across >= _MIDDLE and depth_mm <= bounds.depth_mm
            holds &= depth_mm * spread_mm <= bounds.shift_mm * distance_mm and distance_mm >= bounds.nearest_mm
        ways[block] = (ACROSS_X if by_x else ACROSS_Y) if holds else DIRECT


@inlined
def tile_in(blocks: Blocks, way: int, slab: int, along: int) -> Any:
    """By its row of tiles across the way, and its place along that. -1 if there is none."""
    row, column = (along, slab) if way == ACROSS_X else (slab, along)
    return blocks.tile_at[row, column] if row < blocks.tile_at.shape[0] and column < blocks.tile_at.shape[1] else -1


@inlined
def tiles_along(blocks: Blocks, block: int, way: int, slab: int) -> tuple[int, int]:
    """The half-open range of the block's tiles in that row of tiles that lie in the field."""
    first, stop, start = 2**30, 0, blocks.corners[block, 1 if way == ACROSS_X else 0]
    for along in range(start, start + BLOCK_TILES):
        if tile_in(blocks, way, slab, along) >= 0:
            first, stop = min(first, along), along + 1
    return first, stop


@inlined
def _zoom(source: Floats, way: int, slab: int, layer: int) -> Any:
    middle = slab * TILE_SIDE + _MIDDLE - source[0 if way == ACROSS_X else 1]
    return middle / (middle + layer - _MIDDLE)


@inlined
def lay_plane(
    blocks: Blocks, source: Floats, way: int, slab: int, first_tile: int, stop_tile: int, x_mm: Image, y_mm: Image
) -> tuple[int, int]:
    """Gives the plane's columns their positions [0, column]. Returns the first one's b, and how many are needed."""
    a, b = (0, 1) if way == ACROSS_X else (1, 0)
    low, high = np.inf, -np.inf
    for layer in (0, TILE_SIDE - 1):
        zoom = _zoom(source, way, slab, layer)
        low = min(low, source[b] + (first_tile * TILE_SIDE + _MIDDLE - source[b]) * zoom)
        high = max(high, source[b] + (stop_tile * TILE_SIDE - 1 - _MIDDLE - source[b]) * zoom)
    first = int(np.floor(low - _MIDDLE - 1e-6)) - 1
    across_mm, along_mm = (x_mm, y_mm) if way == ACROSS_X else (y_mm, x_mm)
    for n in range(TILE):
        across_mm[0, n] = blocks.first_mm[a] + (slab * TILE_SIDE + _MIDDLE) * blocks.voxel_mm[a]
        along_mm[0, n] = blocks.first_mm[b] + (first + n) * blocks.voxel_mm[b]
    return first, min(int(np.floor(high + _MIDDLE + 1e-6)) + 3 - first, TILE)


@inlined
def _keys(distance: Any) -> tuple[Any, Any]:
    """The weights of the samples that far, and one farther, from a point."""
    rest = 1 - distance
    return (
        (_SHARPNESS + 2) * distance - (_SHARPNESS + 3)
    ) * distance * distance + 1, _SHARPNESS * distance * rest * rest


@inlined
def layer_taps(source: Floats, way: int, slab: int, along: int, layer: int, plane_first: int, power: int) -> Any:
    """For one layer of a tile: the first plane column that it reads, its zoom t, and four weights, times t^power."""
    zoom, source_b = _zoom(source, way, slab, layer), source[1 if way == ACROSS_X else 0]
    at = source_b + (along * TILE_SIDE + _MIDDLE - source_b) * zoom - _MIDDLE - plane_first
    column = min(max(int(np.floor(at)), 1), TILE - TILE_SIDE - 2)
    (second, first), (third, fourth) = _keys(at - column), _keys(1 - (at - column))
    gain = zoom * zoom if power == 2 else zoom if power == 1 else 1.0
    return (
        column - 1,
        zoom,
        splat(_f32(first * gain)),
        splat(_f32(second * gain)),
        splat(_f32(third * gain)),
        splat(_f32(fourth * gain)),
    )


@inlined
def spread_level(
    totals: Image, start: int, column_stride: int, plane: Image, plane_start: int, plane_stride: int,
    source: Floats, way: int, slab: int, along: int, plane_first: int, power: int,
) -> None:  # fmt: skip
    """Spread one vector of a plane through a tile, for rays that stay in their lane."""
    layer_stride, along_stride = (1, TILE_SIDE) if way == ACROSS_X else (TILE_SIDE, 1)
    for layer in range(TILE_SIDE):
        column, _, w0, w1, w2, w3 = layer_taps(source, way, slab, along, layer, plane_first, power)
        at, to = plane_start + column * plane_stride, start + layer * layer_stride * column_stride
        p0, p1, p2 = load(plane, at), load(plane, at + plane_stride), load(plane, at + 2 * plane_stride)
        for n in range(TILE_SIDE):
            p3, here = load(plane, at + (n + 3) * plane_stride), to + n * along_stride * column_stride
            store(totals, here, load(totals, here) + p0 * w0 + p1 * w1 + p2 * w2 + p3 * w3)
            p0, p1, p2 = p1, p2, p3
