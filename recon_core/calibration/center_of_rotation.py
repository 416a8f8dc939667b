"""Finds where the rotation axis lies on the detector, from the scan itself.

In the source's plane every line is measured twice, at (t, fan) and (t + pi - 2 fan, -fan). The offset is the one for
which the two agree best. That holds for any fan, and for a displaced detector within its overlap.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize_scalar

from recon_core.contract.corrections import Corrections
from recon_core.contract.errors import InputError, Warnings
from recon_core.contract.geometry import ConeGeometry, Floats
from recon_core.contract.messages import Frame, ViewHeader
from recon_core.contract.spec import SessionSpec
from recon_core.preprocess.chain import Chain
from recon_core.preprocess.correction import OWN_GEOMETRY, Exposure
from recon_core.preprocess.flat_field import Calibration

_COARSE_COLUMNS, _COARSE_VIEWS = 256, 120
_LEAST_OVERLAP_COLUMNS, _LEAST_PAIRS = 4, 200


@dataclass(frozen=True)
class AxisFit:
    offset_u_mm: float
    mismatch: float
    """0 if opposite rays agree, and about 1 if they are unrelated."""


@dataclass(frozen=True)
class _Sinogram:
    values: Floats
    """[view, column], with angles rising."""
    angles_rad: Floats
    cone: ConeGeometry

    def mismatch(self, offset_mm: float, sense: int, every: int = 1) -> float:
        """The mean squared difference of opposite rays, over the sum of their variances."""
        cone = replace(self.cone, offset_u_mm=offset_mm)
        # Both rays fall equally far between columns, so interpolation favors no offset.
        u_mm = np.arange(0.25, cone.short_edge_mm / cone.pixel_u_mm - 1) * cone.pixel_u_mm
        u_mm = np.r_[-u_mm, u_mm]
        views = np.arange(0, len(self.angles_rad), every)[:, None]
        opposite_rad = (self.angles_rad[views] + math.pi - 2 * sense * cone.fan_rad(u_mm)) % math.tau
        measured = opposite_rad <= self.angles_rad[-1]
        if np.count_nonzero(measured) < _LEAST_PAIRS / every:
            return math.inf
        opposite = np.interp(opposite_rad, self.angles_rad, np.arange(len(self.angles_rad)))
        first, second = (
            ndimage.map_coordinates(
                self.values,
                [at[measured] for at in np.broadcast_arrays(view, (u - cone.u_mm[0]) / cone.pixel_u_mm)],
                order=1,
            )
            for view, u in ((views, u_mm), (opposite, -u_mm))
        )
        # The floor keeps two stretches of plain air from passing as a match.
        floor = 1e-3 * float(self.values.var()) + 1e-30
        return float((np.mean((first - second) ** 2) + floor) / (first.var() + second.var() + floor))

    def coarse(self) -> "_Sinogram":
        factor = max(self.cone.columns // _COARSE_COLUMNS, 1)
        columns = self.cone.columns // factor
        skip = self.cone.columns % factor // 2
        values = self.values[:, skip : skip + columns * factor].reshape(-1, columns, factor).mean(axis=2)
        return replace(
            self, values=values, cone=replace(self.cone, columns=columns, pixel_u_mm=self.cone.pixel_u_mm * factor)
        )

    def fit(self, sense: int) -> AxisFit:
        coarse = self.coarse()
        step_mm, reach = coarse.cone.pixel_u_mm, coarse.cone.columns / 2 - _LEAST_OVERLAP_COLUMNS
        offsets_mm, every = np.arange(-reach, reach + 0.5) * step_mm, max(len(self.values) // _COARSE_VIEWS, 1)
        mismatches = [coarse.mismatch(offset_mm, sense, every) for offset_mm in offsets_mm]
        if not np.isfinite(mismatches).any():
            raise InputError("cannot_estimate", "too few rays were measured twice; that takes well over 180 degrees")
        near_mm = offsets_mm[np.argmin(mismatches)]
        best = minimize_scalar(
            lambda offset_mm: min(self.mismatch(float(offset_mm), sense), 9.0),
            bounds=(near_mm - 1.5 * step_mm, near_mm + 1.5 * step_mm),
            options={"xatol": self.cone.pixel_u_mm / 200},
        )
        return AxisFit(float(best.x), float(best.fun))


def find_axis(spec: SessionSpec, frames: Iterable[Frame]) -> tuple[AxisFit, AxisFit]:
    """The fit for the angles as given, and the one for the opposite rotation."""
    if spec.scan.kind != "circular":
        raise InputError("cannot_estimate", "the offset can be estimated only from a circular scan")
    sinogram = _central_sinogram(spec, frames)
    return sinogram.fit(1), sinogram.fit(-1)


def _central_sinogram(spec: SessionSpec, frames: Iterable[Frame]) -> _Sinogram:
    wanted = spec.corrections
    plain = spec.model_copy(
        update={"corrections": Corrections(bad_pixels=wanted.bad_pixels, outliers=wanted.outliers, flux=wanted.flux)}
    )
    chain, calibration = Chain(plain, Warnings()), Calibration(spec.scanner.detector)
    rows, angles_rad, cone = [], [], None
    for frame in frames:
        header = frame.header
        if not isinstance(header, ViewHeader):
            calibration.add(header.type, frame.pixels)
            continue
        if any(getattr(header, key) is not None for key in (*OWN_GEOMETRY, "matrix", "roll_deg")):
            raise InputError("cannot_estimate", "the views have their own geometry, so no one offset applies")
        for view in chain.correct([Exposure(header, frame.pixels, calibration.for_next_view())]):
            cone, heights = view.cone, np.abs(view.cone.v_mm) / view.cone.pixel_v_mm
            rows.append(view.values[heights <= heights.min() + max(cone.rows / 200, 1)].mean(axis=0, dtype=np.float64))
            angles_rad.append(view.angle_rad)
    if cone is None or len(rows) < 8:
        raise InputError("cannot_estimate", f"the session holds only {len(rows)} usable views")
    unwrapped = np.unwrap(angles_rad)
    turned_rad, order = np.unique(unwrapped - unwrapped.min(), return_index=True)
    values = np.array(rows)[order]
    values = ndimage.gaussian_filter1d(values, max(1.0, cone.columns / 500), axis=1, mode="nearest")
    return _Sinogram(values, turned_rad, cone)
