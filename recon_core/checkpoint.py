"""What a pass needs to go on after a restart, without reading the scan from its start."""

from dataclasses import dataclass, field
from typing import TypeAlias

from recon_core.contract.geometry import Pixels

CorrectionStates: TypeAlias = dict[str, dict[str, Pixels]]
"""By each correction's `state_key`."""


@dataclass(frozen=True)
class Bookmark:
    """A view at which a pass can start again."""

    place: object
    """The caller's own note of where the view came from."""
    corrections: CorrectionStates


@dataclass
class SliceProgress:
    """Of a volume whose slices become final one after another."""

    first_z_mm: float | None = None
    """Of slice 0. None while an open volume waits for the table's first position."""
    direction: int = 0
    """0 until the table has shown it."""
    done: int = 0
    uncovered: list[tuple[int, int]] = field(default_factory=list)
    step_rad: float = 0.0
    """The usual angle between views."""


@dataclass(frozen=True)
class RestartPoint:
    progress: SliceProgress
    place: object = None
    """Of the view to start at; None for the scan's start."""
    corrections: CorrectionStates = field(default_factory=dict)
    """As they were before that view."""
