"""Where messages wait for their ack."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from recon_core.contract.status import Held


@dataclass(frozen=True, eq=False)
class Item:
    kind: str
    key: float
    """A frame's index among its kind, or a table message's time."""
    load: Callable[[], bytes | str]
    bytes_in_memory: int = 0

    def is_within(self, held: Held) -> bool:
        if self.kind == "table":
            return held.table_time_s is not None and self.key <= held.table_time_s
        return self.key < {"view": held.next_index, "dark": held.darks, "flat": held.flats}.get(self.kind, 0)


class Keeper:
    """This one keeps them in memory."""

    def left_over(self) -> list[Item]:
        """From an earlier process, in order."""
        return []

    def keep(self, kind: str, key: float, data: bytes | str) -> Item:
        return Item(kind, key, lambda: data, len(data))

    def drop(self, items: Iterable[Item]) -> None:
        """The service has them."""

    def close(self) -> None:
        """Whatever was not dropped stays, if it can."""
