"""What a pass needs to go on after a restart, without reading the scan from its start."""

from dataclasses import dataclass, field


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
    bookmark: object = None
    """Of the view to start at; None if the one given before still holds."""
