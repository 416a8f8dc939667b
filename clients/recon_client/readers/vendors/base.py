"""What a scanner's geometry file says about a scan."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol


@dataclass(frozen=True)
class Geometry:
    spec: dict[str, Any]
    views: list[dict[str, Any]]
    """Each view's header fields."""
    has_only_angles: bool = False
    """Whether `views` holds nothing else, so that a list of angles may replace it."""


class VendorReader(Protocol):
    """A module."""

    NAME: str
    STATES_FRAME_SIZE: bool
    """If not, the spec that `read` is given has the frames' size filled in."""

    def recognizes(self, path: Path) -> bool: ...

    def read(self, path: Path, own: dict[str, Any]) -> Geometry:
        """`own` is the user's spec, which adds to the file and overrides it."""


def detector_in(spec: dict[str, Any]) -> dict[str, Any]:
    """Of a spec that is not yet validated."""
    scanner = spec.get("scanner")
    detector = scanner.get("detector") if isinstance(scanner, dict) else None
    return detector if isinstance(detector, dict) else {}
