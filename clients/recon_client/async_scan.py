"""The client for asyncio programs."""

import asyncio
import ssl
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

from numpy.typing import ArrayLike

from recon_client.link import Link
from recon_client.outbox import Outbox
from recon_client.rest import Rest
from recon_core.contract.errors import InputError, ReconError
from recon_core.contract.messages import FrameRules
from recon_core.contract.spec import SessionSpec

_LAST_FLUSH_S = 2.0


class AsyncScan:
    """One scan, streamed to the service at `url`. Use it with `async with`.

    Give `spec` to create a session, or `session_id` to go on with one from `next_index`. Frames are copied and kept
    until the service has them on disk; once they exceed `buffer_mb`, sending waits. A lost connection is made again
    for up to `retry_s`.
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
    ) -> None:
        if (spec is None) == (session_id is None):
            raise InputError("invalid_request", "give either a spec or a session_id")
        self._rest = Rest(url, token, tls)
        self._spec, self._session_id = spec, session_id
        self._buffer_bytes, self._retry_s = max(buffer_mb, 0) * 2**20, retry_s
        self._link: Link | None = None

    async def __aenter__(self) -> Self:
        if self._spec is not None:
            status = await asyncio.to_thread(self._rest.create, self._spec)
        else:
            status = await asyncio.to_thread(self._rest.status, self._session_id or "")
        self.id = status["id"]
        detector = status["spec"]["scanner"]["detector"]
        shape = detector["rows"], detector["columns"]
        self._outbox = Outbox(
            FrameRules(shape[::-1] if detector["transpose"] else shape, status["spec"]["scan"]["kind"] == "helical")
        )
        self._link = Link(self._rest, self.id, self._outbox, self._retry_s)
        try:
            await self._until(lambda: self._outbox.held is not None)
        except BaseException:
            await self._link.close()
            raise
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Waits until all that was sent is stored, also after an error. The scan stays open unless it was ended."""
        if self._link is None:
            return
        try:
            if error is None:
                if not self._outbox.is_settled and not self._link.has_raised:
                    await self.flush()
            else:
                with suppress(ReconError, TimeoutError):
                    async with asyncio.timeout(None if isinstance(error, Exception) else _LAST_FLUSH_S):
                        await self.flush()
        finally:
            await self._link.close()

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
        """Wait until all that was sent is on the service's disk."""
        await self._until(lambda: self._outbox.is_settled)

    async def end(self) -> dict[str, Any]:
        """End the scan, wait for its volume, and return the status."""
        await self._send(lambda: self._outbox.put_end())
        await self._until(lambda: self._outbox.complete)
        return await self.status()

    async def status(self) -> dict[str, Any]:
        return await asyncio.to_thread(self._rest.status, self.id)

    async def _send(self, put: Callable[[], None]) -> None:
        await self._until(lambda: self._outbox.kept_bytes <= self._buffer_bytes)
        put()
        if self._link:
            self._link.nudge()

    async def _until(self, holds: Callable[[], bool]) -> None:
        if self._link is None:
            raise ReconError("closed", "the scan is not open; use it with `async with`")
        await self._link.until(holds)
