"""A journal's frames by kind and index."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from recon_core.archive import FrameKind
from recon_core.contract.messages import Frame, FrameRules, Message, decode
from recon_service.storage.journal import read_entry, read_heads
from recon_service.storage.journal_format import Entry, JournalState, Kind

_FRAME_KINDS: dict[Kind, FrameKind] = {Kind.VIEW: "view", Kind.DARK: "dark", Kind.FLAT: "flat"}


def message_of(entry: Entry, rules: FrameRules) -> Message:
    """A dark or a flat that was sent without an index gets the one under which it is stored."""
    message = decode(entry.message, rules)
    if isinstance(message, Frame) and message.header.index is None:
        return replace(message, header=message.header.model_copy(update={"index": int(entry.key)}))
    return message


class JournalArchive:
    def __init__(self, folder: Path, rules: FrameRules, end: int | None = None) -> None:
        self._folder, self._rules = folder, rules
        self.end = end
        """Set it before the first use. None is for a journal that has ended."""

    def kinds(self) -> Sequence[FrameKind]:
        return self._index[0]

    def frame(self, kind: FrameKind, index: int) -> Frame:
        frame = message_of(read_entry(self._folder, self._index[1][kind][index]), self._rules)
        assert isinstance(frame, Frame)
        return frame

    @cached_property
    def _index(self) -> tuple[list[FrameKind], dict[FrameKind, list[int]]]:
        kinds: list[FrameKind] = []
        offsets: dict[FrameKind, list[int]] = {kind: [] for kind in _FRAME_KINDS.values()}
        for head, offset in read_heads(self._folder, JournalState().end, self.end or sys.maxsize):
            if head.kind == Kind.END:
                break
            if kind := _FRAME_KINDS.get(head.kind):
                kinds.append(kind)
                offsets[kind].append(offset)
        return kinds, offsets
