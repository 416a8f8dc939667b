"""What a scan covered."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Coverage:
    """What a scan's angles turned out to be."""

    arc_deg: float
    """From the first view to the farthest; negative if angles fell."""
    step_deg: float
    views: int
    radius_spread: float = 0.0
    """The range of the source's distance from the axis, over its middle."""
    went_astray: bool = False
    """Whether the first step went against the rest, and set the wrong direction."""


def closes_turn(coverage: Coverage) -> bool:
    """Whether a planned full turn is still one. A few exposures lost across its start are bridged."""
    return 360 - abs(coverage.arc_deg) <= min(max(15, 3 * coverage.step_deg), 90)


def is_about_a_turn(arc_deg: float, step_deg: float) -> bool:
    """Whether an arc is a full turn whose last view does not repeat the first."""
    return 360 - abs(arc_deg) <= min(max(2, 1.5 * step_deg), 90)
