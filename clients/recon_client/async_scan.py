"""The client for asyncio programs."""

import asyncio
import logging
import os
import ssl
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from numpy.typing import ArrayLike

from recon_client.errors import UnreachableError
from recon_client.link import Link
from recon_client.outbox import Outbox
from recon_client.rest import Rest
from recon_client.spool import Spool, check_usable, sessions_in
from recon_core.contract.errors import InputError, ReconError
from recon_core.contract.messages import FrameRules
from recon_core.contract.spec import SessionSpec

_LAST_FLUSH_S, _LEAST_REQUEST_S = 2.0, 5.0
_log = logging.getLogger("recon_client")


class AsyncScan:
    """One scan, streamed to the service at `url`. Use it with `async with`.

    Give `spec` to create a session, or `session_id` to go on with one from `next_index`. Frames are copied and kept
    until the service has them on disk; once they exceed `buffer_mb`, sending waits. After `retry_s` without progress a
    call raises `UnreachableError`, and the next one tries again.

    With a `spool` folder, frames are kept there, and sending never waits for the service. Whatever an earlier process
    left in that folder is delivered too.
    """

    id: str

    def __init__(
        self,
        url: str,
        spec: SessionSpec | Mapping[str, Any] | None = None,
        *,
        session_id: str | None = None,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        buffer_mb: float = 512,
        retry_s: float = 300,
        spool: str | os.PathLike[str] | None = None,
    ) -> None:
        if (spec is None) == (session_id is None):
            raise InputError("invalid_request", "give either a spec or a session_id")
        self._rest = Rest(url, token, tls, timeout_s=max(retry_s, _LEAST_REQUEST_S))
        self._spec, self._session_id, self._spool = spec, session_id, None if spool is None else Path(spool)
        self._buffer_bytes, self._retry_s = max(buffer_mb, 0) * 2**20, retry_s
        self._link: Link | None = None
        self._is_closed = False
        self._deliveries: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        if self._spec is not None:
            if self._spool:
                check_usable(self._spool)  # before a session is made in vain
            status = await asyncio.to_thread(self._rest.create, self._spec)
        else:
            status = await asyncio.to_thread(self._rest.status, self._session_id or "")
        self.id, self._first_status, self._is_closed = status["id"], status, False
        self._outbox, self._link = self._connection(status)
        try:
            await self._link.until(lambda: self._outbox.held is not None)
        except BaseException:
            await self._link.stop()
            self._outbox.close()
            raise
        if self._spool:
            self._deliveries = asyncio.create_task(self._deliver_others(self._spool))
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Waits until all that was sent is stored, also after an error. The scan stays open unless it was ended."""
        if self._link is None or (self._is_closed and not self._has_stranded):
            return
        if self._is_closed and self._spool:
            self._outbox, self._link = self._connection(self._first_status)
        try:
            if error is None:
                await self._settle(self._link)
            else:
                is_brief = isinstance(error, UnreachableError) or not isinstance(error, Exception)
                with suppress(ReconError, TimeoutError):
                    async with asyncio.timeout(_LAST_FLUSH_S if is_brief else None):
                        await self._settle(self._link)
        finally:
            if self._deliveries:
                self._deliveries.cancel()
                await asyncio.gather(self._deliveries, return_exceptions=True)
                self._deliveries = None
            await self._link.stop()
            self._outbox.close()
            self._is_closed = True

    @property
    def next_index(self) -> int:
        """The number of views in the scan so far, stored or on their way."""
        return self._outbox.counts["view"]

    @property
    def views_stored(self) -> int:
        return self._outbox.held.next_index if self._outbox.held else 0

    @property
    def warnings(self) -> dict[str, str]:
        """The service's warnings so far, by code."""
        return dict(self._outbox.warnings)

    @property
    def volume_url(self) -> str:
        """For a Zarr reader."""
        return f"{self._rest.session_url(self.id)}/volume.zarr"

    async def send_view(self, pixels: ArrayLike, angle_deg: float | None = None, **fields: Any) -> None:
        """`fields` are the optional keys of a view's header, such as `time_s` or `air`."""
        await self._send(lambda: self._outbox.put_frame("view", pixels, {**fields, "angle_deg": angle_deg}))

    async def send_dark(self, pixels: ArrayLike) -> None:
        await self._send(lambda: self._outbox.put_frame("dark", pixels, {}))

    async def send_flat(self, pixels: ArrayLike) -> None:
        await self._send(lambda: self._outbox.put_frame("flat", pixels, {}))

    async def send_table(self, time_s: float, position_mm: float) -> None:
        await self._send(lambda: self._outbox.put_table(time_s, position_mm))

    async def flush(self) -> None:
        """Wait until all that was sent is on the service's disk. It also delivers what a failed close left."""
        if self._is_closed and self._has_stranded:
            return await self.__aexit__(None, None, None)
        await self._open_link().until(lambda: self._outbox.is_settled)

    async def end(self) -> dict[str, Any]:
        """End the scan, wait for its volume, and return the status."""
        await self._send(lambda: self._outbox.put_end())
        await self._open_link().until(lambda: self._outbox.complete)
        return await self.status()

    async def status(self) -> dict[str, Any]:
        return await asyncio.to_thread(self._rest.status, self.id)

    @property
    def _has_stranded(self) -> bool:
        """Whether messages could still be delivered."""
        return bool(self._link and not self._link.refusal and not self._outbox.is_settled)

    async def _send(self, put: Callable[[], None]) -> None:
        link = self._open_link()
        await link.until(lambda: self._outbox.kept_bytes <= self._buffer_bytes, is_patient=bool(self._spool))
        put()
        link.nudge()

    def _open_link(self) -> Link:
        if self._link is None:
            raise ReconError("closed", "the scan is not open; use it with `async with`")
        if self._is_closed:
            raise ReconError("closed", "the scan is closed")
        return self._link

    async def _settle(self, link: Link) -> None:
        if not (self._outbox.is_settled or link.refusal):
            await link.until(lambda: self._outbox.is_settled)
        if self._deliveries:
            await asyncio.shield(self._deliveries)

    def _connection(self, status: Mapping[str, Any]) -> tuple[Outbox, Link]:
        detector = status["spec"]["scanner"]["detector"]
        shape = detector["rows"], detector["columns"]
        rules = FrameRules(shape[::-1] if detector["transpose"] else shape, status["spec"]["scan"]["kind"] == "helical")
        outbox = Outbox(rules, Spool(self._spool, status["id"]) if self._spool else None)
        return outbox, Link(self._rest, status["id"], outbox, self._retry_s, gives_up=not self._spool)

    async def _deliver_others(self, spool: Path) -> None:
        """What cannot be delivered stays in the folder."""
        for session_id in sessions_in(spool):
            try:
                status = None if session_id == self.id else await asyncio.to_thread(self._rest.status, session_id)
                if status and not status["connected"]:  # connecting would send a live scanner away
                    await self._deliver(*self._connection(status))
            except ReconError as error:
                if error.code != "spool_in_use":
                    _log.warning("the spool holds messages for session %r, which stay there: %s", session_id, error)

    @staticmethod
    async def _deliver(outbox: Outbox, link: Link) -> None:
        try:
            if not outbox.is_settled:
                await link.until(lambda: outbox.is_settled)
        finally:
            await link.stop()
            outbox.close()
