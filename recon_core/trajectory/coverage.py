"""What a scan covered, judged from the set of its angles and not from the order in which they came."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import TURN, Floats
from recon_core.contract.notices import Warnings
from recon_core.trajectory.gaps import is_bridged, warn_of_gaps

REPEAT_RAD = math.radians(0.002)
"""Views this close are at one angle."""


@dataclass(frozen=True)
class Coverage:
    order: NDArray[np.intp]
    """The views from the widest gap's end round to its start."""
    along_rad: Floats
    """How far each of those lies from the first."""
    start_rad: float
    sense: int

    @classmethod
    def of(cls, angles_rad: Floats, sense: int) -> Self:
        turned = (sense * (angles_rad - angles_rad[0]) + REPEAT_RAD) % TURN
        order = np.argsort(turned, kind="stable")
        gaps = np.diff(turned[order], append=turned[order[0]] + TURN)
        # Among gaps that are about as wide, the last keeps a tidy scan in its order.
        order = np.roll(order, -1 - int(np.flatnonzero(gaps >= gaps.max() - 1e-9)[-1]))
        return cls(order, (turned[order] - turned[order[0]]) % TURN, float(angles_rad[order[0]]), sense)

    @property
    def arc_deg(self) -> float:
        return math.degrees(self.along_rad[-1])

    @cached_property
    def steps_rad(self) -> Floats:
        """Between distinct angles, without the widest gap."""
        steps = np.diff(self.along_rad)
        return np.asarray(steps[steps > REPEAT_RAD])

    @property
    def step_deg(self) -> float:
        return self.arc_deg / max(len(self.steps_rad), 1)

    @property
    def closes_turn(self) -> bool:
        return is_bridged(360 - self.arc_deg, self.step_deg)

    @property
    def unevenness(self) -> float:
        """On a full turn: by how much, root-mean-square, equal weights miss each view's share of it."""
        _, counts = np.unique(np.cumsum(np.diff(self.along_rad, prepend=0) > REPEAT_RAD), return_counts=True)
        gaps = np.r_[self.steps_rad, TURN - self.along_rad[-1]]
        shares = (gaps + np.roll(gaps, 1)) / (2 * TURN)
        return float(np.sqrt(np.mean((shares * len(self.order) / counts - 1) ** 2)))

    def warn_of_gaps(self, warn: Warnings, *, is_turn: bool) -> None:
        """For views in no order. Even among angles drawn at random, the widest gap is about ln n mean steps."""
        gaps = np.diff(self.along_rad, append=TURN if is_turn else self.along_rad[-1])
        step_rad = math.radians(self.step_deg)
        wide = gaps > max((4 + math.log(len(gaps))) * step_rad, math.radians(1))
        if step_rad and wide.any():
            start_rad = self.start_rad + self.sense * self.along_rad[gaps.argmax()]
            warn_of_gaps(
                warn, round(gaps[wide].sum() / step_rad), int(wide.sum()), float(gaps.max()), start_rad, step_rad
            )


def is_about_a_turn(arc_deg: float, step_deg: float) -> bool:
    """Whether an arc is a full turn whose last view does not repeat the first."""
    return 360 - abs(arc_deg) <= min(max(2, 1.5 * step_deg), 90)


def is_about_half_a_turn(arc_deg: float, step_deg: float = 0.0) -> bool:
    """For a parallel beam. Past 185 degrees, there is room to blend what was measured twice."""
    return abs(arc_deg) <= 185 and 180 - abs(arc_deg) <= min(max(15, 1.5 * step_deg), 45)
