"""Which voxels every view sees, and which detector rows they reach. All back ends share it."""

import copy
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import ConeGeometry, Pixels, Region, VolumeGeometry, shape_of

_SPARE_ROWS = 4
_SLACK_VOXELS = 1e-6  # so that rounding does not decide about a voxel exactly on the field's edge


class FieldOfView:
    """At first, what `cone` sees from every side within `radius_mm` of the axis."""

    def __init__(self, grid: VolumeGeometry, cone: ConeGeometry, radius_mm: float) -> None:
        self.grid, self.cone, self.radius_mm = grid, cone, radius_mm
        radii_mm = grid.radii_mm
        self.z_range = np.zeros((*radii_mm.shape, 2), np.int32)
        """[y, x, (first, stop)]: the slices of each voxel column that lie in the field."""
        self.z_range[..., 1] = np.where(radii_mm <= radius_mm, grid.shape[0], 0)
        for side in (-1, 1):
            self._keep_slices_seen(cone, cone.source_axis_mm + side * radii_mm)

    @property
    def voxels(self) -> int:
        return int(np.maximum(self.z_range[..., 1] - self.z_range[..., 0], 0).sum())

    def z_range_in(self, region: Region) -> NDArray[np.int32]:
        """Counted from the region's corner."""
        return np.asarray(self.z_range[region[1:]] - region[0].start, np.int32)

    def part(self, region: Region) -> "FieldOfView":
        """As a field of its own, with a grid that is the region."""
        part, grid = copy.copy(self), self.grid
        z, y, x = (grid.first_mm[n] + region[n].start * grid.voxel_mm[n] for n in range(3))
        part.grid = replace(grid, shape=shape_of(region), first_mm=(z, y, x))
        part.z_range = np.clip(self.z_range_in(region), 0, part.grid.shape[0])
        return part

    def narrow(self, cone: ConeGeometry, angle_rad: float, *, both_edges: bool = True) -> None:
        """Take out what this view misses. A displaced detector's short edge does not count."""
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        y_mm, x_mm = self.grid.axis_mm(1).astype(np.float32)[:, None], self.grid.axis_mm(2).astype(np.float32)
        depth_mm = cone.source_axis_mm - x_mm * cos - y_mm * sin
        side_mm = cone.long_side * (y_mm * cos - x_mm * sin)
        fan_rad = np.arctan2(side_mm, depth_mm)
        missed = (depth_mm <= 0) | (fan_rad > cone.fan_rad(cone.long_edge_mm))
        if both_edges:
            missed |= fan_rad < -cone.fan_rad(cone.short_edge_mm)
        self.z_range[missed, 1] = 0
        self._keep_slices_seen(cone, np.hypot(depth_mm, side_mm) if cone.curved else depth_mm)

    def _keep_slices_seen(self, cone: ConeGeometry, distance_mm: Pixels) -> None:
        # A fan beam's one row stands for a slab as thick as it is at the axis.
        shrink = cone.to_axis if self.cone.rows == 1 else distance_mm.astype(np.float64) / cone.source_detector_mm
        low, high = (
            np.clip((cone.source_z_mm + v_mm * shrink - self.grid.first_mm[0]) / self.grid.voxel_mm[0], -1, 2**30)
            for v_mm in cone.v_edges_mm
        )
        self.z_range[..., 0] = np.maximum(self.z_range[..., 0], np.ceil(low - _SLACK_VOXELS))
        self.z_range[..., 1] = np.minimum(self.z_range[..., 1], np.floor(high + _SLACK_VOXELS) + 1)


def unused_rows(cone: ConeGeometry, grid: VolumeGeometry, radius_mm: float) -> tuple[int, int]:
    """How many at the bottom, and at the top, for voxels within `radius_mm` of the axis."""
    nearest, farthest = cone.source_axis_mm - radius_mm, cone.source_axis_mm + radius_mm
    if nearest <= 0:
        return 0, 0
    # On a curved detector the Hilbert filter's lines climb from the edges toward the middle.
    climb = math.cos(float(cone.fan_rad(cone.long_edge_mm))) if cone.curved else 1
    zooms = climb * cone.source_detector_mm / farthest, cone.source_detector_mm / (climb * nearest)
    ends_mm = grid.first_mm[0], grid.first_mm[0] + (grid.shape[0] - 1) * grid.voxel_mm[0]
    heights_mm = [(z_mm - cone.source_z_mm) * zoom for z_mm in ends_mm for zoom in zooms]
    low_mm, high_mm = cone.v_edges_mm
    below, above = (
        max(math.floor(gap_mm / cone.pixel_v_mm + 0.01) - _SPARE_ROWS, 0)
        for gap_mm in (min(heights_mm) - low_mm, high_mm - max(heights_mm))
    )
    return (below, above) if below + above <= cone.rows - 2 else (0, 0)
