"""Puts numbers in the place of "auto"."""

from recon_core.archive import Archive
from recon_core.calibration.center_of_rotation import TRUSTED_MISMATCH, find_axis
from recon_core.contract.errors import InputError
from recon_core.contract.spec import SessionSpec


def found_geometry(spec: SessionSpec, archive: Archive) -> dict[str, float]:
    """For each of the detector's keys that is "auto". Raises `cannot_estimate` rather than guess."""
    detector, found = spec.scanner.detector, dict[str, float]()
    offset_mm = _offset_mm(spec, archive) if detector.offset_u_mm == "auto" else detector.offset_u_mm
    if detector.roll_deg == "auto":
        from recon_core.calibration.roll import find_roll_deg  # SciPy's optimizers are slow to load

        found["roll_deg"] = round(find_roll_deg(spec, archive, offset_mm), 4) + 0.0
        if detector.offset_u_mm == "auto":
            offset_mm = _offset_mm(spec.with_detector(found), archive)
    return found | ({"offset_u_mm": float(f"{offset_mm:.6g}")} if detector.offset_u_mm == "auto" else {})


def _offset_mm(spec: SessionSpec, archive: Archive) -> float:
    as_given, opposite = find_axis(spec, archive)
    # The axis lies in the same place for either rotation, and the scan's own check names a wrong one.
    fit = opposite if opposite.mismatch < 0.7 * as_given.mismatch else as_given
    if fit.mismatch > 4 * TRUSTED_MISMATCH:
        raise InputError("cannot_estimate", "opposite rays do not agree for any offset")
    return fit.offset_u_mm
