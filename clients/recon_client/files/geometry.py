"""What a scanner's geometry file says about a scan."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Geometry:
    spec: dict[str, Any]
    views: list[dict[str, Any]]
    """Each view's header fields."""


def detector_in(spec: dict[str, Any]) -> dict[str, Any]:
    """Of a spec that is not yet validated."""
    scanner = spec.get("scanner")
    detector = scanner.get("detector") if isinstance(scanner, dict) else None
    return detector if isinstance(detector, dict) else {}
