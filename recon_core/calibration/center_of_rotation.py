"""Finds where the rotation axis lies on the detector, from the stored views: opposite rays then agree best."""

import math
from collections.abc import Iterator

import numpy as np

from recon_core.archive import Archive
from recon_core.calibration.sinogram import AxisFit, Sinogram, central_row
from recon_core.contract.corrections import Corrections
from recon_core.contract.errors import InputError
from recon_core.contract.messages import ViewHeader
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import SessionSpec, Volume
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
        if (row := central_row(view)) is None:
            row = view.values[np.abs(view.cone.v_mm).argmin()]
        rows.append(row)
        angles_rad.append(view.angle_rad)
        cone = view.cone
    if cone is None or len(set(angles_rad)) < _FEWEST_VIEWS:
        raise InputError("cannot_estimate", f"the session holds only {len(set(angles_rad))} usable views")
    sinogram = Sinogram.of(rows, angles_rad, cone)
    if math.isinf((as_given := sinogram.fit(1)).mismatch):
        raise InputError("cannot_estimate", "too few rays were measured twice; that takes well over 180 degrees")
    return as_given, sinogram.fit(-1)


def plain_views(spec: SessionSpec, archive: Archive, most: int) -> Iterator[View]:
    """Line integrals of about `most` views, with only the corrections that assume nothing about the axis."""
    wanted, overrider, warn = spec.corrections, Overrider(spec.overrides), Warnings()
    corrections = Corrections(bad_pixels=wanted.bad_pixels, outliers=wanted.outliers, flux=wanted.flux)
    plain = spec.model_copy(update={"corrections": corrections, "volume": Volume()})
    chain, calibration = Chain(plain, warn), ForeseenCalibration(plain, warn, archive)
    screen = Screen(chain.cone, warn, is_circular=True, takes_any_order=True)
    indices = [index for index in range(list(archive.kinds()).count("view")) if overrider.wants("view", index)]
    for index in indices[:: max(len(indices) // most, 1)]:
        frame = overrider.apply(archive.frame("view", index), index)
        assert frame and isinstance(frame.header, ViewHeader)
        if any(getattr(frame.header, key) is not None for key in (*OWN_GEOMETRY, "matrix", "roll_deg")):
            raise InputError("cannot_estimate", "the views have their own geometry, so no one offset applies")
        exposure = Exposure(frame.header, frame.pixels, calibration.for_view(index))
        if not exposure.has_open_beam(spec):
            raise InputError("cannot_estimate", "the intensities have no flats and no signal.air")
        yield from screen.sift(chain.correct([exposure]), {index: frame.pixels})
    yield from screen.finish()
