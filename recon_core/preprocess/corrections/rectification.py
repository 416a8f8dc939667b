"""Resamples a rolled or a matrix-calibrated view onto an upright detector, cut to the part that was measured."""

import math
import threading
from dataclasses import replace

import numpy as np

from recon_core.contract.errors import InputError
from recon_core.contract.geometry import ConeGeometry, Floats, Image, source_of
from recon_core.numerics.interpolation import sampled
from recon_core.preprocess.correction import Correction, Exposure, Setting
from recon_core.view import View

_SLACK_PIXELS = 0.75  # half a pixel past its center is still the pixel


class Rectification(Correction):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._misplaced, self._counting = 0, threading.Lock()

    def detector(self) -> ConeGeometry:
        if cone := _unrolled_cone(self.setting.cone, self.spec.scanner.detector.assumed_roll_deg):
            return cone
        raise InputError(
            "invalid_spec", "scanner.detector.roll_deg: rolled that far, no level row crosses the detector"
        )

    def apply(self, view: View, exposure: Exposure) -> View | None:
        header = exposure.header
        if header.matrix:
            rectified = _rectify_matrix(view.values, np.array(header.matrix), self.setting.cone)
        else:
            roll_deg = self.spec.scanner.detector.assumed_roll_deg if header.roll_deg is None else header.roll_deg
            rectified = _rectify_roll(view, roll_deg) if roll_deg else view
        if rectified is None:
            with self._counting:
                self._misplaced += 1
                self.warn(
                    "views_misplaced",
                    f"The matrix or roll_deg of {self._misplaced} view(s) puts the detector far from where the session "
                    "says it is, and they were left out. A matrix maps (x, y, z, 1) to (column, row, 1).",
                )
        return rectified and replace(rectified, index=view.index)


def _cut(cone: ConeGeometry, rows: slice, columns: slice) -> ConeGeometry:
    u_mm, v_mm = cone.u_mm[columns], cone.v_mm[rows]
    if (len(v_mm), len(u_mm)) == (cone.rows, cone.columns):
        return cone
    return replace(
        cone, rows=len(v_mm), columns=len(u_mm), offset_u_mm=float(u_mm.mean()), offset_v_mm=float(v_mm.mean())
    )


def _unrolled_cone(cone: ConeGeometry, roll_deg: float) -> ConeGeometry | None:
    """The upright rectangle within a rolled detector; None if there is none."""
    cos, sin = math.cos(math.radians(roll_deg)), abs(math.sin(math.radians(roll_deg)))
    half_u, half_v = (cone.columns - 1) * cone.pixel_u_mm / 2, (cone.rows - 1) * cone.pixel_v_mm / 2
    rows = max(math.ceil((half_v - (half_v - half_u * sin) / cos) / cone.pixel_v_mm - _SLACK_PIXELS), 0)
    half_v -= rows * cone.pixel_v_mm
    columns = max(math.ceil((half_u - (half_u - half_v * sin) / cos) / cone.pixel_u_mm - _SLACK_PIXELS), 0)
    if cone.rows - 2 * rows < 1 or cone.columns - 2 * columns < 4:
        return None
    return replace(cone, rows=cone.rows - 2 * rows, columns=cone.columns - 2 * columns)


def _rectify_roll(view: View, roll_deg: float) -> View | None:
    """An upright pixel at (u, v) from the center reads the frame at (u cos + v sin, v cos - u sin) of the roll."""
    cone, target = view.cone, _unrolled_cone(view.cone, roll_deg)
    if target is None:
        return None
    cos, sin = math.cos(math.radians(roll_deg)), math.sin(math.radians(roll_deg))
    u_mm, v_mm = target.u_mm - cone.offset_u_mm, target.v_mm[:, None] - cone.offset_v_mm
    rows = (v_mm * cos - u_mm * sin) / cone.pixel_v_mm + (cone.rows - 1) / 2
    columns = (u_mm * cos + v_mm * sin) / cone.pixel_u_mm + (cone.columns - 1) / 2
    return replace(view, values=sampled(view.values, rows, columns), cone=target)


def _rectify_matrix(values: Image, matrix: Floats, planned: ConeGeometry) -> View | None:
    """The view that the planned detector would have seen from the matrix's source. None if they barely overlap."""
    x_mm, y_mm, z_mm = source_of(matrix)
    angle_rad = math.atan2(y_mm, x_mm)
    cone = replace(planned, source_axis_mm=math.hypot(x_mm, y_mm), source_z_mm=z_mm)
    fan_rad = cone.fan_rad(cone.u_mm)
    level_mm = cone.source_detector_mm / (1 if cone.curved else np.cos(fan_rad))
    rays = -level_mm * np.cos(angle_rad - fan_rad), -level_mm * np.sin(angle_rad - fan_rad), cone.v_mm[:, None]
    across, up, depth = (
        row[0] * rays[0] + row[1] * rays[1] + row[2] * rays[2] for row in matrix / np.abs(matrix[2, :3]).max()
    )
    with np.errstate(all="ignore"):
        rows, columns = up / depth, across / depth
    rows_seen = np.abs(rows - (cone.rows - 1) / 2) <= (cone.rows - 1) / 2 + _SLACK_PIXELS
    columns_seen = np.abs(columns - (cone.columns - 1) / 2) <= (cone.columns - 1) / 2 + _SLACK_PIXELS
    kept_rows = np.flatnonzero((rows_seen | ~columns_seen).all(axis=1) & columns_seen.any(axis=1))
    kept_columns = np.flatnonzero(columns_seen[kept_rows].all(axis=0))
    if len(kept_rows) < min(cone.rows, 2) or len(kept_columns) < 4:
        return None
    part = slice(kept_rows[0], kept_rows[-1] + 1), slice(kept_columns[0], kept_columns[-1] + 1)
    return View(sampled(values, rows[part], columns[part]), _cut(cone, *part), angle_rad)
