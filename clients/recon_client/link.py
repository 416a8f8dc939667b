"""Keeps an outbox connected to the service."""

import asyncio
import json
import logging
import time
from collections.abc import Callable

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from recon_client.errors import RefusedError, UnreachableError
from recon_client.outbox import Outbox
from recon_client.rest import Rest, refusal
from recon_core.contract.errors import ReconError

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 2.0
_MESSAGE_TOO_BIG = 1009
_log = logging.getLogger("recon_client")


class Link:
    def __init__(self, rest: Rest, session_id: str, outbox: Outbox, retry_s: float) -> None:
        self._rest, self._outbox, self._retry_s = rest, outbox, retry_s
        self._url = f"ws{rest.session_url(session_id).removeprefix('http')}/stream"
        self._has_work, self._news = asyncio.Event(), asyncio.Event()
        self._failing_since: float | None = None
        self._pause_s = _FIRST_PAUSE_S
        self.has_raised = False
        self._task = asyncio.create_task(self._run())
        self._task.add_done_callback(lambda _: self._news.set())

    async def until(self, holds: Callable[[], bool]) -> None:
        """Return once `holds()`. Raises whatever stopped the link."""
        await asyncio.sleep(0)  # lets the link run beside a caller that never waits
        while True:
            if self._task.cancelled():
                raise ReconError("closed", "the scan is closed")
            if self._task.done() and (error := self._task.exception()):
                self.has_raised = True
                raise error
            if holds():
                return
            self._news.clear()
            await self._news.wait()

    def nudge(self) -> None:
        """Say that the outbox has something new."""
        self._has_work.set()

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.gather(self._task, return_exceptions=True)

    async def _run(self) -> None:
        while not self._outbox.complete:
            try:
                await self._converse()
                cause: object = "the service closed the connection"
            except InvalidStatus as error:
                cause = refusal(error.response.status_code, bytes(error.response.body))
                if isinstance(cause, RefusedError) and error.response.status_code < 500:
                    raise cause from None
            except ConnectionClosed as error:
                if error.rcvd and error.rcvd.code == _MESSAGE_TOO_BIG:
                    raise RefusedError("too_large", "a frame is larger than the service's max_frame_mb") from None
                cause = error
            except (OSError, WebSocketException) as error:
                cause = error
            if not self._outbox.complete:
                await self._pause(self._outbox.setback or cause)

    async def _pause(self, cause: object) -> None:
        if self._failing_since is None:
            self._failing_since = time.monotonic()
            _log.warning("lost the service (%s); keeping the frames and reconnecting", cause)
        if time.monotonic() - self._failing_since >= self._retry_s:
            code = cause.code if isinstance(cause, ReconError) else "unreachable"
            held = self._outbox.held.next_index if self._outbox.held else 0
            raise UnreachableError(
                code,
                f"gave up after {self._retry_s:g} s: {cause}. "
                f"The service holds {held} of {self._outbox.counts['view']} views",
            )
        await asyncio.sleep(self._pause_s)
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    async def _converse(self) -> None:
        async with connect(
            self._url,
            additional_headers=self._rest.headers,
            ssl=self._rest.tls,
            compression=None,
            proxy=None,
            close_timeout=2,
        ) as socket:
            sender: asyncio.Task[None] | None = None
            try:
                async for text in socket:
                    message = json.loads(text)
                    self._outbox.receive(message)
                    self._news.set()
                    if message["type"] == "ready":
                        sender = asyncio.create_task(self._send_all(socket))
                    if message["type"] == "ack" or (message["type"] == "ready" and not self._outbox.kept_bytes):
                        self._failing_since, self._pause_s = None, _FIRST_PAUSE_S
            finally:
                if sender:
                    sender.cancel()
                    await asyncio.gather(sender, return_exceptions=True)  # the reader sees the same close

    async def _send_all(self, socket: ClientConnection) -> None:
        while True:
            self._has_work.clear()
            while (data := self._outbox.next_to_send()) is not None:
                await socket.send(data)
            await self._has_work.wait()
