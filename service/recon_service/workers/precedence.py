"""Scans that are acquiring go before work that only improves a finished one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_WAIT_S = 5.0  # so that an endless scan slows the other work, and does not stop it


class Precedence:
    def __init__(self) -> None:
        self._urgent, self._changed = 0, threading.Condition()

    @contextmanager
    def urgent(self) -> Iterator[None]:
        with self._changed:
            self._urgent += 1
        try:
            yield
        finally:
            with self._changed:
                self._urgent -= 1
                self._changed.notify_all()

    def give_way(self, stopping: threading.Event) -> None:
        """Returns once no urgent work is in hand."""
        with self._changed:
            self._changed.wait_for(lambda: not self._urgent or stopping.is_set(), _LONGEST_WAIT_S)
