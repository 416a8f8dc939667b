"""The table's position at a view's time, from messages on their own clock."""

from bisect import bisect_left
from collections import deque
from statistics import median

from recon_core.contract.notices import Warnings

_KEPT_BEHIND = 8  # samples, for views whose times jitter
_LONG_WAIT_S = 0.5


class TableTrack:
    def __init__(self, warn: Warnings, row_mm: float) -> None:
        self._warn, self._row_mm = warn, row_mm
        self._samples: deque[tuple[float, float]] = deque()
        self._intervals_s: deque[float] = deque(maxlen=9)
        self._ended = False

    def add(self, time_s: float, position_mm: float) -> None:
        if self._samples:
            last_s, last_mm = self._samples[-1]
            is_long = len(self._intervals_s) >= 3 and time_s - last_s > 8 * median(self._intervals_s)
            if is_long and abs(position_mm - last_mm) > self._row_mm:  # some encoders are silent at rest
                self._warn(
                    "table_gap",
                    f"No table position came from {last_s:.3f} s to {time_s:.3f} s, while the table went from "
                    f"{last_mm:.1f} to {position_mm:.1f} mm. It was taken to move steadily.",
                )
            self._intervals_s.append(time_s - last_s)
        self._samples.append((time_s, position_mm))
        self._warn("table_stalled", "")

    def end(self) -> None:
        self._ended = True
        self._warn("table_stalled", "")

    def knows(self, time_s: float) -> bool:
        """Whether waiting for more messages could not change `position_mm`."""
        return self._ended or bool(self._samples and self._samples[-1][0] >= time_s)

    def position_mm(self, time_s: float) -> float | None:
        """None unless there are messages on both sides. Those long before `time_s` are forgotten."""
        samples = self._samples
        while len(samples) > _KEPT_BEHIND and samples[_KEPT_BEHIND][0] < time_s:
            samples.popleft()
        if not samples or not samples[0][0] <= time_s <= samples[-1][0]:
            return None
        after = bisect_left(samples, time_s, key=lambda sample: sample[0], hi=min(len(samples), _KEPT_BEHIND + 1))
        (early_s, early_mm), (late_s, late_mm) = samples[max(after - 1, 0)], samples[after]
        return (
            late_mm if late_s == time_s else early_mm + (late_mm - early_mm) * (time_s - early_s) / (late_s - early_s)
        )

    def note_waiting(self, oldest_s: float, newest_s: float) -> None:
        """Views of these times have come, and have no position yet."""
        if newest_s - oldest_s > max(_LONG_WAIT_S, 8 * median(self._intervals_s or [0])):
            self._warn(
                "table_stalled",
                f"No table position has come for the views since {oldest_s:.3f} s. They are stored, and wait for it.",
            )
