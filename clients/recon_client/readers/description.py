"""Puts a scan's description together from its spec, geometry and angle files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon_client.readers.angles import read_angles
from recon_client.readers.text import read_json_object
from recon_client.readers.vendors.base import detector_in
from recon_client.readers.vendors.registry import vendor_reader_for
from recon_core.contract.errors import InputError
from recon_core.contract.patching import merged
from recon_core.contract.validation import InputModel, Position, validated

_WIDEST_STEP_DEG = 30


@dataclass(frozen=True)
class ScanFiles:
    projections: Path
    spec: Path | None = None
    geometry: Path | None = None
    angles: Path | None = None
    darks: Path | None = None
    flats: Path | None = None


class _Steps(InputModel):
    start: Position = 0
    step: Position


class _Stepped(InputModel):
    angles_deg: _Steps | None = None
    table_mm: _Steps | None = None


class _Listed(InputModel):
    angles_deg: list[Position] | None = None
    table_mm: list[Position] | None = None


@dataclass(frozen=True)
class Description:
    spec: dict[str, Any]
    fields_of: Callable[[int], dict[str, Any]]
    """A view's header fields, by its number."""
    counts: dict[str, int]
    """How many views there should be, by what says so."""

    def check_count(self, views: int) -> None:
        for what, count in self.counts.items():
            if count != views:
                raise InputError(
                    "count_mismatch", f"there are {views} views in the files, but {what} has {count}; nothing was sent"
                )

    def spec_for(self, views: int | None) -> dict[str, Any]:
        """With the arc that the angles make, unless the spec has its own."""
        scan = self.spec.get("scan", {})
        if not views or not isinstance(scan, dict):
            return self.spec
        found: dict[str, Any] = {"views": views}
        if scan.get("kind", "circular") == "circular":
            angles = np.unwrap([self.fields_of(n)["angle_deg"] for n in range(views)], period=360)
            steps = np.diff(angles)
            if views > 24 and np.median(np.abs(steps)) > _WIDEST_STEP_DEG:
                found["order"] = "any"
            elif not (steps.min(initial=0) > -1 or steps.max(initial=0) < 1):
                pass  # the service sorts them, and finds their arc
            elif abs(angles[-1] - angles[0]) > 90:  # otherwise the service says what is wrong with them
                found["arc_deg"] = float(angles[-1] - angles[0])
        return self.spec | {"scan": found | scan}


def describe(files: ScanFiles, frame_shape: tuple[int, int] | None) -> Description:
    """`frame_shape` fills in a detector's columns and rows where nothing else does."""
    if not (files.spec or files.geometry):
        raise InputError("invalid_request", "give --spec, --geometry, or both")
    spec = read_json_object(files.spec) if files.spec else {}
    motion = {key: spec.pop(key) for key in ("angles_deg", "table_mm") if key in spec}
    if files.angles:
        motion["angles_deg"] = read_angles(files.angles)
    stepped = validated(_Stepped, {key: each for key, each in motion.items() if isinstance(each, dict)}, "invalid_spec")
    listed = validated(
        _Listed, {key: each for key, each in motion.items() if not isinstance(each, dict)}, "invalid_spec"
    )
    counts = {f"the list of {key}": len(values) for key, values in listed if values is not None}
    own_fields = None
    if files.geometry:
        reader = vendor_reader_for(files.geometry)
        geometry = reader.read(files.geometry, spec if reader.STATES_FRAME_SIZE else _with_size(spec, frame_shape))
        spec = geometry.spec
        if not (geometry.has_only_angles and "angles_deg" in motion):
            own_fields, counts["the geometry file"] = geometry.views, len(geometry.views)
    if not (own_fields or stepped.angles_deg or listed.angles_deg is not None):
        raise InputError(
            "invalid_spec",
            'there are no angles; add "angles_deg": {"start": 0, "step": 1} or a list to the spec, or give --angles',
        )
    if isinstance(scan := spec.get("scan"), dict) and isinstance(scan.get("views"), int):
        counts["scan.views"] = scan["views"]

    def fields_of(number: int) -> dict[str, Any]:
        fields = dict(own_fields[number]) if own_fields else {}
        for key, name in (("angles_deg", "angle_deg"), ("table_mm", "table_mm")):
            if steps := getattr(stepped, key):
                fields[name] = steps.start + number * steps.step
            elif values := getattr(listed, key):
                fields[name] = values[number]
        return fields

    spec = _with_size(spec, frame_shape)
    if files.flats or files.darks:
        spec = merged({"signal": {"kind": "intensity"}}, spec)
    return Description(spec, fields_of, counts)


def _with_size(spec: dict[str, Any], frame_shape: tuple[int, int] | None) -> dict[str, Any]:
    if not (frame_shape and (detector := detector_in(spec))):
        return spec
    rows, columns = frame_shape[::-1] if detector.get("transpose") else frame_shape
    return spec | {"scanner": spec["scanner"] | {"detector": {"columns": columns, "rows": rows} | detector}}
