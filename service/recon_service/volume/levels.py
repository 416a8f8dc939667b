"""One level of a volume, read from another."""

from functools import partial

import numpy as np

from recon_core.contract.geometry import Image, Reader, Region, VolumeGeometry, shape_of
from recon_core.numerics.pyramid import halve

_VOXELS_PER_READ = 2**24


def on_level(read: Reader, own: int, wanted: int, grid: VolumeGeometry) -> Reader:
    """`read` is of the level `own`, and `grid` of level 0. Coarser voxels are means, and finer ones repeat."""
    if wanted > own:
        return partial(_reduced, read, wanted - own, grid.coarsened(own).shape)
    return partial(_enlarged, read, own - wanted) if wanted < own else read


def _reduced(read: Reader, times: int, shape: tuple[int, int, int], region: Region) -> Image:
    out = np.empty(shape_of(region), np.float32)
    rows = max(_VOXELS_PER_READ // (out[:, :1].size << 3 * times), 1)
    for top in range(0, out.shape[1], rows):
        strip = region[0], slice(region[1].start + top, min(region[1].start + top + rows, region[1].stop)), region[2]
        z, y, x = (
            slice(part.start << times, min(part.stop << times, size)) for part, size in zip(strip, shape, strict=True)
        )
        values = read((z, y, x))
        for _ in range(times):
            values = halve(values)
        out[:, top : top + rows] = values
    return out


def _enlarged(read: Reader, times: int, region: Region) -> Image:
    z, y, x = coarse = [slice(part.start >> times, -(-part.stop >> times)) for part in region]
    values = read((z, y, x))
    for axis, (part, source) in enumerate(zip(region, coarse, strict=True)):
        values = values.take((np.arange(part.start, part.stop) >> times) - source.start, axis)
    return values
