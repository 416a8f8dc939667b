"""A forward projector and its adjoint.

The factorization is that of Lacroute and Levoy, "Fast volume rendering using a shear-warp factorization of the viewing
transformation", and the weights those of De Man and Basu, "Distance-driven projection and backprojection in three
dimensions".
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, product

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Floats, Image, Ints, VolumeGeometry
from recon_core.numerics.pool import parallel_map, parallel_ranges, thread_count
from recon_core.numerics.vector import LANES
from recon_core.projectors.kernels import layers as kernels
from recon_core.projectors.virtual_detector import VirtualDetector

WHOLE_VOXELS = 16
"""A grid's width and height must be multiples of this."""
_TOGETHER = 16  # views that share one reading of the volume, and whose strips fit in the cache


def blank(grid: VolumeGeometry) -> Image:
    """Flat, on a cache line's boundary, and a vector longer than the volume."""
    size = math.prod(grid.shape) + WHOLE_VOXELS
    spare = np.zeros(size + WHOLE_VOXELS, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:size]


def as_volume(flat: Image, grid: VolumeGeometry) -> Image:
    """[z, y, x], with the same memory. That is in the order [y, z, x]."""
    slices, rows, columns = grid.shape
    return flat[: slices * rows * columns].reshape(rows, slices, columns).transpose(1, 0, 2)


class Layers:
    """A volume, held as layers of equal y in `flat`, and again as layers of equal x."""

    def __init__(self, grid: VolumeGeometry, support: NDArray[np.bool_]) -> None:
        """Columns of voxels outside `support` [y, x] must be 0 to project, and mean nothing after `gather`."""
        self.grid, self.flat, self._turned = grid, blank(grid), blank(grid)
        self._spans = _spans(support), _spans(support.T)

    @property
    def volume(self) -> Image:
        return as_volume(self.flat, self.grid)

    def spread(self) -> None:
        """Call it after a change to the volume, before `project`."""
        slices, rows, columns = self.grid.shape
        shape = rows, slices, columns
        parallel_ranges(lambda start, stop: kernels.turn(self.flat, shape, start, stop, self._turned, False), slices, 1)

    def clear(self) -> None:
        parallel_map(lambda each: each.fill(0), [self.flat, self._turned])

    def gather(self) -> None:
        """Call it once, after the last `add_adjoint`."""
        slices, rows, columns = self.grid.shape
        shape = columns, slices, rows
        parallel_ranges(lambda start, stop: kernels.turn(self._turned, shape, start, stop, self.flat, True), slices, 1)

    def project(self, detectors: Sequence[VirtualDetector]) -> list[Image]:
        return [image for group in _groups(detectors) for image in self._project(detectors[group])]

    def add_adjoint(self, detectors: Sequence[VirtualDetector], images: Sequence[Image]) -> None:
        for group in _groups(detectors):
            self._add_adjoint(detectors[group], images[group])

    def _project(self, detectors: Sequence[VirtualDetector]) -> list[Image]:
        (stack, maps, columns), out = self._arguments(detectors), _blank_images(detectors)
        strips = out.shape[2] // kernels.STRIP
        size = -(-len(out) // -(-thread_count() // strips))
        parts = [slice(first, first + size) for first in range(0, len(out), size)]
        parallel_map(
            lambda task: kernels.project(stack, maps[task[0]], columns[task[0]], task[1], out[task[0]]),
            list(product(parts, range(strips))),
        )
        return [image[: each.shape[0], : each.shape[1]] for image, each in zip(out, detectors, strict=True)]

    def _add_adjoint(self, detectors: Sequence[VirtualDetector], images: Sequence[Image]) -> None:
        (stack, maps, columns), packed = self._arguments(detectors), _blank_images(detectors)
        for place, image in zip(packed, images, strict=True):
            place[: image.shape[0], : image.shape[1]] = image
        parallel_ranges(
            lambda start, stop: kernels.add_adjoint(stack, maps, columns, start, stop, packed), len(stack.spans), 3
        )

    def _arguments(self, detectors: Sequence[VirtualDetector]) -> tuple[kernels.Stack, Floats, Ints]:
        grid, faces_x = self.grid, detectors[0].faces_x
        across, along = (2, 1) if faces_x else (1, 2)
        lengths_mm = np.array(
            [(*each.source_mm, each.cone.source_z_mm, *each.edge_mm, *each.pitch_mm) for each in detectors]
        )
        distance_mm, source_mm, edge_mm, pitch_mm = np.split(lengths_mm.T[..., None], [1, 3, 5])
        share, maps = grid.axis_mm(across) / distance_mm[0], np.empty((len(detectors), grid.shape[across], 4))
        for at, axis, n in ((0, 0, 1), (2, along, 0)):
            shadow_mm = edge_mm[n] * (1 - share) + source_mm[n] * share
            maps[..., at] = (shadow_mm - grid.first_mm[axis]) / grid.voxel_mm[axis] + 0.5
            maps[..., at + 1] = pitch_mm[n] * np.maximum(1 - share, 1e-3) / grid.voxel_mm[axis]
        if detectors[0].cone.rows == 1:  # a fan has no height
            maps[..., :2] = 0, grid.shape[0]
        values = self._turned if faces_x else self.flat
        stack = kernels.Stack(
            values, grid.shape[0], grid.shape[along], self._spans[faces_x], float(grid.voxel_mm[across])
        )
        return stack, maps, np.array([each.shape[0] for each in detectors], np.int32)


def _groups(detectors: Sequence[VirtualDetector]) -> Iterator[slice]:
    for _, run in groupby(range(len(detectors)), lambda n: detectors[n].faces_x):
        numbers = list(run)
        for first in numbers[::_TOGETHER]:
            yield slice(first, min(first + _TOGETHER, numbers[-1] + 1))


def _blank_images(detectors: Sequence[VirtualDetector]) -> Image:
    columns, rows = (max(each.shape[axis] for each in detectors) for axis in range(2))
    return np.zeros((len(detectors), columns, rows + -rows % kernels.STRIP), np.float32)


def _spans(support: NDArray[np.bool_]) -> Ints:
    blocks = np.asarray(support.reshape(len(support), -1, LANES).any(axis=2))
    ends = np.stack([blocks.argmax(axis=1), blocks.shape[1] - blocks[:, ::-1].argmax(axis=1)], axis=1)
    return np.asarray(LANES * ends * blocks.max(axis=1, keepdims=True), np.int32)
