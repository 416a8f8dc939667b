"""Tells listeners, in any thread, that something has changed."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


class Notifier:
    def __init__(self) -> None:
        self.listeners: set[Callable[[], None]] = set()

    def notify(self) -> None:
        for listener in self.listeners.copy():
            listener()

    @contextmanager
    def as_event(self) -> Iterator[asyncio.Event]:
        """An event of the running loop that each notification sets."""
        loop, event = asyncio.get_running_loop(), asyncio.Event()

        def listener() -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(event.set)

        self.listeners.add(listener)
        try:
            yield event
        finally:
            self.listeners.discard(listener)


async def wait_and_clear(event: asyncio.Event, timeout_s: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    event.clear()
