"""Turns views with raw table positions into runs: unbroken stretches of a smooth helix."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon_core.checkpoint import Bookmark
from recon_core.contract.geometry import TURN, ConeGeometry, Image
from recon_core.contract.notices import Warnings
from recon_core.trajectory.alignment import on_detector_of
from recon_core.trajectory.gaps import GapWatch
from recon_core.trajectory.smoothing import local_parabolas
from recon_core.view import View

SMOOTHING_RAD = math.radians(20)
"""Each way. Long enough to hide encoder steps, and shorter than a belt takes to stop."""
_WIDEST_GAP_RAD = math.radians(25)
_LEAST_STEP_RAD, _BACKWARD_RAD = math.radians(0.002), math.radians(10)
_IMPOSSIBLE_PITCH = 3


@dataclass(frozen=True)
class HelixView:
    values: Image
    angle_rad: float
    """Unwrapped."""
    z_mm: float
    slope_mm: float
    """dz per radian of `angle_rad`."""
    bookmark: Bookmark | None


@dataclass(frozen=True)
class Stretch:
    views: list[HelixView]
    ends_run: bool


class Helix:
    def __init__(self, warn: Warnings, cone: ConeGeometry, feed_mm: float) -> None:
        self.sense = 0
        self._warn, self._cone, self._feed_mm = warn, cone, abs(feed_mm)
        self._gaps = GapWatch(warn)
        self._opening: list[View] = []
        self._run: list[View] = []
        self._emitted = 0
        self._latest_rad = self._last_step_rad = 0.0
        self._half_turn: deque[tuple[float, float]] = deque()
        self._unused = 0
        self._fastest_mm = 0.0

    def add(self, views: Sequence[View], *, is_last: bool = False) -> Iterator[Stretch]:
        for view in self._once_sense_is_known(views, is_last):
            ahead = (self.sense * (view.angle_rad - self._latest_rad) + _BACKWARD_RAD) % TURN - _BACKWARD_RAD
            if ahead < _LEAST_STEP_RAD and self._run:
                self._unused += 1
                self._warn(
                    "views_unused", f"{self._unused} view(s) did not advance in angle, and were given no weight."
                )
                continue
            self._latest_rad = view.angle_rad + TURN * round(
                (self._latest_rad + self.sense * ahead - view.angle_rad) / TURN
            )
            view = replace(view, angle_rad=self._latest_rad)
            if self._run:
                last = self._run[-1]
                step_rad, jumped = abs(view.angle_rad - last.angle_rad), self._has_jumped(last, view)
                breaks = step_rad > max(_WIDEST_GAP_RAD, 3 * self._last_step_rad) and (len(self._run) > 1 or jumped)
                if jumped and not breaks:
                    continue  # a reading that comes back soon was a glitch, and its views count as lost
                self._gaps.add(step_rad, last.angle_rad)
                self._last_step_rad = min(step_rad, self._last_step_rad or step_rad)
                if breaks:
                    yield self._smoothed(ends_run=True)
            self._run.append(view)
        if is_last:
            self._gaps.finish()
        yield self._smoothed(ends_run=is_last)

    def _once_sense_is_known(self, views: Sequence[View], is_last: bool) -> Sequence[View]:
        if self.sense:
            return views
        self._opening += views
        first_rad = self._opening[0].angle_rad if self._opening else 0.0
        turned = [math.remainder(view.angle_rad - first_rad, TURN) for view in self._opening[:256]]
        clear = next((angle for angle in turned if abs(angle) > math.radians(2)), None)
        if not turned or (clear is None and len(turned) < 256 and not is_last):
            return []
        self.sense = 1 if (clear or turned[-1]) >= 0 else -1
        self._latest_rad = first_rad
        opening, self._opening = self._opening, []
        return opening

    def _has_jumped(self, last: View, view: View) -> bool:
        from_mm, to_mm = last.cone.source_z_mm, view.cone.source_z_mm
        turns = abs(view.angle_rad - last.angle_rad) / TURN
        if abs(to_mm - from_mm) <= 2 * self._cone.row_mm + _IMPOSSIBLE_PITCH * self._cone.height_mm * turns:
            return False
        self._warn(
            "table_jump",
            f"The table's position jumped from {from_mm:.1f} to {to_mm:.1f} mm. Views around a jump are left out.",
        )
        return True

    def _smoothed(self, *, ends_run: bool) -> Stretch:
        run = self._run
        if not run:
            return Stretch([], ends_run)
        progress = np.array([self.sense * view.angle_rad for view in run])
        stop = (
            len(run) if ends_run else max(int(np.searchsorted(progress, progress[-1] - SMOOTHING_RAD)), self._emitted)
        )
        fitted = local_parabolas(
            progress, np.array([view.cone.source_z_mm for view in run]), self._emitted, stop, SMOOTHING_RAD
        )
        views = [
            HelixView(self._values_from(z_mm, view), view.angle_rad, z_mm, self.sense * slope_mm, view.bookmark)
            for view, (z_mm, slope_mm) in zip(run[self._emitted : stop], fitted.tolist(), strict=True)
        ]
        for view in views:
            self._watch_speed(view)
        if ends_run:
            self._run, self._emitted = [], 0
            self._half_turn.clear()
        else:
            forgotten = max(int(np.searchsorted(progress, progress[stop] - SMOOTHING_RAD)) - 1, 0)
            self._run, self._emitted = run[forgotten:], stop - forgotten
        return Stretch(views, ends_run)

    def _values_from(self, z_mm: float, view: View) -> Image:
        """An encoder's step from the smooth helix is noise. A focal spot's hop is real, and moves the rows."""
        return on_detector_of(self._cone, view, z_mm if view.has_own_height else None).values

    def _watch_speed(self, view: HelixView) -> None:
        """Over half a turn, which is what an algorithm feels and an encoder's noise does not reach."""
        self._half_turn.append((view.angle_rad, view.z_mm))
        while (turned := abs(view.angle_rad - self._half_turn[0][0])) >= math.pi:
            speed_mm = abs(view.z_mm - self._half_turn.popleft()[1]) * TURN / turned
            if speed_mm > max(1.03 * self._feed_mm + self._cone.row_mm / 2, 1.01 * self._fastest_mm):
                self._fastest_mm = speed_mm
                self._warn(
                    "feed_exceeded",
                    f"The table moved {speed_mm:.1f} mm a turn near {view.z_mm:.1f} mm, and feed_mm is "
                    f"{self._feed_mm:g}. Slices there may show artifacts, or be missing.",
                )
