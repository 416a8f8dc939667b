"""A slice's pixels in square tiles, whose rays stay close together on the detector."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import ConeGeometry, Floats, Image, VolumeGeometry
from recon_core.projectors.kernels import locating
from recon_core.projectors.kernels.locating import TILE, TILE_SIDE, Tiles


def tiled(plane: NDArray[Any]) -> NDArray[Any]:
    """[y, x] as [tile, pixel in the tile], with zeros past the edges."""
    padded = np.pad(plane, [(0, -size % TILE_SIDE) for size in plane.shape])
    return padded.reshape(-1, TILE_SIDE, padded.shape[1] // TILE_SIDE, TILE_SIDE).swapaxes(1, 2).reshape(-1, TILE)


def tiled_positions_mm(grid: VolumeGeometry) -> Tiles:
    y_mm, x_mm = np.meshgrid(grid.axis_mm(1), grid.axis_mm(2), indexing="ij")
    return Tiles(tiled(x_mm).astype(np.float32), tiled(y_mm).astype(np.float32))


def view_params_of(cone: ConeGeometry, angle_rad: float) -> Floats:
    """The part of a view's parameters that does not concern its rows. It allows for a repeated column at each edge."""
    params = np.zeros(locating.PARAMS_SIZE)
    params[locating.COS] = math.cos(angle_rad) / cone.source_axis_mm
    params[locating.SIN] = math.sin(angle_rad) / cone.source_axis_mm
    params[locating.COLUMN_SCALE] = cone.source_detector_mm / cone.pixel_u_mm
    params[locating.COLUMN_AT_CENTER] = (cone.columns + 1) / 2 - cone.offset_u_mm / cone.pixel_u_mm
    return params


def aligned_zeros(count: int) -> Image:
    """Starts on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + count]


class FieldPixels:
    """The pixels of a slice within a radius, as whole tiles. A tile's other places repeat one that is inside."""

    def __init__(self, grid: VolumeGeometry, radius_mm: float) -> None:
        self._shape = grid.shape[1:]
        inside = tiled(grid.radii_mm <= radius_mm)
        used = inside.any(axis=1)

        def gathered(by_tile: NDArray[Any]) -> NDArray[Any]:
            stand_in = np.take_along_axis(by_tile, inside.argmax(axis=1)[:, None], axis=1)
            return np.where(inside, by_tile, stand_in)[used]

        self.positions = Tiles(*map(gathered, tiled_positions_mm(grid)))
        self.x_mm, self.y_mm = (each.ravel() for each in self.positions)
        self._flat_index = tiled(np.arange(math.prod(self._shape)).reshape(self._shape))[used][inside[used]]
        self._inside = np.flatnonzero(inside[used])
        self.used = np.flatnonzero(used)
        """Which of the slice's tiles these are."""
        self.tiles, self.count = len(self.positions.x_mm), self.x_mm.size
        self.radius_mm = float(np.hypot(self.x_mm, self.y_mm).max())

    def as_slice(self, values: Image) -> Image:
        out = np.zeros(self._shape, np.float32)
        out.ravel()[self._flat_index] = values[self._inside]
        return out
