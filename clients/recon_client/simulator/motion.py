"""How a table moves: its position in mm, by the degrees that the gantry has turned."""

import math
from collections.abc import Callable
from typing import TypeAlias

Motion: TypeAlias = Callable[[float], float]
_BRAKING_DEG = 50.0


def steady(feed_mm: float, zero_at_deg: float) -> Motion:
    return lambda deg: (deg - zero_at_deg) * feed_mm / 360


def halting(feed_mm: float, stop_at_deg: float, rest_deg: float) -> Motion:
    """Brakes over 50 degrees to rest at position 0, and starts again as quickly."""

    def since_rest(deg: float) -> float:
        return max(deg, 0) ** 2 / (2 * _BRAKING_DEG) if deg < _BRAKING_DEG else deg - _BRAKING_DEG / 2

    return lambda deg: (since_rest(deg - stop_at_deg - rest_deg) - since_rest(stop_at_deg - deg)) * feed_mm / 360


def surging(mean_mm: float, swing_mm: float, zero_at_deg: float) -> Motion:
    """The feed swings about its mean, once in one and a half turns."""

    def position_mm(deg: float) -> float:
        turns = (deg - zero_at_deg) / 360
        return mean_mm * turns + swing_mm * 1.5 / math.tau * math.sin(math.tau * turns / 1.5)

    return position_mm
