"""Edge-preserving smoothing: the nearest volume with less total variation, which is rounded off for small steps.

Chambolle, "An algorithm for total variation minimization and applications", as a projected gradient on the dual.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image, VolumeGeometry
from recon_core.numerics.compiler import kernel
from recon_core.numerics.pool import parallel_ranges
from recon_core.numerics.vector import LANES, larger, load, root, splat, store

_f32 = np.float32


class _Flow(NamedTuple):
    """The dual variable: what each voxel passes to the next along an axis. Each starts with a layer of zeros."""

    along_z: Image
    along_y: Image
    along_x: Image
    shape: tuple[int, int, int]
    weights: tuple[float, float, float]


class TotalVariation:
    """For flat volumes in the order [y, z, x]. It goes on from its last result, so a few sweeps at a time do."""

    def __init__(self, grid: VolumeGeometry, support: NDArray[np.bool_], least: float) -> None:
        slices, rows, columns = grid.shape
        z, y, x = (min(grid.voxel_mm[1:]) / max(each, min(grid.voxel_mm[1:])) for each in grid.voxel_mm)
        along_z, along_y, along_x = (np.zeros((rows + 1) * slices * columns, _f32) for _ in range(3))
        self._flow = _Flow(along_z, along_y, along_x, grid.shape, (z if slices > 1 else 0.0, y, x))
        self._support, self._least = support.astype(_f32).reshape(-1), least

    def sweep(self, rough: Image, out: Image, weight: float, knee: float) -> None:
        """`out` holds what `apply` gave. Steps between voxels below `knee` cost their square."""
        flow = self._flow
        rate = 0.4 / sum(each**2 for each in flow.weights)
        keep = 1 / (1 + rate * knee / weight)
        parallel_ranges(lambda start, stop: _follow(flow, out, rate, keep, weight, start, stop), flow.shape[1], 1)
        self.apply(rough, out)

    def apply(self, rough: Image, out: Image) -> None:
        flow, least = self._flow, self._least if math.isfinite(self._least) else -3e38
        parallel_ranges(
            lambda start, stop: _pour(flow, rough, self._support, least, start, stop, out), flow.shape[1], 1
        )


@kernel
def _pour(flow: _Flow, rough: Image, support: Image, least: float, start: int, stop: int, out: Image) -> None:
    slices, _, columns = flow.shape
    layer, floor = slices * columns, splat(_f32(least))
    by_z, by_y, by_x = splat(_f32(flow.weights[0])), splat(_f32(flow.weights[1])), splat(_f32(flow.weights[2]))
    along_z, along_y, along_x = flow.along_z, flow.along_y, flow.along_x
    for y in range(start, stop):
        for z in range(slices):
            for x in range(0, columns, LANES):
                at = y * layer + z * columns + x
                own = at + layer
                value = load(rough, at) + by_x * (load(along_x, own) - load(along_x, own - 1))
                value = value + by_z * (load(along_z, own) - load(along_z, own - columns))
                value = value + by_y * (load(along_y, own) - load(along_y, at))
                store(out, at, larger(value, floor) * load(support, y * columns + x))


@kernel
def _follow(flow: _Flow, values: Image, rate: float, keep: float, most: float, start: int, stop: int) -> None:
    slices, rows, columns = flow.shape
    layer, kept, limit, one = slices * columns, splat(_f32(keep)), splat(_f32(1 / most)), splat(_f32(1))
    by_z, by_y = splat(_f32(rate * flow.weights[0])), splat(_f32(rate * flow.weights[1]))
    by_x = np.full(columns, rate * flow.weights[2], _f32)
    by_x[-1] = 0
    along_z, along_y, along_x = flow.along_z, flow.along_y, flow.along_x
    for y in range(start, stop):
        next_y = layer if y + 1 < rows else 0
        for z in range(slices):
            next_z = columns if z + 1 < slices else 0
            for x in range(0, columns, LANES):
                at = y * layer + z * columns + x
                own, value = at + layer, load(values, at)
                a = kept * (load(along_z, own) + by_z * (load(values, at + next_z) - value))
                b = kept * (load(along_y, own) + by_y * (load(values, at + next_y) - value))
                c = kept * (load(along_x, own) + load(by_x, x) * (load(values, at + 1) - value))
                i, j, k = a * limit, b * limit, c * limit
                scale = one / larger(root(i * i + j * j + k * k), one)
                store(along_z, own, a * scale)
                store(along_y, own, b * scale)
                store(along_x, own, c * scale)
