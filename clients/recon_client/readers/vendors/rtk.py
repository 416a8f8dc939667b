"""RTK's geometry XML.

RTK turns about its y axis. Its (z, x, y) is our (x, y, z), which makes its gantry angle our angle. The file places the
origin of the image's coordinates, and that is taken to be the detector's center unless the spec gives offsets.
"""

import cmath
import itertools
import math
import re
from pathlib import Path
from statistics import fmean
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import ElementTree

from recon_client.readers.text import file_error, read_text
from recon_client.readers.vendors.base import Geometry, detector_in
from recon_core.contract.patching import merged
from recon_core.contract.spec import Detector
from recon_core.contract.validation import quoted, validated

NAME = "RTK's .xml"
STATES_FRAME_SIZE = False
MARK = "<RTKThreeDCircularGeometry"

_PLAIN = {
    "SourceToIsocenterDistance": "source_axis_mm",
    "SourceToDetectorDistance": "source_detector_mm",
    "ProjectionOffsetX": "offset_u_mm",
    "ProjectionOffsetY": "offset_v_mm",
}
_OBLIQUE = ("SourceOffsetX", "SourceOffsetY", "InPlaneAngle", "OutOfPlaneAngle")
_JAWS = ("CollimationUInf", "CollimationUSup", "CollimationVInf", "CollimationVSup")
_KNOWN = {*_PLAIN, *_OBLIQUE, "GantryAngle", "RadiusCylindricalDetector", "Matrix", *_JAWS}
_NOTED_TILT_DEG = 0.5
_Values = dict[str, list[float]]


def recognizes(path: Path) -> bool:
    return path.suffix.lower() == ".xml"


def read(path: Path, own: dict[str, Any]) -> Geometry:
    """`own` is the user's spec. It has to describe the detector's pixels, which the file does not."""
    views = _projections(path)
    if "pixel_u_mm" not in (given := detector_in(own)):
        raise file_error(path, "it has no pixel size; give scanner.detector.pixel_u_mm and pixel_v_mm in --spec")
    detector = validated(Detector, given, "invalid_spec")
    if detector.unknown:
        raise file_error(path, f'it gives the geometry, so {detector.unknown[0]} cannot be "auto" with it')
    _check_open(path, views, detector)
    if not any(view.get("SourceToDetectorDistance", [0])[0] for view in views):
        return _parallel(path, views, own, detector)
    shifts = {"offset_u_mm": detector.assumed_offset_u_mm, "offset_v_mm": detector.offset_v_mm}
    by_view = [{key: view.get(tag, [0.0])[0] + shifts.get(key, 0) for tag, key in _PLAIN.items()} for view in views]
    if min(min(fields["source_axis_mm"], fields["source_detector_mm"]) for fields in by_view) <= 0:
        raise file_error(path, "a distance from the source is missing or 0")
    usual = {key: fmean(fields[key] for fields in by_view) for key in _PLAIN.values()}
    oblique = next(
        (tag for view in views for tag in _OBLIQUE if abs(math.remainder(view.get(tag, [0])[0], 360)) > 1e-9), None
    )
    curved = _is_curved(path, views, detector, oblique)
    placed = {"shape": "curved" if curved else "flat"} | {key: usual[key] for key in shifts}
    spec = merged(own, {"scanner": {key: usual[key] for key in usual.keys() - shifts.keys()} | {"detector": placed}})
    if oblique:
        tilts_deg = [_tilt_deg(view) for view in views]
        if np.ptp(tilts_deg) < _NOTED_TILT_DEG <= abs(fmean(tilts_deg)):  # the volume's defaults follow from it
            spec = merged(spec, {"scanner": {"tilt_deg": fmean(tilts_deg)}})
        return Geometry(
            spec, [{"matrix": _matrix(path, view, detector), "angle_deg": view["GantryAngle"][0]} for view in views]
        )
    varying = [key for key in usual if len({fields[key] for fields in by_view}) > 1]
    return Geometry(
        spec,
        [
            {"angle_deg": view["GantryAngle"][0]} | {key: fields[key] for key in varying}
            for view, fields in zip(views, by_view, strict=True)
        ],
    )


def _check_open(path: Path, views: list[_Values], detector: Detector) -> None:
    """A jaw's place is given at the axis."""
    halves_mm = {"U": detector.columns * detector.pixel_u_mm / 2, "V": detector.rows * detector.pixel_v_mm / 2}
    for view, jaw in itertools.product(views, _JAWS):
        axis_mm, detector_mm = (
            view.get(tag, [0])[0] for tag in ("SourceToIsocenterDistance", "SourceToDetectorDistance")
        )
        shift_mm = view.get("ProjectionOffset" + {"U": "X", "V": "Y"}[jaw[-4]], [0])[0] * (1 if "Sup" in jaw else -1)
        if view.get(jaw, [math.inf])[0] < (halves_mm[jaw[-4]] + shift_mm) * (
            axis_mm / detector_mm if detector_mm else 1
        ):
            raise file_error(path, f"{jaw} shades a part of the detector, which cannot be represented")


def _tilt_deg(view: _Values) -> float:
    return 0.0 - math.remainder(view.get("OutOfPlaneAngle", [0])[0], 360)


