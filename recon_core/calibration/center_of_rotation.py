"""Finds where the rotation axis lies on the detector, from the stored views: opposite rays then agree best."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from recon_core.archive import Archive
from recon_core.calibration.sinogram import AxisFit, Sinogram, central_row
from recon_core.contract.corrections import Corrections
from recon_core.contract.errors import InputError
from recon_core.contract.geometry import ConeGeometry
from recon_core.contract.messages import ViewHeader
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import Scanner, SessionSpec, Volume
from recon_core.preprocess.chain import Chain
from recon_core.preprocess.correction import OWN_GEOMETRY, Exposure
from recon_core.preprocess.flat_fielding import ForeseenCalibration
from recon_core.preprocess.overrides import Overrider
from recon_core.preprocess.screening import Screen
from recon_core.view import View

_MOST_VIEWS = 720
_FEWEST_VIEWS = 8
TRUSTED_MISMATCH = 0.2


def find_axis(spec: SessionSpec, archive: Archive) -> tuple[AxisFit, AxisFit]:
    """The fit for the angles as given, and the one for the opposite rotation."""
    if spec.scan.kind != "circular":
        raise InputError("cannot_estimate", "the offset can be estimated only from a circular scan")
    rows, angles_rad, cone = [], [], None
    for view in plain_views(spec, archive, _MOST_VIEWS):
        if spec.scanner.tilt_deg:  # the sum of the rows hardly depends on the tilt
            row = view.values.mean(axis=0)
        elif (row := central_row(view)) is None:
            row = view.values[np.abs(view.cone.v_mm).argmin()]
        rows.append(row)
        angles_rad.append(view.angle_rad)
        cone = view.cone
    if cone is None or len(set(angles_rad)) < _FEWEST_VIEWS:
        raise InputError("cannot_estimate", f"the session holds only {len(set(angles_rad))} usable views")
    sinogram = Sinogram.of(rows, angles_rad, cone)
    if math.isinf((as_given := sinogram.fit(1)).mismatch):
        raise InputError("cannot_estimate", "too few rays were measured twice; that takes well over 180 degrees")
    return _on_the_detector(as_given, spec.scanner, cone), _on_the_detector(sinogram.fit(-1), spec.scanner, cone)


def _on_the_detector(fit: AxisFit, scanner: Scanner, upright: ConeGeometry) -> AxisFit:
    """From the detector that was made to face a shifted axis, back to the real one."""
    if not scanner.axis_offset_mm:
        return fit
    cone = ConeGeometry.of(scanner)
    axis_rad = math.atan2(scanner.axis_offset_mm, cone.source_axis_mm)
    found_rad = axis_rad + upright.fan_rad(upright.offset_u_mm - fit.offset_u_mm)
    return replace(fit, offset_u_mm=cone.offset_u_mm + float(cone.u_at(axis_rad) - cone.u_at(found_rad)))


def plain_views(spec: SessionSpec, archive: Archive, most: int) -> Iterator[View]:
    """Line integrals of about `most` views, with only the corrections that assume nothing about the axis."""
    wanted, overrider, warn = spec.corrections, Overrider(spec.overrides), Warnings()
    corrections = Corrections(bad_pixels=wanted.bad_pixels, outliers=wanted.outliers, flux=wanted.flux)
    level = spec.scanner.model_copy(update={"tilt_deg": 0.0})
    plain = spec.model_copy(update={"corrections": corrections, "volume": Volume(), "scanner": level})
    chain, calibration = Chain(plain, warn), ForeseenCalibration(plain, warn, archive)
    screen = Screen(chain.cone, warn, is_circular=True, looks_back=False, takes_any_order=True)
    indices = [index for index in range(list(archive.kinds()).count("view")) if overrider.wants("view", index)]
    stride = max(len(indices) // most, 1)
    # A half turn is judged by its ends.
    ends = {*indices[: stride * 4], *indices[-stride * 4 :]} if spec.scanner.beam == "parallel" else set()
    for index in sorted({*indices[::stride], *ends}):
        frame = overrider.apply(archive.frame("view", index), index)
        assert frame and isinstance(frame.header, ViewHeader)
        if any(getattr(frame.header, key) is not None for key in (*OWN_GEOMETRY, "matrix", "roll_deg")):
            raise InputError("cannot_estimate", "the views have their own geometry, so no one offset applies")
        exposure = Exposure(frame.header, frame.pixels, calibration.for_view(index))
        if not exposure.has_open_beam(spec):
            raise InputError("cannot_estimate", "the intensities have no flats and no signal.air")
        yield from screen.sift(chain.correct([exposure]), {index: frame.pixels})
    yield from screen.finish()
