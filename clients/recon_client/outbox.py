"""The scanner's side of the protocol, with no I/O: what to send, what to keep, and what an answer means."""

from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from recon_client.errors import RefusedError
from recon_core.contract.errors import InputError, ReconError
from recon_core.contract.messages import End, FrameRules, Table, encode, make_frame, next_table
from recon_core.contract.status import Held


@dataclass(frozen=True)
class _Item:
    kind: str
    key: float
    data: bytes | str

    def is_within(self, held: Held) -> bool:
        if self.kind == "table":
            return held.table_time_s is not None and self.key <= held.table_time_s
        return self.key < {"view": held.next_index, "dark": held.darks, "flat": held.flats}.get(self.kind, 0)


class Outbox:
    def __init__(self, rules: FrameRules) -> None:
        self._rules = rules
        self.held: Held | None = None
        """None until the first `ready`."""
        self.counts: Counter[str] = Counter()
        self.kept_bytes = 0
        self.warnings: dict[str, str] = {}
        self.complete = self.ended = False
        self.setback: ReconError | None = None
        """The service's latest retryable error."""
        self._sent: deque[_Item] = deque()
        self._unsent: deque[_Item] = deque()
        self._views_ever_sent = 0
        self._last_table: Table | None = None

    @property
    def is_settled(self) -> bool:
        """Whether every frame and table message is on the service's disk."""
        return all(item.kind == "end" for queue in (self._sent, self._unsent) for item in queue)

    def put_frame(self, kind: str, pixels: ArrayLike, fields: Mapping[str, Any]) -> None:
        if taken := {"type", "index", "dtype", "shape"} & set(fields):
            raise InputError("invalid_message", f"the client sets {', '.join(sorted(taken))} by itself")
        frame = make_frame(pixels, self._rules, {**fields, "type": kind, "index": self.counts[kind]})
        self._put(_Item(kind, self.counts[kind], encode(frame)))
        self.counts[kind] += 1

    def put_table(self, time_s: float, position_mm: float) -> None:
        table = next_table(self._last_table, time_s, position_mm)
        if table != self._last_table:
            self._put(_Item("table", table.time_s, encode(table)))
            self._last_table = table

    def put_end(self) -> None:
        if not (self.ended or self.complete):
            self._put(_Item("end", 0, encode(End(type="end", views=self.counts["view"]))))
        self.ended = True

    def next_to_send(self) -> bytes | str | None:
        if not self._unsent:
            return None
        item = self._unsent.popleft()
        self._sent.append(item)
        if item.kind == "view":
            self._views_ever_sent = max(self._views_ever_sent, int(item.key) + 1)
        return item.data

    def receive(self, message: Mapping[str, Any]) -> None:
        """Raises `RefusedError` if the scan cannot go on."""
        match message.get("type"):
            case "ready":
                self._go_on_from(Held.model_validate(message), message["state"])
            case "ack":
                self.held, self.setback = Held.model_validate(message), None
                while self._sent and self._sent[0].is_within(self.held):
                    self.kept_bytes -= len(self._sent.popleft().data)
            case "warning":
                self.warnings[message["code"]] = message["message"]
            case "error" if message["retryable"]:
                self.setback = ReconError(message["code"], message["message"])
            case "error":
                raise RefusedError(message["code"], message["message"])
            case "complete":
                self._check_nothing_is_left()
                self._sent.clear()
                self._unsent.clear()
                self.complete, self.kept_bytes = True, 0

    def _put(self, item: _Item) -> None:
        if self.complete:
            raise RefusedError("session_ended", "the session has ended and takes nothing new")
        if self.ended:
            raise InputError("session_ended", "end() was called, so the scan takes nothing new")
        self._unsent.append(item)
        self.kept_bytes += len(item.data)

    def _go_on_from(self, held: Held, state: str) -> None:
        if self.held is None:
            self.counts.update(view=held.next_index, dark=held.darks, flat=held.flats)
            self._views_ever_sent = held.next_index
        elif held.next_index < self.held.next_index:
            raise RefusedError(
                "views_lost", f"the service acknowledged {self.held.next_index} views and now holds {held.next_index}"
            )
        elif held.next_index > self._views_ever_sent:
            raise RefusedError("replaced", "another scanner has added views to this session")
        self.held = held
        items = [*self._sent, *self._unsent]
        # The newest view that seems held goes again, so that the service checks that it is ours.
        probe = next((item for item in reversed(items) if item.kind == "view" and item.is_within(held)), None)
        self._sent, self._unsent = deque(), deque(item for item in items if item is probe or not item.is_within(held))
        self.kept_bytes = sum(len(item.data) for item in self._unsent)
        if state in ("finishing", "complete"):
            self._check_nothing_is_left()

    def _check_nothing_is_left(self) -> None:
        if self.held and self.held.next_index < self.counts["view"]:
            raise RefusedError(
                "session_ended", f"the session was ended with {self.held.next_index} of our {self.counts['view']} views"
            )
