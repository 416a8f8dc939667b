"""Reads a journal into a pipeline.

Table messages have a cursor of their own, which runs only as far ahead as the next view needs. So a view whose
position is late waits in the journal, and so do positions that are early.
"""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from recon_core.archive import Archive
from recon_core.contract.messages import End, Frame, FrameRules, Message, Table, ViewHeader, decode
from recon_core.pipeline import Pipeline
from recon_service.storage.journal_archive import message_of
from recon_service.storage.journal_file import read_entries, read_entry, read_heads
from recon_service.storage.journal_format import HEAD_SIZE, JournalCursor, Kind
from recon_service.volume.layout import SLAB

_LONGEST_STEP_S = 1.0


class JournalReader:
    def __init__(self, folder: Path, pipeline: Pipeline, start: JournalCursor, *, ends_early: bool = False) -> None:
        """If it `ends_early`, it does so at the last view that the spec asks for, or that its slices need."""
        self._ends_early = ends_early
        wanted = pipeline.plan.spec.overrides.views
        self._last_views = wanted[1] if wanted and ends_early else None
        self._folder, self._pipeline, self._rules = folder, pipeline, FrameRules.of(pipeline.plan.spec)
        self._at, self._table_offset = JournalCursor(), 0
        self._newest_view: int | None = None
        self._open_sets: set[Kind] = set()
        self._has_position = self._has_timed_views = False
        self.ended = self.caught_up = False
        self.pauses: dict[int, JournalCursor] = {}
        """Long stops that an earlier run found, by the count of views before each."""
        self._go_to(start)

    @property
    def offset(self) -> int:
        return self._at.offset

    def take_batch(self, journal_end: int) -> None:
        """A helical scan that is behind goes on to a whole slab, which spares its slices the way through the tail."""
        pipeline, deadline_s = self._pipeline, time.monotonic() + _LONGEST_STEP_S
        taken, slabs = pipeline.views_taken, _whole_slabs(pipeline)
        self.caught_up = True
        for entry, next_offset in read_entries(self._folder, self._at.offset, journal_end):
            at, message = self._at, message_of(entry, self._rules)
            if entry.kind == Kind.VIEW and (resumed := self.pauses.get(at.views)):
                pipeline.pass_over(resumed.views - at.views)
                self._go_to(resumed)
                self.caught_up = False
                break
            if isinstance(message, End):
                self.ended, self.caught_up = True, False
            elif isinstance(message, Table):
                if not self._rules.helical:
                    self._take(message)
                elif not self._has_position:  # the first one places an open volume
                    self._read_table(next_offset, None)
            elif isinstance(message.header, ViewHeader):
                if not self._read_table(journal_end, message.header):
                    break
                self._has_timed_views |= self._rules.helical and message.header.own_z_mm is None
                table_offset = self._recent_tables[0] if self._has_timed_views else at.offset
                pipeline.take(message, replace(at, table_offset=table_offset))
                at, self._open_sets = replace(at, views=at.views + 1), set()
            else:
                self._take(message)
                at = with_calibration(at, entry.kind, next_offset, self._open_sets)
            self._at = replace(at, offset=next_offset)
            if at.views == self._last_views and isinstance(message, Frame) and message.header.type == "view":
                pipeline.flush()
                self.ended = pipeline.has_all_views
            if self._has_its_slices:
                break
            if pipeline.views_taken > taken and (
                not self._rules.helical or _whole_slabs(pipeline) != slabs or time.monotonic() > deadline_s
            ):
                self.caught_up = False
                break
        pipeline.flush()
        if self._has_its_slices:
            self.ended, self.caught_up = True, False

    @property
    def _has_its_slices(self) -> bool:
        pipeline = self._pipeline
        return self._ends_early and not pipeline.plan.is_open and pipeline.final_slices == (0, pipeline.grid.shape[0])

    def _go_to(self, start: JournalCursor) -> None:
        for kind, span, had in ((Kind.DARK, start.darks, self._at.darks), (Kind.FLAT, start.flats, self._at.flats)):
            for entry, _ in read_entries(self._folder, *span) if span != had else ():
                if entry.kind == kind:
                    self._take(message_of(entry, self._rules))
        self._at, self._table_offset = start, max(start.table_offset, self._table_offset)
        self._recent_tables = deque([start.table_offset], maxlen=3)

    def _take(self, message: Message) -> None:
        if not isinstance(message, End):
            self._pipeline.take(message)

    def _read_table(self, end: int, header: ViewHeader | None) -> bool:
        """Up to `end`, or until `header` has its position. Returns whether it need wait no longer."""
        pipeline = self._pipeline
        if header and not pipeline.waits_for_table(header):
            return True
        for head, offset in read_heads(self._folder, self._table_offset, end):
            if head.kind == Kind.VIEW:
                self._newest_view = offset
            elif head.kind == Kind.END:
                pipeline.table.end()
            elif head.kind == Kind.TABLE:
                self._take(self._message_at(offset))
                self._recent_tables.append(offset)
                self._has_position = True
            self._table_offset = offset + HEAD_SIZE + head.payload_size
            if header and not pipeline.waits_for_table(header):
                return True
        newest = self._message_at(self._newest_view) if self._newest_view else None
        if header and isinstance(newest, Frame) and isinstance(newest.header, ViewHeader):
            pipeline.table.note_waiting(header.time_s or 0.0, newest.header.time_s or 0.0)
        return False

    def _message_at(self, offset: int) -> Message:
        return decode(read_entry(self._folder, offset).message, self._rules)


class OrderedReader:
    """For a pass that names its views."""

    caught_up = False

    def __init__(self, archive: Archive, pipeline: Pipeline, order: Sequence[int]) -> None:
        self._archive, self._pipeline, self._waiting = archive, pipeline, deque(order)

    @property
    def ended(self) -> bool:
        return not self._waiting

    def take_batch(self, journal_end: int) -> None:
        for _ in range(min(self._pipeline.plan.batch_views, len(self._waiting))):
            self._pipeline.take(self._archive.frame("view", self._waiting[0], self._pipeline.rows_needed))
            self._waiting.popleft()
        self._pipeline.flush()


def _whole_slabs(pipeline: Pipeline) -> int:
    first, stop = pipeline.final_slices
    return max(stop // SLAB + -first // SLAB, 0)


def with_calibration(at: JournalCursor, kind: Kind, next_offset: int, open_sets: set[Kind]) -> JournalCursor:
    """After a dark or a flat. `open_sets` are the kinds that have come since the latest view, and it adds to them."""
    start = (at.darks if kind == Kind.DARK else at.flats)[0] if kind in open_sets else at.offset
    open_sets.add(kind)
    return replace(at, darks=(start, next_offset)) if kind == Kind.DARK else replace(at, flats=(start, next_offset))
