"""Nikon's .xtekct. Signs follow the Core Imaging Library's reader."""

import math
from pathlib import Path
from typing import Any

from recon_client.readers.text import file_error, read_text
from recon_client.readers.vendors.base import Geometry, detector_in
from recon_core.contract.patching import merged
from recon_core.contract.validation import quoted

NAME = "Nikon's .xtekct"
STATES_FRAME_SIZE = True

_MOST_VIEWS = 10**6


def recognizes(path: Path) -> bool:
    return path.suffix.lower() == ".xtekct"


def read(path: Path, own: dict[str, Any]) -> Geometry:
    """`own` is the user's spec, which overrides the file."""
    settings = _settings(path)

    def number(key: str, default: float | None = None) -> float:
        if key.lower() not in settings:
            if default is None:
                raise file_error(path, f"{key} is missing from its [XTekCT] section")
            return default
        text = settings[key.lower()]
        try:
            if math.isfinite(value := float(text.replace(",", "."))):  # written in the PC's locale
                return value
        except ValueError:
            pass
        raise file_error(path, f"{key} is {quoted(text)}, which is not a number")

    top_mm, bottom_mm = number("CentreOfRotationTop", 0), number("CentreOfRotationBottom", 0)
    given = detector_in(own)
    unknown_sign = {"DetectorOffsetX": "offset_u_mm", "DetectorOffsetY": "offset_v_mm", "ObjectRoll": "roll_deg"}
    for key, remedy in unknown_sign.items():
        if number(key, 0) and remedy not in given:
            raise file_error(path, f"{key} is not 0, and its sign is not documented; give {remedy} in --spec")
    if top_mm != bottom_mm and "roll_deg" not in given:
        raise file_error(path, "CentreOfRotationTop and Bottom differ, which is a roll; give roll_deg in --spec")
    for key in ("ObjectTilt", "Scattering"):
        if number(key, 0):
            raise file_error(path, f"{key} is not 0, and cannot be represented")
    if settings.get("units", "mm").lower() != "mm":
        raise file_error(path, f"Units is {quoted(settings['units'])}; only mm is read")

    axis_mm, detector_mm, count = number("SrcToObject"), number("SrcToDetector"), number("Projections")
    if min(axis_mm, detector_mm) <= 0 or not 1 <= count <= _MOST_VIEWS:
        raise file_error(path, "SrcToObject, SrcToDetector and Projections must be positive, and of a likely size")
    detector = {
        "columns": number("DetectorPixelsX"),
        "rows": number("DetectorPixelsY"),
        "pixel_u_mm": number("DetectorPixelSizeX"),
        "pixel_v_mm": number("DetectorPixelSizeY"),
        "flip_u": True,
        "flip_v": True,
    }
    spec: dict[str, Any] = {
        "name": settings.get("name", ""),
        "scanner": {"source_axis_mm": axis_mm, "source_detector_mm": detector_mm, "detector": detector},
        "signal": {"kind": "intensity", "air": number("WhiteLevel")},
    }
    if "offset_u_mm" not in given:  # the user's own places the axis by itself
        shift_mm = number("ObjectOffsetX", 0) or (top_mm + bottom_mm) / 2 * axis_mm / detector_mm
        spec["scanner"]["axis_offset_mm"] = 0.0 - shift_mm
    coefficients = [number("Scale", 1) * number(f"CoefX{n}", float(n == 1)) for n in range(5)]
    if coefficients != [0, 1, 0, 0, 0]:
        spec["corrections"] = {"beam_hardening": {"coefficients": coefficients}}
    start_deg, step_deg = number("InitialAngle", 0), number("AngularStep")
    views = [{"angle_deg": start_deg + n * step_deg} for n in range(int(count))]
    return Geometry(merged(spec, own), views, has_only_angles=True)


def _settings(path: Path) -> dict[str, str]:
    section, settings = "", dict[str, str]()
    for line in map(str.strip, read_text(path, legacy_ok=True).split("\n")):
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.startswith("["):
            section = line.lower()
        elif equals and section == "[xtekct]" and settings.setdefault(key.lower(), value) != value:
            raise file_error(path, f"{quoted(key)} is given twice, with different values")
    return settings
