"""Finds where in a journal each time step of a continuous scan starts, from the views' headers alone."""

from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np

from recon_core.contract.errors import InputError
from recon_core.contract.messages import Frame, FrameRules, ViewHeader, header_of
from recon_core.plan import Plan
from recon_core.preprocess.overrides import Overrider
from recon_core.trajectory.travel import Travel
from recon_core.trajectory.windows import Windows
from recon_service.storage.journal_file import read_openings
from recon_service.storage.journal_format import HEAD_SIZE, BadRecord, JournalCursor, Kind
from recon_service.storage.records import StepStart
from recon_service.workers.journal_reader import with_calibration

_VIEWS_BEFORE = 6
"""A window's first view needs its neighbor, and some more to be judged by."""


class StepFinder:
    def __init__(self, folder: Path, plan: Plan, start: StepStart) -> None:
        self._folder, self._windows = folder, Windows.of(plan)
        self._rules, self._overrider = FrameRules.of(plan.spec), Overrider(plan.spec.overrides)
        self._at, self._travel, self._open_sets = start.cursor, replace(start.travel), set[Kind]()
        self._recent: deque[tuple[JournalCursor, Travel]] = deque(maxlen=_VIEWS_BEFORE)
        self._starts = deque([start])
        self.whole_steps = start.step
        """The journal is known to hold the whole windows of the steps before this one."""

    def look(self, journal_end: int, until_step: int | None = None) -> None:
        for head, offset, opening in read_openings(self._folder, self._at.offset, journal_end, Kind.VIEW):
            if until_step is not None and self._starts[-1].step >= until_step:
                return
            at, next_offset = self._at, offset + HEAD_SIZE + head.payload_size
            if head.kind == Kind.VIEW:
                self._follow(self._header(opening, offset))
                at, self._open_sets = replace(at, views=at.views + 1), set()
            elif head.kind in (Kind.DARK, Kind.FLAT):
                at = with_calibration(at, head.kind, next_offset, self._open_sets)
            self._at = replace(at, offset=next_offset)

    def start_for(self, step: int) -> StepStart:
        """The latest that it has found. Earlier ones are forgotten."""
        while len(self._starts) > 1 and self._starts[1].step <= step:
            self._starts.popleft()
        return self._starts[0]

    def _header(self, opening: bytes, offset: int) -> ViewHeader | None:
        try:
            header = header_of(opening, self._rules)[0]
        except InputError:
            raise BadRecord(offset, cut_short=False) from None
        frame = self._overrider.apply(Frame(header, np.empty(0)), header.index or 0)
        return frame.header if frame and isinstance(frame.header, ViewHeader) else None

    def _follow(self, header: ViewHeader | None) -> None:
        if not header:
            return
        travel, windows = self._travel, self._windows
        self._recent.append((self._at, replace(travel)))
        travel.advance(header.source_rad)
        along_rad = travel.along_rad(travel.turned_rad)
        while windows.span(step := self._starts[-1].step + 1)[0] <= along_rad:
            cursor, before = self._recent[0]
            self._starts.append(StepStart(step=step, cursor=cursor, travel=before))
        while windows.span(self.whole_steps)[1] <= along_rad:
            self.whole_steps += 1
