"""The frames of a scan, for passes that need them in another order than they came."""

from collections.abc import Sequence
from typing import Literal, Protocol, TypeAlias

from recon_core.contract.messages import Frame, Table

FrameKind: TypeAlias = Literal["view", "dark", "flat"]


class Archive(Protocol):
    def kinds(self) -> Sequence[FrameKind]:
        """Of all the frames, in the order in which they came."""

    def frame(self, kind: FrameKind, index: int, rows: slice | None = None) -> Frame:
        """With `rows`, the others may be 0."""


class MemoryArchive:
    def __init__(self) -> None:
        self.messages: list[Frame | Table] = []
        self._frames: dict[FrameKind, list[Frame]] = {"view": [], "dark": [], "flat": []}

    def add(self, message: Frame | Table) -> None:
        self.messages.append(message)
        if isinstance(message, Frame):
            self._frames[message.header.type].append(message)

    def kinds(self) -> Sequence[FrameKind]:
        return [message.header.type for message in self.messages if isinstance(message, Frame)]

    def frame(self, kind: FrameKind, index: int, rows: slice | None = None) -> Frame:
        return self._frames[kind][index]
