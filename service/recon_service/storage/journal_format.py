"""The bytes of a journal and of its mark."""

import struct
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

from xxhash import xxh3_64_intdigest as checksum

from recon_core.contract.errors import ReconError
from recon_core.contract.status import Held
from recon_service.storage.descriptors import read_at

VERSION = 1
_MAGIC = b"LIVERECONJNL"
FILE_HEADER = _MAGIC + struct.pack("<I", VERSION)
_DROPPING_VERSION = 2
"""Its header has a block to itself, which says where the records that are kept start."""
BLOCK_SIZE, _SECTOR_SIZE = 4096, 512
_CURSOR = struct.Struct("<7Q")
_HEAD = struct.Struct("<B7xIIdQ")
_SEAL = struct.Struct("<Q")
HEAD_SIZE = _HEAD.size + _SEAL.size
_MARK = struct.Struct("<IIQQQQ??6xd")


class Kind(IntEnum):
    VIEW = 1
    DARK = 2
    FLAT = 3
    TABLE = 4
    END = 5


@dataclass(frozen=True)
class Entry:
    kind: Kind
    key: float
    """A frame's index among its kind, or a table message's time."""
    payload: bytes
    """The message as it came."""

    @property
    def message(self) -> bytes | str:
        return self.payload.decode() if self.kind in (Kind.TABLE, Kind.END) else self.payload


@dataclass(frozen=True)
class JournalState:
    """What a journal holds up to `end`."""

    end: int = len(FILE_HEADER)
    last_size: int = 0
    views: int = 0
    darks: int = 0
    flats: int = 0
    table_time_s: float | None = None
    ended: bool = False

    def count(self, kind: Kind) -> int:
        return {Kind.VIEW: self.views, Kind.DARK: self.darks, Kind.FLAT: self.flats}[kind]

    def after(self, entry: Entry) -> Self:
        size = HEAD_SIZE + len(entry.payload)
        return replace(
            self,
            end=self.end + size,
            last_size=size,
            views=self.views + (entry.kind == Kind.VIEW),
            darks=self.darks + (entry.kind == Kind.DARK),
            flats=self.flats + (entry.kind == Kind.FLAT),
            table_time_s=entry.key if entry.kind == Kind.TABLE else self.table_time_s,
            ended=self.ended or entry.kind == Kind.END,
        )

    @property
    def held(self) -> Held:
        return Held(next_index=self.views, darks=self.darks, flats=self.flats, table_time_s=self.table_time_s)


@dataclass(frozen=True)
class JournalCursor:
    """A place in the journal from which a reconstruction can start. All but `views` are byte offsets."""

    offset: int = JournalState().end
    views: int = 0
    table_offset: int = JournalState().end
    darks: tuple[int, int] = (0, 0)
    flats: tuple[int, int] = (0, 0)
    """The span of the set that is in force."""

    @property
    def first_offset(self) -> int:
        return min(self.offset, self.table_offset)


@dataclass(frozen=True)
class Kept:
    """Of a journal whose oldest records may have been dropped."""

    cursor: JournalCursor = JournalCursor()
    """All that it refers to is there."""
    state: JournalState = JournalState()
    """As it was when they were dropped, since the counts can no longer be had from its start."""


NOTHING_DROPPED = Kept(JournalCursor(BLOCK_SIZE, table_offset=BLOCK_SIZE), JournalState(BLOCK_SIZE))


@dataclass(frozen=True)
class Head:
    kind: Kind
    payload_size: int
    previous_size: int
    key: float
    payload_checksum: int


class BadRecord(ReconError):
    def __init__(self, offset: int, *, cut_short: bool) -> None:
        fault = "is cut short" if cut_short else "fails its checksum"
        super().__init__(
            "journal_damaged", f"the stored scan is damaged: the journal's record at byte {offset} {fault}"
        )
        self.offset, self.cut_short = offset, cut_short


def _sealed(fields: bytes, seed: int) -> bytes:
    return fields + _SEAL.pack(checksum(fields, seed))


def pack_head(entry: Entry, before: JournalState) -> bytes:
    # Seeded with its own offset, a head is valid nowhere else.
    fields = _HEAD.pack(entry.kind, len(entry.payload), before.last_size, entry.key, checksum(entry.payload))
    return _sealed(fields, before.end)


def pack_file_header(kept: Kept) -> bytes:
    """It fits in one sector, which a disk writes whole or not at all."""
    at = kept.cursor
    cursor = _sealed(_CURSOR.pack(at.offset, at.views, at.table_offset, *at.darks, *at.flats), 0)
    return _MAGIC + struct.pack("<I", _DROPPING_VERSION) + cursor + pack_mark(kept.state)


def read_file_header(descriptor: int) -> Kept:
    raw = read_at(descriptor, _SECTOR_SIZE, 0)
    header, rest = raw[: len(FILE_HEADER)], raw[len(FILE_HEADER) :]
    if header == FILE_HEADER:
        return Kept()
    if len(header) < len(FILE_HEADER) or not header.startswith(_MAGIC):
        raise BadRecord(0, cut_short=len(header) < len(FILE_HEADER))
    if (version := int.from_bytes(header[len(_MAGIC) :], "little")) != _DROPPING_VERSION:
        raise ReconError("newer_format", f"the journal has format {version}; this release reads up to 2")
    size = _CURSOR.size + _SEAL.size
    state = unpack_mark(rest[size : size + _MARK.size + _SEAL.size])
    if not state or rest[:size] != _sealed(rest[: _CURSOR.size], 0):
        raise BadRecord(0, cut_short=False)
    offset, views, table_offset, *spans = _CURSOR.unpack_from(rest)
    return Kept(JournalCursor(offset, views, table_offset, (spans[0], spans[1]), (spans[2], spans[3])), state)


def read_head(descriptor: int, offset: int) -> Head:
    raw = read_at(descriptor, HEAD_SIZE, offset)
    if len(raw) < HEAD_SIZE or raw != _sealed(raw[: _HEAD.size], offset):
        raise BadRecord(offset, cut_short=len(raw) < HEAD_SIZE)
    kind, *rest = _HEAD.unpack_from(raw)
    return Head(Kind(kind), *rest)


def read_entry(descriptor: int, offset: int) -> Entry:
    head = read_head(descriptor, offset)
    payload = read_at(descriptor, head.payload_size, offset + HEAD_SIZE)
    if len(payload) < head.payload_size or checksum(payload) != head.payload_checksum:
        raise BadRecord(offset, cut_short=len(payload) < head.payload_size)
    return Entry(head.kind, head.key, payload)


def pack_mark(state: JournalState) -> bytes:
    counts = (VERSION, state.last_size, state.end, state.views, state.darks, state.flats)
    return _sealed(_MARK.pack(*counts, state.ended, state.table_time_s is not None, state.table_time_s or 0), 0)


def unpack_mark(raw: bytes) -> JournalState | None:
    if len(raw) != _MARK.size + _SEAL.size or raw != _sealed(raw[: _MARK.size], 0):
        return None
    version, last_size, end, views, darks, flats, ended, has_table, time_s = _MARK.unpack_from(raw)
    return (
        JournalState(end, last_size, views, darks, flats, time_s if has_table else None, ended)
        if version == VERSION
        else None
    )
