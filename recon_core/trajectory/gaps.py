"""Finds lost exposures, which show only as a wider angle step."""

import math
from collections import deque
from statistics import median

from recon_core.contract.errors import Warn

_NEIGHBORS = 4
_WIDE = 1.7  # one lost exposure doubles the step


class GapWatch:
    """Compares each step with those on both sides, so that a gantry that speeds up raises no alarm."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._before: deque[float] = deque(maxlen=_NEIGHBORS)
        self._waiting: deque[tuple[float, float]] = deque()
        self._lost = self._gaps = 0
        self._widest = (0.0, 0.0)

    def add(self, step_rad: float, from_rad: float) -> None:
        self._waiting.append((step_rad, from_rad))
        if len(self._waiting) > _NEIGHBORS:
            self._judge_oldest()

    def finish(self) -> None:
        while self._waiting:
            self._judge_oldest()

    def _judge_oldest(self) -> None:
        step, start = self._waiting.popleft()
        sides = [side for side in (self._before, [later for later, _ in self._waiting]) if side]
        usual = max(map(median, sides), default=math.inf)
        self._before.append(step)
        if step > _WIDE * usual > 0:
            self._gaps += 1
            self._lost += round(step / usual) - 1
            self._widest = max(self._widest, (step, start))
            width_deg, start_deg = map(math.degrees, self._widest)
            self._warn(
                "views_missing",
                f"About {self._lost} exposure(s) are missing, in {self._gaps} gap(s); the widest spans "
                f"{width_deg:.3g} degrees after {start_deg % 360:.4g}. "
                "Their neighbors stand in, which may leave streaks.",
            )
