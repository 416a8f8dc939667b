"""What a worker says after each step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import VolumeGeometry
from recon_core.contract.notices import ScanWarning
from recon_core.trajectory.track import Track
from recon_service.storage.durable import storage_error
from recon_service.storage.journal_format import JournalCursor
from recon_service.volume.tail import Piece


@dataclass(frozen=True)
class Report:
    algorithm: str
    grid: VolumeGeometry
    views_taken: int = 0
    final_slices: tuple[int, int] = (0, 0)
    stored_slices: tuple[int, int] = (0, 0)
    warnings: dict[str, ScanWarning] = field(default_factory=dict)
    track: Track = field(default_factory=Track)
    tail: tuple[Piece, ...] = ()
    """The final slices that are on disk, but not among the stored ones."""
    found: dict[str, Any] = field(default_factory=dict)
    """What the spec left open, once it is known."""
    passes: int = 1
    changed: bool = False
    """Whether the volume changed since the report before."""
    caught_up: bool = True
    complete: bool = False
    needs: JournalCursor | None = None
    """From where a restart would read; None for the session's start."""
    kept_from: JournalCursor | None = None
    """Only dropped slices need the records before this."""
    first_kept_slice: int = 0
    preview_level: int = 0
    """Of a volume that is larger than memory: the level that stands in for slices that are not stored."""
    rounds: tuple[int, int] = (0, 0)
    """Of improvement: done, and planned."""
    is_improving: bool = False
    time_steps: int = 0
    first_kept_step: int = 0
    missing_steps: tuple[tuple[int, int], ...] = ()
    """Ranges of earlier ones that are still to be made."""

    @property
    def stage(self) -> tuple[int, int, int, int]:
        """Grows as the work goes on."""
        return self.passes, self.views_taken, self.rounds[0], self.final_slices[1]


def covers(outer: tuple[int, int], inner: tuple[int, int]) -> bool:
    return inner[0] >= inner[1] or (outer[0] <= inner[0] and inner[1] <= outer[1])


def joined(*ranges: tuple[int, int]) -> tuple[int, int]:
    """Of ranges of slices that touch each other."""
    filled = [each for each in ranges if each[0] < each[1]] or [(0, 0)]
    return min(first for first, _ in filled), max(stop for _, stop in filled)


class Delay(ReconError):
    """Work cannot go on just now, and may be tried again."""


@contextmanager
def disk_faults_delay() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = storage_error(error)
        raise Delay(cause.code, cause.message) from error
