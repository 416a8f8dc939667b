"""A scan that is ready to be played: simulated, or read from files."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from recon_client.scan import Scan
from recon_core.contract.geometry import Pixels


@dataclass(frozen=True)
class Shot:
    kind: Literal["view", "dark", "flat"]
    pixels: Pixels
    fields: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TableReading:
    time_s: float
    position_mm: float


@dataclass(frozen=True)
class Source:
    spec: dict[str, Any]
    views: int | None
    play: Callable[[], Iterator[Shot | TableReading]]
    """Starts from the beginning at each call."""
    doubts_direction: bool = False
    """Whether the views themselves should be asked which way it turned."""


def send(source: Source, scan: Scan, *, views_per_s: float | None = None) -> None:
    """Send everything but `end`."""
    start_s, views = time.monotonic(), 0
    for item in source.play():
        if isinstance(item, TableReading):
            scan.send_table(item.time_s, item.position_mm)
        elif item.kind == "view":
            if views_per_s:
                time.sleep(max(start_s + views / views_per_s - time.monotonic(), 0))
            scan.send_view(item.pixels, **item.fields)
            views += 1
        else:
            (scan.send_dark if item.kind == "dark" else scan.send_flat)(item.pixels)
