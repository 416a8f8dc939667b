"""A flat detector anywhere in space, and the upright one that sees the same rays."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from recon_core.contract.geometry import WIDEST_FAN_DEG, ConeGeometry, Floats, Image, source_of
from recon_core.numerics.interpolation import warped

_SAME_PIXELS = 0.05
_MOST_GROWTH = 16
"""Of the count of pixels, by resampling."""
_LEAST_COSINE = math.cos(math.radians(WIDEST_FAN_DEG))


@dataclass(frozen=True)
class Placement:
    """Directions are (e_w, e_u, e_v) of the source's own angle."""

    radius_mm: float
    angle_rad: float
    z_mm: float
    to_pixels: Floats
    """Takes a ray's direction to a positive multiple of (column, row, 1)."""
    shape: tuple[int, int]

    @classmethod
    def of_matrix(cls, matrix: Floats, shape: tuple[int, int]) -> Self:
        x_mm, y_mm, z_mm = source_of(matrix)
        to_pixels = matrix[:, :3] / np.abs(matrix[2, :3]).max() @ _about_z(angle_rad := math.atan2(y_mm, x_mm))
        is_inward = np.linalg.solve(to_pixels, [(shape[1] - 1) / 2, (shape[0] - 1) / 2, 1])[0] < 0
        return cls(math.hypot(x_mm, y_mm), angle_rad, z_mm, to_pixels if is_inward else -to_pixels, shape)

    @classmethod
    def of_gantry(cls, cone: ConeGeometry, axis_offset_mm: float, tilt_deg: float, roll_deg: float) -> Self:
        """At the gantry's angle 0."""
        (cos, sin), (roll_cos, roll_sin) = ((math.cos(a), math.sin(a)) for a in map(math.radians, (tilt_deg, roll_deg)))
        x_mm, y_mm = cone.source_axis_mm * cos, -axis_offset_mm
        to_gantry = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]]) @ _about_z(math.atan2(y_mm, x_mm))
        distance_mm = cone.source_detector_mm
        to_center_mm = [[cone.offset_u_mm, distance_mm, 0], [cone.offset_v_mm, 0, distance_mm], [-1, 0, 0]]
        to_pixels = np.array(
            [
                [roll_cos / cone.pixel_u_mm, roll_sin / cone.pixel_u_mm, (cone.columns - 1) / 2],
                [-roll_sin / cone.pixel_v_mm, roll_cos / cone.pixel_v_mm, (cone.rows - 1) / 2],
                [0, 0, 1],
            ]
        )
        z_mm, shape = cone.source_z_mm + cone.source_axis_mm * sin, (cone.rows, cone.columns)
        return cls(math.hypot(x_mm, y_mm), math.atan2(y_mm, x_mm), z_mm, to_pixels @ to_center_mm @ to_gantry, shape)

    @cached_property
    def corners(self) -> Floats:
        """[direction, corner]: the rays to the detector's corners, in turn. The first two end its lowest row."""
        right, top = self.shape[1] - 0.5, self.shape[0] - 0.5
        pixels = np.array([[-0.5, right, right, -0.5], [-0.5, -0.5, top, top], [1, 1, 1, 1]])
        return np.asarray(np.linalg.solve(self.to_pixels, pixels), np.float64)

    @property
    def faces_the_axis(self) -> bool:
        return bool((-self.corners[0] > _LEAST_COSINE * np.linalg.norm(self.corners, axis=0)).all())

    @property
    def elevation_rad(self) -> float:
        inward, sideways, up = self.corners.mean(axis=1)
        return math.atan2(up, math.hypot(inward, sideways))

    @property
    def own_row_slope(self) -> float:
        """Of its middle row, as an upright detector sees it; 0 if that is too steep to be meant."""
        left, right = (self.corners[:, ends].sum(axis=1) for ends in ([0, 3], [1, 2]))
        run, rise = right[1:] / -right[0] - left[1:] / -left[0]
        return float(rise / run) if abs(rise) < 2 * abs(run) else 0.0

    def upright(self, like: ConeGeometry, *, in_steps: bool) -> ConeGeometry | None:
        """The detector with the pixels, distance and slope of `like` that covers this one. None if it would be huge.

        With `in_steps` it has that one's size, or a few steps more, so that neighboring views are of one size.
        """
        inward, sideways, up = self.corners
        u_mm = like.u_at(np.arctan2(sideways, -inward))
        heights_mm = up * like.source_detector_mm / (np.hypot(inward, sideways) if like.curved else -inward)
        v_mm = heights_mm - like.row_slope * u_mm
        columns, offset_u_mm, fills_u = _lattice(u_mm, like.columns, like.pixel_u_mm, like.offset_u_mm, in_steps)
        rows, offset_v_mm, fills_v = _lattice(v_mm, like.rows, like.pixel_v_mm, like.offset_v_mm, in_steps)
        outline = list(zip(u_mm.tolist(), heights_mm.tolist(), strict=True))
        is_counterclockwise = (u_mm[2] - u_mm[0]) * (v_mm[3] - v_mm[1]) > (u_mm[3] - u_mm[1]) * (v_mm[2] - v_mm[0])
        is_plain = (fills_u and fills_v) or like.curved or like.rows == 1
        cone = replace(
            like,
            source_axis_mm=self.radius_mm,
            source_z_mm=self.z_mm,
            columns=max(columns, 4),
            rows=1 if like.rows == 1 else max(rows, 2),
            offset_u_mm=offset_u_mm,
            offset_v_mm=offset_v_mm,
            outline=None if is_plain else tuple(outline if is_counterclockwise else reversed(outline)),
        )
        return cone if cone.rows * cone.columns <= _MOST_GROWTH * (like.rows + 8) * (like.columns + 8) else None

    def resampled(self, values: Image, cone: ConeGeometry) -> Image:
        """Past this detector's edges, they are repeated."""
        distance_mm, fan_rad = cone.source_detector_mm, cone.fan_rad(cone.u_mm)
        level_mm = distance_mm / (1 if cone.curved else np.cos(fan_rad))
        rays = [-level_mm * np.cos(fan_rad), level_mm * np.sin(fan_rad), cone.v_mm[0] + cone.row_slope * cone.u_mm]
        return warped(values, self.to_pixels @ rays, self.to_pixels[:, 2] * cone.pixel_v_mm, cone.rows)


def _about_z(angle_rad: float) -> Floats:
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _lattice(at_mm: Floats, usual: int, pixel_mm: float, offset_mm: float, in_steps: bool) -> tuple[int, float, bool]:
    """The count and the middle of pixels that cover these corners, and whether the corners are those pixels' own."""
    count, middle_mm = math.ceil(np.ptp(at_mm) / pixel_mm - 2 * _SAME_PIXELS), float(at_mm.min() + at_mm.max()) / 2
    if in_steps:
        step = 2 * max(usual // 64, 4)
        count = usual + step * max(math.ceil((count - usual) / step), 0)
    fills = np.abs(np.abs(at_mm - middle_mm) / pixel_mm - count / 2).max() < _SAME_PIXELS
    return count, offset_mm if abs(middle_mm - offset_mm) < 1e-3 * pixel_mm else middle_mm, bool(fills)
