"""The stream's rules: which messages enter the journal, which are repeats, and which are refused."""

from collections.abc import Iterable

from recon_core.contract.errors import InputError, ReconError
from recon_core.contract.messages import End, Frame, FrameRules, Message, Table, decode
from recon_core.contract.spec import SessionSpec
from recon_service.limits import check_json
from recon_service.settings import Settings
from recon_service.storage.durable import storage_error
from recon_service.storage.journal import Journal
from recon_service.storage.journal_format import Entry, Kind


def accept(journal: Journal, spec: SessionSpec, messages: Iterable[bytes | str], settings: Settings) -> None:
    """Store `messages` with one sync. If one is refused, those before it are stored and the error is raised."""
    with journal.lock:
        batch = _Batch(journal, spec)
        try:
            for raw in messages:
                check_json(_json_of(raw), settings)
                batch.add(raw)
        except OSError as error:
            raise storage_error(error) from error
        finally:
            batch.commit()


def _json_of(raw: bytes | str) -> bytes:
    if isinstance(raw, str):
        return raw.encode()
    size = int.from_bytes(raw[:4], "little")
    return raw[4 : 4 + size] if 4 + size <= len(raw) else b""


class _Batch:
    def __init__(self, journal: Journal, spec: SessionSpec) -> None:
        self._journal, self._rules = journal, FrameRules.of(spec)
        self._tally = journal.tally
        self._entries: list[Entry] = []

    def add(self, raw: bytes | str) -> None:
        message = decode(raw, self._rules)
        place = self._place(message)
        if place is None:
            return
        if self._tally.ended:
            raise InputError("session_ended", f"the scan ended after {self._tally.views} views and takes nothing new")
        entry = Entry(*place, raw.encode() if isinstance(raw, str) else raw)
        self._entries.append(entry)
        self._tally = self._tally.after(entry)

    def commit(self) -> None:
        entries, self._entries = self._entries, []
        self._journal.append(entries)

    def _place(self, message: Message) -> tuple[Kind, float] | None:
        """The kind and key of a new message; None for an exact repeat."""
        if isinstance(message, End):
            if message.views not in (None, self._tally.views):
                raise InputError(
                    "view_count_mismatch",
                    f"end says that {message.views} views were sent, but {self._tally.views} came",
                )
            return None if self._tally.ended else (Kind.END, 0)
        return self._place_table(message) if isinstance(message, Table) else self._place_frame(message)

    def _place_table(self, table: Table) -> tuple[Kind, float] | None:
        latest = self._tally.table_time_s
        if latest is None or table.time_s > latest:
            return Kind.TABLE, table.time_s
        held = self._held(Kind.TABLE, table.time_s)
        if isinstance(held, Table) and held.position_mm == table.position_mm:
            return None
        raise InputError(
            "table_out_of_order",
            f"table times must rise: {table.time_s!r} came after {latest!r}, and does not repeat an earlier message",
        )

    def _place_frame(self, frame: Frame) -> tuple[Kind, float] | None:
        name, index = frame.header.type, frame.header.index
        kind = Kind[name.upper()]
        expected = self._tally.count(kind)
        if index is None or index == expected or (index > expected and self._tally.ended):
            return kind, expected
        if index > expected:
            raise InputError(
                "index_skipped",
                f"{name} {index} came where {expected} was next. "
                "The index counts frames sent, also past a lost exposure",
            )
        held = self._held(kind, index)
        if isinstance(held, Frame) and _content(held) == _content(frame):
            return None
        raise InputError("index_conflict", f"{name} {index} is already held, with other pixels or another header")

    def _held(self, kind: Kind, key: float) -> Message | None:
        self.commit()
        if self._journal.damage:
            raise ReconError(self._journal.damage.code, self._journal.damage.message)
        entry = self._journal.find(kind, key)
        return decode(entry.message, self._rules) if entry else None


def _content(frame: Frame) -> object:
    # A scanner may stamp `meta` anew on each attempt; the exposure is the same.
    return frame.header.model_dump(exclude={"index", "shape", "meta"}), frame.pixels.tobytes()
