"""Fan-beam backprojection of neighboring planes. They share their views, so planes are the vector lanes."""

import numpy as np

from recon_core.contract.geometry import Image
from recon_core.numerics.compiler import kernel
from recon_core.projectors.kernels.locating import LEFT, RIGHT, TILE, WEIGHTS_SIZE, Tiles, locate
from recon_core.projectors.kernels.packed_views import PackedViews
from recon_core.projectors.kernels.vector import LANES, load, splat, store

PLANES = 2 * LANES
"""Reconstructed together."""


@kernel
def backproject_planes(pixels: Image, positions: Tiles, first_tile: int, stop_tile: int, packed: PackedViews) -> None:
    """`pixels` is [tile, pixel, plane], and each view [column, plane], both flattened."""
    (x_mm, y_mm), (values, view_params, columns, _, curved, _) = positions, packed
    views = values.reshape(-1)
    column_index, weights = np.empty(TILE, np.int32), np.empty(WEIGHTS_SIZE, np.float32)
    for tile in range(first_tile, stop_tile):
        for index in range(len(view_params)):
            locate(x_mm, y_mm, tile, view_params, index, curved, True, columns, column_index, weights)
            for n in range(TILE):
                left, right = splat(weights[LEFT + n]), splat(weights[RIGHT + n])
                source, target = (index * columns + column_index[n]) * PLANES, (tile * TILE + n) * PLANES
                for lane in range(0, PLANES, LANES):
                    total = load(pixels, target + lane) + load(views, source + lane) * left
                    store(pixels, target + lane, total + load(views, source + PLANES + lane) * right)
