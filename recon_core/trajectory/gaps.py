"""Finds lost exposures, which show only as a wider angle step."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import islice, pairwise
from statistics import median

from recon_core.contract.notices import Warnings

_NEIGHBORS, _AHEAD, _BEHIND = 4, 24, 128
_WIDE = 1.7  # one lost exposure doubles the step
_JITTER_SIGMAS = 7
_BRIDGED_DEG, _BRIDGED_STEPS = 15, 3


def is_bridged(gap_deg: float, step_deg: float) -> bool:
    """Whether the views beside a gap can stand in for it."""
    return gap_deg <= min(max(_BRIDGED_DEG, _BRIDGED_STEPS * step_deg), 90)


def jitter_of(steps: Sequence[float]) -> float:
    """The standard deviation that an encoder's noise gives a step. A gantry that speeds up adds next to nothing."""
    changes = [abs(late - early) for early, late in pairwise(steps)]
    return 0.86 * median(changes) if changes else 0.0


def warn_of_gaps(warn: Warnings, lost: int, gaps: int, widest_rad: float, start_rad: float, step_rad: float) -> None:
    width_deg = math.degrees(widest_rad)
    warn(
        "views_missing",
        f"About {lost} exposure(s) are missing, in {gaps} gap(s); the widest spans {width_deg:.3g} degrees after "
        f"{math.degrees(start_rad) % 360:.4g}. Their neighbors stand in, which may leave streaks.",
        is_invalid=not is_bridged(width_deg, math.degrees(step_rad)),
    )


class GapWatch:
    """Compares each step with those on both sides, so that neither a speeding gantry nor a noisy encoder alarms it."""

    def __init__(self, warn: Warnings) -> None:
        self._warn = warn
        self._before: deque[float] = deque(maxlen=_BEHIND)
        self._waiting: deque[tuple[float, float]] = deque()
        self._lost = self._gaps = 0
        self._widest = (0.0, 0.0, 0.0)

    def add(self, step_rad: float, from_rad: float) -> None:
        self._waiting.append((step_rad, from_rad))
        if len(self._waiting) > _AHEAD:
            self._judge_oldest()

    def finish(self) -> None:
        while self._waiting:
            self._judge_oldest()

    def _judge_oldest(self) -> None:
        step, start = self._waiting.popleft()
        before, after = (
            list(islice(reversed(self._before), _NEIGHBORS)),
            [each for each, _ in islice(self._waiting, _NEIGHBORS)],
        )
        usual = max((median(side) for side in (before, after) if side), default=math.inf)
        if step > _WIDE * usual > 0:
            around = [*self._before, *(each for each, _ in self._waiting)]
            if step - usual > _JITTER_SIGMAS * jitter_of(around):
                self._gaps += 1
                self._lost += round(step / usual) - 1
                self._widest = max(self._widest, (step, start, usual))
                warn_of_gaps(self._warn, self._lost, self._gaps, *self._widest)
        self._before.append(step)