def _parallel(path: Path, views: list[_Values], own: dict[str, Any], detector: Detector) -> Geometry:
    """Marked by a detector distance of 0. RTK rolls the detector about the image's origin, and we about its center."""
    if np.ptp([_tilt_deg(view) for view in views]) > 1e-6:
        raise file_error(path, "OutOfPlaneAngle varies, which cannot be represented for a parallel beam")
    if any(view.get("RadiusCylindricalDetector", [0])[0] for view in views):
        raise file_error(path, "a parallel beam with a RadiusCylindricalDetector cannot be represented")
    by_view = []
    for view in views:
        roll_deg = math.remainder(view.get("InPlaneAngle", [0])[0], 360)
        u_mm = view.get("ProjectionOffsetX", [0])[0] + detector.assumed_offset_u_mm
        v_mm = view.get("ProjectionOffsetY", [0])[0] + detector.offset_v_mm
        center_mm = complex(u_mm, v_mm) * cmath.rect(1, math.radians(roll_deg))
        by_view.append({"offset_u_mm": center_mm.real, "offset_v_mm": center_mm.imag, "roll_deg": roll_deg})
    varying = [key for key in by_view[0] if len({fields[key] for fields in by_view}) > 1]
    usual = {key: fmean(fields[key] for fields in by_view) if key in varying else by_view[0][key] for key in by_view[0]}
    return Geometry(
        merged(own, {"scanner": {"beam": "parallel", "tilt_deg": _tilt_deg(views[0]), "detector": usual}}),
        [
            {"angle_deg": view["GantryAngle"][0]} | {key: fields[key] for key in varying}
            for view, fields in zip(views, by_view, strict=True)
        ],
    )


def _projections(path: Path) -> list[_Values]:
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path, legacy_ok=True)))
    except (ParseError, ValueError) as error:
        raise file_error(path, f"it is not valid XML ({error})") from None
    if root.tag != "RTKThreeDCircularGeometry":
        raise file_error(path, f"its root is {quoted(root.tag)}, where RTK's geometry has RTKThreeDCircularGeometry")

    def values_in(parent: Element) -> _Values:
        found = {}
        for child in parent:
            if child.tag == "Projection" and parent is root:
                continue
            child.tag = "GantryAngle" if child.tag == "Angle" else child.tag  # as its first releases wrote
            if child.tag not in _KNOWN:
                raise file_error(path, f"{quoted(child.tag)} cannot be represented")
            try:
                found[child.tag] = [float(word) for word in (child.text or "").split()]
            except ValueError:
                found[child.tag] = []
            if child.tag in _JAWS:  # wide open is the largest double
                found[child.tag] = [min(value, 1e14) for value in found[child.tag]]
            if (
                len(found[child.tag]) != (12 if child.tag == "Matrix" else 1)
                or not (np.abs(found[child.tag]) < 1e15).all()
            ):
                raise file_error(path, f"{child.tag} is {quoted((child.text or '').strip())}, which is not valid there")
        return found

    views = [{"GantryAngle": [0.0]} | values_in(root) | values_in(view) for view in root.findall("Projection")]
    if not views:
        raise file_error(path, "it lists no Projection")
    return views


def _is_curved(path: Path, views: list[_Values], detector: Detector, oblique: str | None) -> bool:
    if not any(view.get("RadiusCylindricalDetector", [0])[0] for view in views):
        return False
    for view in views:
        radius_mm = view.get("RadiusCylindricalDetector", [0])[0]
        if not math.isclose(radius_mm, view["SourceToDetectorDistance"][0], rel_tol=1e-5):
            raise file_error(
                path,
                "RadiusCylindricalDetector differs from SourceToDetectorDistance, and only a cylinder about "
                "the source can be represented",
            )
        # RTK shifts the whole cylinder by the offset, where ours slides along it.
        shift_mm = abs(view.get("ProjectionOffsetX", [0])[0])
        fan_rad = (
            detector.columns * detector.pixel_u_mm / 2 + abs(detector.assumed_offset_u_mm) + shift_mm
        ) / radius_mm
        if shift_mm * fan_rad**2 / 2 > detector.pixel_u_mm / 10:
            oblique = "ProjectionOffsetX"
    if oblique:
        raise file_error(
            path, f"{oblique} moves the cylindrical detector's axis off the source, which cannot be represented"
        )
    return True


def _matrix(path: Path, view: _Values, detector: Detector) -> list[list[float]]:
    if "Matrix" not in view:
        raise file_error(path, "a Projection with a source offset or a tilt has no Matrix")
    to_pixels = [
        [1 / detector.pixel_u_mm, 0, (detector.columns - 1) / 2 - detector.assumed_offset_u_mm / detector.pixel_u_mm],
        [0, 1 / detector.pixel_v_mm, (detector.rows - 1) / 2 - detector.offset_v_mm / detector.pixel_v_mm],
        [0, 0, 1],
    ]
    matrix: list[list[float]] = (to_pixels @ np.reshape(view["Matrix"], (3, 4))[:, [2, 0, 1, 3]]).tolist()
    return matrix
