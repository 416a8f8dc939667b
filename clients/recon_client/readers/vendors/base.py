"""What a scanner's geometry file says about a scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol

from recon_client.readers.hdf5.recording import Recording


@dataclass(frozen=True)
class Geometry:
    spec: dict[str, Any]
    views: list[dict[str, Any]]
    """Each view's header fields."""
    has_only_angles: bool = False
    """Whether `views` holds nothing else, so that a list of angles may replace it."""
    assumed: tuple[str, ...] = ()
    """What the file does not settle, in words."""
    spare_views: int = 0
    """So many of the last `views` need not be there."""
    counts_spare: bool = False
    """Whether the file's own count includes those."""
    start_deg: float = 0.0
    """What the scanner's own table of angles leaves out."""
    prefix: str | None = None
    """Of the frames' names, before their number."""
    folder: Path | None = None
    calibration: Mapping[Literal["dark", "flat"], str] = field(default_factory=dict)
    """The prefixes of those frames, if they are still to be applied."""
    doubts_direction: bool = False
    """Whether the views themselves should be asked which way it turned."""
    recording: Recording | None = None
    """If the file holds the frames too."""


class VendorReader(Protocol):
    """A module."""

    NAME: str
    STATES_FRAME_SIZE: bool
    """If not, the spec that `read` is given has the frames' size filled in."""
    MARK: str
    """A pattern in the file's first lines, which tells it from others with that suffix."""

    def recognizes(self, path: Path) -> bool: ...

    def read(self, path: Path, own: dict[str, Any]) -> Geometry:
        """`own` is the user's spec, which adds to the file and overrides it."""


def detector_in(spec: dict[str, Any]) -> dict[str, Any]:
    """Of a spec that is not yet validated."""
    scanner = spec.get("scanner")
    detector = scanner.get("detector") if isinstance(scanner, dict) else None
    return detector if isinstance(detector, dict) else {}


def stepped(start_deg: float, step_deg: float, count: int) -> list[dict[str, Any]]:
    return [{"angle_deg": start_deg + n * step_deg} for n in range(count)]


def cone_spec(name: str, axis_mm: float, detector_mm: float, air: float | None, **detector: object) -> dict[str, Any]:
    """Of a scanner that stores intensities, with the top row first."""
    scanner = {"source_axis_mm": axis_mm, "source_detector_mm": detector_mm, "detector": detector | {"flip_v": True}}
    return {"name": name[:200], "scanner": scanner, "signal": {"kind": "intensity"} | ({"air": air} if air else {})}
