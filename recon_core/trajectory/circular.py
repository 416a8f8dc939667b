"""Gives each view its neighbors and its share of the turn, with one view of lookahead."""

import math
from dataclasses import replace

import numpy as np

from recon_core.contract.errors import Warn
from recon_core.contract.geometry import TURN
from recon_core.trajectory.coverage import Coverage
from recon_core.trajectory.gaps import GapWatch
from recon_core.view import View, ViewTriplet

_REPEAT_AHEAD = math.radians(0.002)
_REPEAT_BEHIND = math.radians(0.1)  # an encoder's jitter while the gantry stands


class _Repeats:
    """Views at one angle, averaged."""

    def __init__(self, view: View) -> None:
        self.view, self._count = view, 1

    def add(self, view: View) -> None:
        if replace(view.cone, source_z_mm=self.view.cone.source_z_mm) == self.view.cone:
            self._count += 1
            mean = self.view.values + (view.values - self.view.values) / np.float32(self._count)
            self.view = replace(self.view, values=mean)


class Orbit:
    """Unwraps angles and averages repeats. Views that go back over covered angles get no weight.

    With `closes`, the orbit is one turn: its first view waits for the last, and views past the turn get no weight.
    `sense` is the expected direction. The first step overrules it, unless `sense_is_known`.
    """

    def __init__(self, warn: Warn, sense: int, *, closes: bool, sense_is_known: bool = False) -> None:
        self.sense = sense
        self._warn, self._closes, self._sense_is_known = warn, closes, sense_is_known
        self._gaps = GapWatch(warn)
        self._first: _Repeats | None = None
        self._second: View | None = None
        self._before: View | None = None
        self._current: _Repeats | None = None
        self.start_rad = self._latest_rad = self._lowest_rad = self._highest_rad = 0.0
        self.first_step_rad = 0.0
        self._radii_mm = math.inf, 0.0
        self._views = self._angles = self._unused = 0

    def add(self, view: View) -> ViewTriplet | None:
        view = self._unwrapped(view)
        if self._current is None or self._first is None:
            self._first = self._current = _Repeats(view)
            self._angles = 1
            return None
        ahead = self.sense * (view.angle_rad - self._current.view.angle_rad)
        if self._angles == 1 and ahead < -_REPEAT_BEHIND and not self._sense_is_known:
            self.sense, ahead = -self.sense, -ahead
        past_turn = self.sense * (view.angle_rad - self.start_rad) - TURN if self._closes else -math.inf
        if -_REPEAT_BEHIND <= ahead <= _REPEAT_AHEAD:
            self._current.add(view)
        elif abs(past_turn) <= _REPEAT_AHEAD:
            self._first.add(view)
        elif ahead < 0 or past_turn > 0:
            self._unused += ahead < 0 or past_turn > TURN / 12  # a little overshoot is how gantries stop
        else:
            return self._advance(self._current.view, view)
        return None

    @property
    def coverage(self) -> Coverage:
        up, down = self._highest_rad - self.start_rad, self._lowest_rad - self.start_rad
        used_rad = abs(self._current.view.angle_rad - self.start_rad) if self._current else 0.0
        step_deg = math.degrees(used_rad) / max(self._angles - 1, 1)
        arc_rad, (nearest_mm, farthest_mm) = up if up >= -down else down, self._radii_mm
        went_astray = arc_rad * self.sense < 0
        if went_astray:
            step_deg = math.degrees(abs(arc_rad)) / self._views
        spread = 2 * (farthest_mm - nearest_mm) / (farthest_mm + nearest_mm) if self._views else 0.0
        return Coverage(math.degrees(arc_rad), step_deg, self._views, spread, went_astray)

    def finish(self, *, close: bool) -> list[ViewTriplet]:
        """The views still held. With `close`, the last and the first become neighbors."""
        triplets = []
        if self._first and self._current and self._before and self._second:
            first, last = self._first.view, self._current.view
            after, before = last, first
            if close:
                after = replace(first, angle_rad=first.angle_rad + self.sense * TURN)
                before = replace(last, angle_rad=last.angle_rad - self.sense * TURN)
                self._gaps.add(abs(after.angle_rad - last.angle_rad), last.angle_rad)
            triplets.append(ViewTriplet(self._before, last, after))
            if self._closes:
                triplets.append(ViewTriplet(before, first, self._second))
        self._gaps.finish()
        if self._unused:
            self._warn(
                "views_unused",
                f"{self._unused} view(s) fell on angles that were already covered, and were given no weight. "
                "Angles must advance in one direction.",
            )
        return triplets

    def _advance(self, current: View, after: View) -> ViewTriplet | None:
        self._gaps.add(abs(after.angle_rad - current.angle_rad), current.angle_rad)
        triplet = ViewTriplet(self._before or current, current, after)
        self._before, self._current = current, _Repeats(after)
        self._angles += 1
        if self._second is None:
            self._second, self.first_step_rad = after, abs(after.angle_rad - current.angle_rad)
            return None if self._closes else triplet
        return triplet

    def _unwrapped(self, view: View) -> View:
        if not self._views:
            self.start_rad = self._latest_rad = self._lowest_rad = self._highest_rad = view.angle_rad
        self._views += 1
        self._radii_mm = (
            min(self._radii_mm[0], view.cone.source_axis_mm),
            max(self._radii_mm[1], view.cone.source_axis_mm),
        )
        self._latest_rad = view.angle_rad + TURN * round((self._latest_rad - view.angle_rad) / TURN)
        self._lowest_rad = min(self._lowest_rad, self._latest_rad)
        self._highest_rad = max(self._highest_rad, self._latest_rad)
        return replace(view, angle_rad=self._latest_rad)
