"""The client for programs without asyncio."""

import asyncio
import os
import ssl
import threading
from collections.abc import Coroutine, Mapping
from types import TracebackType
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from recon_client.async_scan import AsyncScan
from recon_core.contract.errors import ReconError
from recon_core.contract.spec import SessionSpec

T = TypeVar("T")
_WIND_DOWN_S = 3.0


class Scan:
    """An `AsyncScan` on a thread of its own, so that it sends and reconnects while the caller takes the next frame.

    It connects when made. Use it with `with`, or call `close`. Its methods may be called from several threads.
    """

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
        self._scan = AsyncScan(
            url, spec, session_id=session_id, token=token, tls=tls, buffer_mb=buffer_mb, retry_s=retry_s, spool=spool
        )
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="recon_client", daemon=True)
        self._thread.start()
        try:
            self._call(self._scan.__aenter__())
        except BaseException:
            self._stop_thread()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if not self._loop.is_closed():
            try:
                self._call(self._scan.__aexit__(kind, error, trace))
            finally:
                self._call(self._wind_down())
                if not self._scan._has_stranded:  # `flush` or `close` can still deliver those
                    self._stop_thread()

    def close(self) -> None:
        """Wait until all that was sent is stored, and disconnect. The scan stays open unless it was ended."""
        self.__exit__(None, None, None)

    @property
    def id(self) -> str:
        return self._scan.id

    @property
    def next_index(self) -> int:
        return self._scan.next_index

    @property
    def views_stored(self) -> int:
        return self._scan.views_stored

    @property
    def warnings(self) -> dict[str, str]:
        return self._scan.warnings

    @property
    def volume_url(self) -> str:
        return self._scan.volume_url

    def send_view(self, pixels: ArrayLike, angle_deg: float | None = None, **fields: Any) -> None:
        self._call(self._scan.send_view(pixels, angle_deg, **fields))

    def send_dark(self, pixels: ArrayLike) -> None:
        self._call(self._scan.send_dark(pixels))

    def send_flat(self, pixels: ArrayLike) -> None:
        self._call(self._scan.send_flat(pixels))

    def send_table(self, time_s: float, position_mm: float) -> None:
        self._call(self._scan.send_table(time_s, position_mm))

    def flush(self) -> None:
        self._call(self._scan.flush())

    def end(self) -> dict[str, Any]:
        return self._call(self._scan.end())

    def status(self) -> dict[str, Any]:
        return self._call(self._scan.status())

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        if self._loop.is_closed():
            work.close()
            raise ReconError("closed", "the scan is closed")
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    @staticmethod
    async def _wind_down() -> None:
        """Lets a call that Ctrl-C cancelled give back what it holds."""
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=_WIND_DOWN_S)

    def _stop_thread(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
