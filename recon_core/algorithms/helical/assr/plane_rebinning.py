"""Reconstructs tilted planes, each from the rays that lie nearest to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.algorithms.helical.assr import kernels
from recon_core.algorithms.helical.assr.plane_fitting import Plane, half_segment_rad
from recon_core.contract.geometry import ConeGeometry, Floats, Image
from recon_core.contract.spec import FilterName
from recon_core.filtering.row_filters import fan_step_rad, ramp_filter
from recon_core.numerics.pool import parallel_map
from recon_core.projectors.protocols import PlaneBackprojector
from recon_core.trajectory.helical import HelixView

_VIEWS_PER_TASK = 16
_NO_JOHN = np.zeros((0, 0, 0), np.float32)


@dataclass(frozen=True)
class RingView:
    """A view with what all planes need of it."""

    angle_rad: float
    z_mm: float
    step_rad: float
    weighted: Image
    john: Image | None


class PlaneRebinner:
    """Lengths on the detector are scaled to the axis, and taken in units of the source's radius."""

    def __init__(self, cone: ConeGeometry, name: FilterName, *, john: bool) -> None:
        self._cone, self._filter, self._john = cone, name, john and cone.rows >= 3
        fan_rad = cone.fan_rad(cone.u_mm)
        self._fan_rad, self._tangents = fan_rad.astype(np.float32), np.tan(fan_rad).astype(np.float32)
        rows_per_v = (
            cone.source_detector_mm / cone.pixel_v_mm * (np.cos(fan_rad) if cone.curved else np.ones(cone.columns))
        )
        heights = cone.v_mm / cone.pixel_v_mm
        self._rows_per_v, self._heights = rows_per_v.astype(np.float32), heights.astype(np.float32)
        self._per_length = (1 / np.sqrt(1 + np.tan(fan_rad) ** 2 + (heights[:, None] / rows_per_v) ** 2)).astype(
            np.float32
        )
        self._by_column = (np.cos(fan_rad) / (cone.pixel_u_mm * cone.to_axis)).astype(np.float32)

    def prepare(self, views: Sequence[HelixView]) -> list[RingView]:
        """All but the first and the last, which serve as neighbors."""
        parts = [views[start : start + _VIEWS_PER_TASK + 2] for start in range(0, len(views) - 2, _VIEWS_PER_TASK)]
        return [view for part in parallel_map(self._prepare, parts) for view in part]

    def lines(self, views: Sequence[RingView], planes: Sequence[Plane]) -> tuple[Floats, Floats]:
        """For [view, plane]: the angle from the plane's middle, and the line that `rebin` reads along."""
        betas = np.subtract.outer([view.angle_rad for view in views], [plane.angle_rad for plane in planes])
        above_mm = -np.subtract.outer([view.z_mm for view in views], [plane.height_mm for plane in planes])
        tilts = np.array([plane.tilt for plane in planes])
        drops = tilts * np.sin(betas)
        return betas, np.stack([tilts * np.cos(betas), drops, drops + above_mm / self._cone.source_axis_mm], axis=-1)

    def rebinned(self, views: Sequence[RingView], lines: Floats) -> Image:
        """Fan-beam line integrals [view, plane, column]."""
        weighted = np.stack([view.weighted for view in views])
        john = np.stack([view.john for view in views if view.john is not None]) if self._john else _NO_JOHN
        rows = np.empty((*lines.shape[:2], self._cone.columns), np.float32)
        kernels.rebin(
            weighted, john, lines.astype(np.float32), self._tangents, self._rows_per_v, -float(self._heights[0]), rows
        )
        return rows

    def reconstruct(
        self, views: Sequence[RingView], planes: Sequence[Plane], backprojector: PlaneBackprojector
    ) -> list[Image]:
        """Short-scan fan-beam FBP of each plane, as values for the backprojector's pixels."""
        prepared = backprojector.allocate(len(views))
        parts = [slice(start, start + _VIEWS_PER_TASK) for start in range(0, len(views), _VIEWS_PER_TASK)]
        parallel_map(lambda part: backprojector.prepare(self._filtered(views[part], planes), prepared[part]), parts)
        return backprojector.backproject(prepared, [view.angle_rad for view in views], len(planes))

    def _prepare(self, views: Sequence[HelixView]) -> list[RingView]:
        weighted = np.stack([view.values for view in views]) * self._per_length
        angles_rad, inner = np.array([view.angle_rad for view in views]), views[1:-1]
        steps_rad, john = (angles_rad[2:] - angles_rad[:-2]) / 2, np.empty_like(weighted[1:-1]) if self._john else None
        if john is not None:
            slopes = np.array([view.slope_mm for view in inner]) / self._cone.source_axis_mm
            kernels.john_term(weighted, steps_rad, slopes, self._tangents, self._heights, self._rows_per_v, john)
        return [
            RingView(view.angle_rad, view.z_mm, abs(steps_rad[n]), weighted[n + 1], None if john is None else john[n])
            for n, view in enumerate(inner)
        ]

    def _filtered(self, views: Sequence[RingView], planes: Sequence[Plane]) -> Image:
        betas, lines = self.lines(views, planes)
        rows, steps = self.rebinned(views, lines), np.array([view.step_rad for view in views], np.float32)
        kernels.weigh_segment(
            rows, betas.astype(np.float32), steps, half_segment_rad(self._cone), self._fan_rad, self._by_column
        )
        return ramp_filter(rows.reshape(-1, rows.shape[2]), self._filter, fan_step_rad(self._cone)).reshape(rows.shape)
