"""A view's rays, sampled on the plane x = 0 or y = 0, whichever faces the source more."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from recon_core.contract.geometry import ConeGeometry, Floats, Image
from recon_core.numerics.interpolation import warped
from recon_core.numerics.transposing import transposed
from recon_core.plan import Detail
from recon_core.projectors.field_of_view import heights_seen_mm

_TAPER_PIXELS = 8


@dataclass(frozen=True)
class VirtualDetector:
    """Its images are [column, row]. Columns run along p, which is the other of x and y, and rows along z.

    They hold line integrals over `slant`, which is to say sums over a volume's layers times a layer's thickness.
    """

    cone: ConeGeometry
    angle_rad: float
    shape: tuple[int, int] = (0, 0)
    edge_mm: tuple[float, float] = (0, 0)
    """The lowest p and z."""
    pitch_mm: tuple[float, float] = (1, 1)

    @classmethod
    def covering(
        cls, cone: ConeGeometry, angle_rad: float, detail: Detail, radius_mm: float, z_mm: tuple[float, float]
    ) -> Self:
        """For the measured rays through a cylinder about the axis. Rows line up with its lower end."""
        bare = cls(cone, angle_rad)
        widest_rad = math.asin(min((radius_mm + 2 * detail.across_mm) / cone.source_axis_mm, 0.65))
        ends_mm = cone.offset_u_mm + np.array([-0.5, 0.5]) * cone.columns * cone.pixel_u_mm
        low_mm, high_mm = sorted(bare._p_at(cone.fan_rad(ends_mm).clip(-widest_rad, widest_rad)).tolist())
        pitch_mm = detail.across_mm * cone.source_axis_mm / abs(bare.source_mm[0])
        columns = max(math.ceil((high_mm - low_mm) / pitch_mm), 4)
        one_row = cls(cone, angle_rad, (columns, 1), (low_mm, z_mm[0]), (pitch_mm, detail.along_mm))
        if cone.rows == 1:
            return one_row
        shadow_mm = [(z - cone.source_z_mm * share) / (1 - share) for z in z_mm for share in bare.shares(radius_mm)]
        below_mm, above_mm = one_row._heights_mm
        low_mm, high_mm = max(min(shadow_mm), below_mm.min()), min(max(shadow_mm), above_mm.max())
        first, stop = (round((each - z_mm[0]) / detail.along_mm) for each in (min(low_mm, max(shadow_mm)), high_mm))
        edge_mm = one_row.edge_mm[0], z_mm[0] + first * detail.along_mm
        return replace(one_row, shape=(columns, max(stop - first, 1)), edge_mm=edge_mm)

    @cached_property
    def faces_x(self) -> bool:
        return abs(math.cos(self.angle_rad)) >= abs(math.sin(self.angle_rad))

    @cached_property
    def source_mm(self) -> tuple[float, float]:
        """Across the plane, and along p."""
        x_mm, y_mm = (self.cone.source_axis_mm * f(self.angle_rad) for f in (math.cos, math.sin))
        return (x_mm, y_mm) if self.faces_x else (y_mm, x_mm)

    def shares(self, radius_mm: float) -> tuple[float, float]:
        """How much of the way to the source the outermost layers of a cylinder lie."""
        share = radius_mm / abs(self.source_mm[0])
        return -share, share

    def z_reached_mm(self, radius_mm: float) -> tuple[float, float]:
        """The lowest and highest that its rays come within a cylinder."""
        cone, ends_mm = self.cone, (self.edge_mm[1], self.edge_mm[1] + self.shape[1] * self.pitch_mm[1])
        own = [z * (1 - share) + cone.source_z_mm * share for z in ends_mm for share in self.shares(radius_mm)]
        spare_mm, (low_mm, high_mm) = abs(cone.row_slope) * cone.long_edge_mm, cone.v_edges_mm
        real = [
            cone.source_z_mm + v_mm * (cone.source_axis_mm + side * radius_mm) / cone.source_detector_mm
            for v_mm in (low_mm - spare_mm, high_mm + spare_mm)
            for side in (-1, 1)
        ]
        return max(min(own), min(real)), min(max(own), max(real))

    @property
    def slant(self) -> Image:
        """A ray's length for each mm across the layers."""
        across_mm, along_mm = self.source_mm
        run = (1 + ((self._centers_mm(0) - along_mm) / across_mm) ** 2).astype(np.float32)
        rise = (((self._centers_mm(1) - self.cone.source_z_mm) / across_mm) ** 2).astype(np.float32)
        return np.asarray(np.sqrt(run[:, None] + rise * (self.cone.rows > 1)), np.float32)

    @property
    def sweep(self) -> Floats:
        """[column]: the weight that makes a ramp filter along p, and the adjoint, a filtered backprojection."""
        depth_mm, _ = self._from_source_mm(self._centers_mm(0))
        return depth_mm * self.cone.source_axis_mm / self.source_mm[0] ** 2

    @property
    def coverage(self) -> Image:
        """1 on the real detector and 0 off it, with a soft edge."""
        cone, (u_mm, _) = self.cone, self._on_real
        left_mm, right_mm = (cone.offset_u_mm + side * cone.columns * cone.pixel_u_mm / 2 for side in (-1, 1))
        if cone.outline:
            _, left_mm, right_mm, _ = sorted(u for u, _ in cone.outline)
        width_mm = min(_TAPER_PIXELS * self.pitch_mm[0] / cone.to_axis, (right_mm - left_mm) / 8)
        sideways = (np.minimum(u_mm - left_mm, right_mm - u_mm) / width_mm).clip(0, 1).astype(np.float32)[:, None]
        if cone.rows == 1:
            return np.asarray(sideways)
        below, above = (
            ((each - self.edge_mm[1]) / self.pitch_mm[1] - 0.5).clip(-1e6, 1e6).astype(np.float32)[:, None]
            for each in self._heights_mm
        )
        rows = np.arange(self.shape[1], dtype=np.float32)
        return np.asarray(sideways * (np.minimum(rows - below, above - rows) + np.float32(0.25)).clip(0, 1))

    def from_real(self, values: Image) -> Image:
        """The line integrals [row, column] of the real detector, at this one's pixels, and not yet over `slant`."""
        cone, (u_mm, zoom) = self.cone, self._on_real
        column = (u_mm - cone.u_mm[0]) / cone.pixel_u_mm
        v_mm = (self._centers_mm(1)[0] - cone.source_z_mm) / zoom - u_mm * cone.row_slope
        first_row = np.array([column, (v_mm - cone.v_mm[0]) / cone.pixel_v_mm, np.ones_like(zoom)]) * zoom
        return transposed(
            warped(values, first_row, np.array([0, self.pitch_mm[1] / cone.pixel_v_mm, 0]), self.shape[1])
        )

    def to_real(self, image: Image) -> Image:
        """Line integrals [row, column] on the real detector, from a projection."""
        cone = self.cone
        p_mm = self._p_at(cone.fan_rad(cone.u_mm).clip(-0.72, 0.72))
        _, zoom = self._real_at(p_mm)
        z_mm = cone.source_z_mm + (cone.v_mm[0] + cone.u_mm * cone.row_slope) * zoom
        column, row = ((mm - self.edge_mm[n]) / self.pitch_mm[n] - 0.5 for n, mm in enumerate((p_mm, z_mm)))
        step = np.array([0, cone.pixel_v_mm / self.pitch_mm[1], 0])
        first_row = np.array([column, row, np.ones_like(zoom)]) / zoom
        return warped(transposed(image * self.slant), first_row, step, cone.rows)

    def _centers_mm(self, axis: int) -> Floats:
        return self.edge_mm[axis] + (np.arange(self.shape[axis], dtype=np.float64) + 0.5) * self.pitch_mm[axis]

    @property
    def _p_axis(self) -> tuple[float, float]:
        """Its parts toward the source, and along the real detector's rows."""
        cos, sin = math.cos(self.angle_rad), math.sin(self.angle_rad)
        return (sin, cos) if self.faces_x else (cos, -sin)

    def _from_source_mm(self, p_mm: Floats) -> tuple[Floats, Floats]:
        toward, sideways = self._p_axis
        return self.cone.source_axis_mm - p_mm * toward, p_mm * sideways

    def _p_at(self, fan_rad: Floats) -> Floats:
        (toward, sideways), tangent = self._p_axis, np.tan(fan_rad)
        return np.asarray(self.cone.source_axis_mm * tangent / (sideways + toward * tangent))

    def _real_at(self, p_mm: Floats) -> tuple[Floats, Floats]:
        """Where these columns lie on the real detector, and what a mm there comes to here."""
        cone, (depth_mm, side_mm) = self.cone, self._from_source_mm(p_mm)
        distance_mm = np.hypot(depth_mm, side_mm) if cone.curved else depth_mm
        return cone.u_at(np.arctan2(side_mm, depth_mm)), distance_mm / cone.source_detector_mm

    @cached_property
    def _on_real(self) -> tuple[Floats, Floats]:
        return self._real_at(self._centers_mm(0))

    @cached_property
    def _heights_mm(self) -> tuple[Floats, Floats]:
        """[column]: the z of the real detector's lower and upper edge."""
        u_mm, zoom = self._on_real
        return heights_seen_mm(self.cone, zoom * self.cone.source_detector_mm, u_mm * zoom, both_edges=True)
