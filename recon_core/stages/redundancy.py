"""Weights that share a line between the two rays that measure it. The opposite of (t, fan) is at t + pi - 2 fan."""

import math
from dataclasses import replace

import numpy as np

from recon_core.contract.geometry import Cone, Floats, Image
from recon_core.stages.weights import rise


def parker(fan_rad: Floats, angle_rad: float, arc_rad: float) -> Floats:
    """For angles from 0 to `arc_rad`. Parker, "Optimal short scan convolution reconstruction for fan beam CT"."""
    spare_rad = (arc_rad - math.pi) / 2
    opening, closing = (2 * np.maximum(spare_rad + sign * fan_rad, 1e-9) for sign in (1, -1))
    return rise(angle_rad / opening) * rise((arc_rad - angle_rad) / closing)


def overlap_position(planned: Cone, cone: Cone) -> Floats:
    """For each column of `cone`: -1 at the planned detector's short edge, 0 at the axis, and 1 opposite that edge.

    It goes by the ray's distance from the axis, which opposite rays share on any orbit.
    """
    reach_mm = cone.source_axis_mm * np.sin(cone.fan_rad(cone.u_mm))
    return np.asarray(planned.long_side * reach_mm / planned.reach_mm(planned.short_edge_mm), np.float64)


def wang(position: Floats) -> Floats:
    """Of an overlap position. Wang, "X-ray micro-CT with a displaced detector array"."""
    return rise((position + 1) / 2)


def widened(values: Image, cone: Cone, side: int, columns: int) -> tuple[Image, Cone]:
    """With `columns` of zeros added on the side where u has the sign of `side`."""
    padded = np.pad(values, [(0, 0), (0, columns) if side > 0 else (columns, 0)])
    offset_mm = cone.offset_u_mm + side * columns * cone.pixel_u_mm / 2
    return padded, replace(cone, columns=cone.columns + columns, offset_u_mm=offset_mm)


def missing_columns(cone: Cone) -> int:
    """How many would make a displaced detector symmetric."""
    return math.ceil(2 * abs(cone.offset_u_mm) / cone.pixel_u_mm)
