"""Trusts no view blindly: each is judged against its neighbors, and left out if it alone is different."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from recon_core.contract.geometry import TURN, ConeGeometry, Image, Pixels
from recon_core.contract.notices import Warnings, listed
from recon_core.preprocess.clipping import is_noisy
from recon_core.view import View

_LONGEST_RUN, _HISTORY, _LEAST_HISTORY = 3, 8, 3
_NO_BEAM = 3.0  # the most open ray's line integral rises by this much: a twentieth of the beam is left
_SOMETHING = 0.05  # a mean line integral
_FROZEN_VIEWS = 8
_MOST_NAMED = 1000
_ANGLE, _LEVEL = 0, 6
_FEATURES = (
    "angle",
    "source_axis_mm",
    "source_detector_mm",
    "offset_u_mm",
    "offset_v_mm",
    "source height",
    "brightness",
)


class Reading(NamedTuple):
    """What is kept of a view to judge it by."""

    view_index: int
    features: tuple[float, ...]
    """In the order of `_FEATURES`."""
    most_open: float
    """The least line integral of its mean row."""


class NeighborJudge:
    """A reading that continues those before it passes at once. One that does not waits for up to three more: if one of
    them goes on where the earlier ones left off, those between are outliers, and otherwise the scan has changed."""

    def __init__(self, floors: Sequence[float]) -> None:
        self._floors = floors
        """For each feature, a change that is never suspicious."""
        self._last: Reading | None = None
        self._changes: deque[list[float]] = deque(maxlen=_HISTORY)
        self._held: list[Reading] = []

    def add(self, reading: Reading) -> Iterator[tuple[Reading, str | None]]:
        """Those that are decided now, in order, each with the feature that makes it an outlier, or None."""
        if self._last is None or self._odd_feature(reading, len(self._held)) is None:
            yield from ((held, self._odd_feature(held, 0)) for held in self._held)
            self._held = []
            yield self._accepted(reading), None
            return
        self._held.append(reading)
        if len(self._held) > _LONGEST_RUN:
            first, *rest = self._held
            self._held = []
            yield self._accepted(first), None
            for each in rest:
                yield from self.add(each)

    def finish(self) -> Iterator[tuple[Reading, str | None]]:
        """A last view has no one to side with it, so it has to be far off to count as an outlier."""
        held, self._held = self._held, []
        if len(held) == 1:
            yield held[0], self._odd_feature(held[0], 0, leeway=4)
        else:
            yield from ((each, None) for each in held)

    def _accepted(self, reading: Reading) -> Reading:
        if self._last:
            self._changes.append(_changes(self._last, reading))
        self._last = reading
        return reading

    def _odd_feature(self, reading: Reading, skipped: int, leeway: float = 1) -> str | None:
        if not self._last or len(self._changes) < _LEAST_HISTORY:
            return None
        for n, change in enumerate(_changes(self._last, reading)):
            floor = min(self._floors[n], 0.3 * abs(self._last.features[n]) + 1e-3) if n == _LEVEL else self._floors[n]
            if change > floor:
                usual = sorted(each[n] for each in self._changes)[len(self._changes) * 3 // 4]
                if change > (leeway if n == _ANGLE else 1) * (floor + usual * (skipped + (3 if n == _ANGLE else 6))):
                    return _FEATURES[n]
        return None


def _changes(before: Reading, after: Reading) -> list[float]:
    changes = [abs(late - early) for early, late in zip(before.features, after.features, strict=True)]
    changes[_ANGLE] = abs(math.remainder(changes[_ANGLE], TURN))
    return changes


def _mean_row(values: Image) -> Image:
    """On a small frame, `mean` spends most of its time in Python."""
    return np.asarray(np.add.reduce(values) / np.float32(len(values)))


def _has_noise(values: Image) -> bool:
    """Also where a steep profile hides it. The rounding of exact counts is too small to count."""
    steps = np.diff(values)
    return is_noisy(values) or (is_noisy(steps) and float(np.median(np.abs(np.diff(steps)))) > 2e-3)


class Screen:
    def __init__(
        self, cone: ConeGeometry, warn: Warnings, *, is_circular: bool, takes_any_order: bool, looks_back: bool
    ) -> None:
        self._warn, self._is_circular, self._looks_back = warn, is_circular, looks_back
        height_mm = max(cone.rows, 20) * cone.pixel_v_mm
        self._floors = (
            math.inf if takes_any_order else math.radians(2),
            0.05 * cone.source_axis_mm,
            0.05 * cone.source_detector_mm,
            0.1 * cone.columns * cone.pixel_u_mm,
            0.1 * height_mm,
            0.1 * height_mm * cone.to_axis if self._is_circular else math.inf,  # a helix judges its table itself
            0.3 if takes_any_order else 0.05,
        )
        self._judge = NeighborJudge(self._floors)
        self._waiting: dict[int, View] = {}
        self._passed: list[Reading] = []
        """For a second look at the scan's end."""
        self._previous: tuple[Pixels, View, Image] | None = None
        self._most_open: deque[float] = deque(maxlen=4 * _HISTORY)
        self._last_lit: tuple[View, float] | None = None  # with its level
        self._has_moved = self._has_differed = self._was_repeat = self.has_seen_anything = False
        self._still_views = 0
        self._left_out: dict[str, list[int]] = defaultdict(list)

    def sift(self, views: Sequence[View], frames: Mapping[int, Pixels]) -> list[View]:
        """Those that can go on now. `frames` are as sent, by index."""
        passed = []
        for view in views:
            profile, cone = _mean_row(view.values[:: len(view.values) // 16 + 1]), view.cone
            level, most_open = float(np.add.reduce(profile)) / len(profile), float(np.minimum.reduce(profile))
            is_blank = not (level or most_open)
            if self._is_dark(most_open) or (is_blank and self._fell_blank()):
                self._leave_out(view.index, "no beam")
                continue
            self._was_repeat = self._is_repeat(view, frames[view.index], profile)
            if self._was_repeat:
                self._leave_out(view.index, "the same pixels as the view before")
            else:
                self._most_open.append(most_open)
                self._last_lit = view, level
                self.has_seen_anything = self.has_seen_anything or not is_blank or bool(view.values.any())
                geometry = (
                    cone.source_axis_mm,
                    cone.source_detector_mm,
                    cone.offset_u_mm,
                    cone.offset_v_mm,
                    cone.source_z_mm,
                )
                self._waiting[view.index] = view
                if view.has_own_height and not self._is_circular:  # a hop shows another layer, and the same air
                    level = 1 + most_open
                passed += self._decided(
                    self._judge.add(Reading(view.index, (view.angle_rad, *geometry, level), most_open))
                )
        return passed

    def finish(self) -> list[View]:
        return self._decided(self._judge.finish())

    def in_hindsight(self) -> set[int]:
        """Views that passed, and should not have. The first ones had no neighbors before them to be judged by."""
        if len(self._passed) < 2 * _HISTORY:
            return set()
        usual = median(reading.most_open for reading in self._passed)
        found = {each.view_index: "no beam" for each in self._passed if each.most_open > usual + _NO_BEAM}
        if abs(median(reading.features[_LEVEL] for reading in self._passed)) > _SOMETHING:
            found |= {each.view_index: "no beam" for each in self._passed if not each.features[_LEVEL]}
        judge, opening = (
            NeighborJudge(self._floors),
            [each for each in self._passed if each.view_index not in found][: 3 * _HISTORY],
        )
        first_ones = {each.view_index for each in opening[: _LEAST_HISTORY + 1]}
        verdicts = [verdict for each in reversed(opening) for verdict in judge.add(each)] + list(judge.finish())
        found |= {each.view_index: f"an odd {odd}" for each, odd in verdicts if odd and each.view_index in first_ones}
        for index, reason in found.items():
            self._leave_out(index, reason)
        return set(found)

    def _is_dark(self, most_open: float) -> bool:
        """Against many views, so that one flash or one hot pixel does not make all after it look dark."""
        before, lit = self._most_open, most_open - _NO_BEAM
        return len(before) >= _LEAST_HISTORY and lit > max(before[-1], 0) and lit > median(before)

    def _fell_blank(self) -> bool:
        """An object cannot leave a circular scan's field in one view. It can leave a helix's, but its noise cannot."""
        if not self._last_lit:
            return False
        view, level = self._last_lit
        return abs(level) > _SOMETHING and (self._is_circular or _has_noise(view.values))

    def _decided(self, verdicts: Iterable[tuple[Reading, str | None]]) -> list[View]:
        passed = []
        for reading, odd in verdicts:
            view = self._waiting.pop(reading.view_index)
            if odd:
                self._leave_out(view.index, f"an odd {odd}")
                continue
            passed.append(view)
            if self._looks_back:
                self._passed.append(reading)
        return passed

    def _is_repeat(self, view: View, pixels: Pixels, profile: Image) -> bool:
        """Exact projections of a round object or of air are all alike too, so it takes noise, or a scan that moved."""
        previous, self._previous = self._previous, (pixels, view, profile)
        if not previous or not (
            self._was_repeat or abs(math.remainder(view.angle_rad - previous[1].angle_rad, TURN)) > 1e-9
        ):
            return False
        middle = len(pixels) // 2
        if not (np.array_equal(pixels[middle], previous[0][middle]) and np.array_equal(pixels, previous[0])):
            if not self._has_moved and profile.shape == previous[2].shape:
                self._has_moved = bool(np.abs(profile - previous[2]).max() > 2e-3 * np.abs(profile).max())
                self._warn("frames_frozen", "")
            self._still_views, self._has_differed = 0, True
            return False
        if self._has_differed:
            return (self._is_circular and self._has_moved) or _has_noise(view.values)
        self._still_views += 1
        if self._still_views == _FROZEN_VIEWS and is_noisy(view.values):
            text = "All views so far have the same pixels, noise and all. The detector or its driver repeats one frame."
            self._warn("frames_frozen", text, is_invalid=True)
        return False

    def _leave_out(self, index: int, reason: str) -> None:
        if len(self._left_out[reason]) < _MOST_NAMED:
            self._left_out[reason].append(index)
            named = "; ".join(f"{listed(indices)}, with {why}" for why, indices in self._left_out.items())
            self._warn("views_left_out", f"Views that do not fit their neighbors were left out: {named}.")
