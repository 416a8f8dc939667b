"""Where pixels and voxels are. docs/geometry.md fixes the frame."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.spec import Scanner

Image: TypeAlias = NDArray[np.float32]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int32]
Pixels: TypeAlias = NDArray[Any]
Region: TypeAlias = tuple[slice, slice, slice]
"""Ranges of z, y and x, each with a start and a stop inside the volume."""


TURN = 2 * math.pi
WIDEST_FAN_DEG = 80
_FAR_PIXELS = 1e9
"""A parallel beam is a cone from this far away. On 10,000 columns, no ray is then off by more than 0.013 pixel."""
Reader: TypeAlias = Callable[[Region], Image]
Outline: TypeAlias = tuple[tuple[float, float], ...]


def source_of(matrix: Floats) -> tuple[float, float, float]:
    """The point that a projection matrix maps to nothing."""
    x, y, z = np.linalg.solve(matrix[:, :3], -matrix[:, 3]).tolist()
    return x, y, z


def centers(count: int, step: float, middle: float = 0.0) -> Floats:
    return middle + (np.arange(count, dtype=np.float64) - (count - 1) / 2) * step


@dataclass(frozen=True)
class ConeGeometry:
    """The rays of one view, apart from its angle: a source and an upright detector."""

    source_axis_mm: float
    source_detector_mm: float
    columns: int
    rows: int
    pixel_u_mm: float
    pixel_v_mm: float
    offset_u_mm: float = 0.0
    offset_v_mm: float = 0.0
    curved: bool = False
    source_z_mm: float = 0.0
    parallel: bool = False
    row_slope: float = 0.0
    """Rows may follow a leaning orbit: pixel (u, v) then lies v + u times this above the source."""
    outline: Outline | None = None
    """If it was resampled from a detector that is not upright: that one's corners (u, height), counterclockwise."""

    @classmethod
    def of(cls, scanner: Scanner) -> Self:
        """In the gantry's own frame, so without the axis offset and the tilt."""
        detector = scanner.detector
        return cls(
            scanner.source_axis_mm or _FAR_PIXELS * detector.pixel_u_mm,
            scanner.source_detector_mm or _FAR_PIXELS * detector.pixel_u_mm,
            detector.columns,
            detector.rows,
            detector.pixel_u_mm,
            detector.pixel_v_mm,
            detector.assumed_offset_u_mm,
            detector.offset_v_mm,
            detector.shape == "curved",
            parallel=scanner.beam == "parallel",
        )

    @property
    def u_mm(self) -> Floats:
        return centers(self.columns, self.pixel_u_mm, self.offset_u_mm)

    @property
    def v_mm(self) -> Floats:
        return centers(self.rows, self.pixel_v_mm, self.offset_v_mm)

    @property
    def long_side(self) -> int:
        """The sign of u on the side where the detector reaches farther."""
        return -1 if self.offset_u_mm < 0 else 1

    @property
    def long_edge_mm(self) -> float:
        return self.columns * self.pixel_u_mm / 2 + abs(self.offset_u_mm)

    @property
    def short_edge_mm(self) -> float:
        """From u = 0 to the nearer edge; negative if the detector misses the axis."""
        return self.columns * self.pixel_u_mm / 2 - abs(self.offset_u_mm)

    @property
    def v_edges_mm(self) -> tuple[float, float]:
        half = self.rows * self.pixel_v_mm / 2
        return self.offset_v_mm - half, self.offset_v_mm + half

    @property
    def z_edges_mm(self) -> tuple[float, float]:
        """What it sees of the axis."""
        low, high = (self.source_z_mm + edge_mm * self.to_axis for edge_mm in self.v_edges_mm)
        return low, high

    @property
    def steepness(self) -> float:
        """The most that a ray climbs or falls for its length along the central ray."""
        return (max(map(abs, self.v_edges_mm)) + abs(self.row_slope) * self.long_edge_mm) / self.source_detector_mm

    @property
    def to_axis(self) -> float:
        """The factor that takes a length on the detector to the rotation axis."""
        return self.source_axis_mm / self.source_detector_mm

    @property
    def row_mm(self) -> float:
        """A row's height at the axis."""
        return self.pixel_v_mm * self.to_axis

    @property
    def height_mm(self) -> float:
        """The detector's, at the axis. A helix's pitch is its feed over this."""
        return self.rows * self.row_mm

    def fan_rad(self, u_mm: Floats | float) -> Floats:
        ratio = np.asarray(u_mm, np.float64) / self.source_detector_mm
        return ratio if self.curved else np.asarray(np.arctan(ratio))

    def u_at(self, fan_rad: Floats | float) -> Floats:
        return np.asarray(self.source_detector_mm * (fan_rad if self.curved else np.tan(fan_rad)), np.float64)

    def reach_mm(self, u_mm: float) -> float:
        """How far from the axis the ray to u passes."""
        return self.source_axis_mm * math.sin(float(self.fan_rad(u_mm)))


@dataclass(frozen=True)
class VolumeGeometry:
    """Voxel centers. Every tuple is (z, y, x). An open volume that grows toward -z has a negative step along z."""

    shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    first_mm: tuple[float, float, float]

    def axis_mm(self, axis: int) -> Floats:
        return self.first_mm[axis] + np.arange(self.shape[axis], dtype=np.float64) * self.voxel_mm[axis]

    @property
    def rising(self) -> "VolumeGeometry":
        """The same voxels, counted from low z to high."""
        step_mm, first_mm = self.voxel_mm[0], self.first_mm[0]
        first_mm += min(step_mm, 0) * max(self.shape[0] - 1, 0)
        return VolumeGeometry(self.shape, (abs(step_mm), *self.voxel_mm[1:]), (first_mm, *self.first_mm[1:]))

    def read_rising(self, read: Callable[[Region], Image], region: Region) -> Image:
        """A region of `rising`, from a reader of this grid."""
        z, y, x = region
        if self.voxel_mm[0] > 0:
            return read(region)
        return np.ascontiguousarray(read((slice(self.shape[0] - z.stop, self.shape[0] - z.start), y, x))[::-1])

    def part(self, slices: range) -> "VolumeGeometry":
        first_mm = self.first_mm[0] + slices.start * self.voxel_mm[0], *self.first_mm[1:]
        return VolumeGeometry((len(slices), *self.shape[1:]), self.voxel_mm, first_mm)

    def coarsened(self, level: int) -> "VolumeGeometry":
        """With voxels that each stand for a cube of 2 ** level of these."""
        (z, y, x), factor = self.shape, 2**level
        voxel_mm = np.array(self.voxel_mm)
        a, b, c = (factor * voxel_mm).tolist()
        d, e, f = ((factor - 1) / 2 * voxel_mm + self.first_mm).tolist()
        return VolumeGeometry((-(-z >> level), -(-y >> level), -(-x >> level)), (a, b, c), (d, e, f))

    @property
    def radii_mm(self) -> Floats:
        """Each column's distance from the rotation axis, as [y, x]."""
        return np.asarray(np.hypot(self.axis_mm(1)[:, None], self.axis_mm(2)), np.float64)

    @property
    def whole(self) -> Region:
        return slice(0, self.shape[0]), slice(0, self.shape[1]), slice(0, self.shape[2])


def shape_of(region: Region) -> tuple[int, int, int]:
    z, y, x = (part.stop - part.start for part in region)
    return z, y, x
