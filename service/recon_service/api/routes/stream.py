"""The scanner's WebSocket.

Three tasks share a connection. One receives, one stores whatever has arrived with a single sync, and one reports.
The reporter only ever sends the latest state, so a scanner that does not read holds up nothing and queues nothing.
"""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from recon_core.contract.errors import ReconError
from recon_core.contract.replies import Ack, Complete, ErrorReply, ProgressReply, Ready, Reply, WarningReply
from recon_core.numerics.pool import core_left_free
from recon_service.api.common import TheRegistry
from recon_service.monitoring.counters import STREAM_ERRORS
from recon_service.monitoring.notifier import wait_and_clear
from recon_service.sessions.session import Session
from recon_service.sessions.silence import SILENCE_CODES

router = APIRouter()
_RETRYABLE = {"storage_full", "storage_failed"}
_INBOX_BYTES, _INBOX_MESSAGES = 16 * 2**20, 1024
_PRESSING_BYTES = 2**21
"""With this much to store at once, receiving needs a core to itself."""
_PROGRESS_S = 0.25
_FAREWELL_S = 5.0
_log = logging.getLogger(__name__)
# Readers may fill the default pool while they wait for a batch; the journal must never queue behind them.
_journal_threads = ThreadPoolExecutor(64, thread_name_prefix="journal")


@router.get("/v1/sessions/{session_id}/stream", include_in_schema=False)
async def stream_without_upgrade() -> None:
    text = "this is a WebSocket, and the request asks for none; a proxy must pass on the headers Upgrade and Connection"
    raise ReconError("upgrade_required", text)


@router.websocket("/v1/sessions/{session_id}/stream")
async def stream(socket: WebSocket, session_id: str, registry: TheRegistry) -> None:
    session = registry.get(session_id)
    await socket.accept()
    session.catch_up()
    with session.changed.as_event() as changed:
        await _Connection(socket, session, changed).serve()


class _Connection:
    def __init__(self, socket: WebSocket, session: Session, changed: asyncio.Event) -> None:
        self._socket, self._session, self._changed = socket, session, changed
        self._loop = asyncio.get_running_loop()
        self._inbox: list[bytes | str] = []
        self._inbox_bytes = 0
        self._has_mail, self._has_room = asyncio.Event(), asyncio.Event()
        self._storing = self._ack_due = self._gone = False
        self._error: ReconError | None = None
        self._warnings_sent: dict[str, str] = {}

    async def serve(self) -> None:
        session = self._session
        earlier, session.ingest.scanner = session.ingest.scanner, self._dismiss
        if earlier:
            earlier(ReconError("replaced", "another connection has taken over this session"))
        session.changed.notify()
        tasks: list[asyncio.Task[None]] = []
        try:
            await self._store([])  # waits out what the earlier connection was storing
            await self._send(Ready(state=session.state, **dict(session.journal.state.held)))
            tasks = [asyncio.create_task(job()) for job in (self._receive, self._store_arrivals, self._report)]
            _, storer, reporter = tasks
            await asyncio.wait([storer, reporter], return_when=asyncio.FIRST_COMPLETED)
            if self._gone:
                await storer  # what did arrive is kept, also if its ack cannot be sent
            elif storer.done():
                await asyncio.wait([reporter], timeout=_FAREWELL_S)
            for task in tasks:
                if task.done():
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            if session.ingest.scanner == self._dismiss:
                session.ingest.scanner = None
                session.changed.notify()

    def _dismiss(self, error: ReconError) -> None:
        """Safe from any thread."""
        self._error = self._error or error
        for event in (self._has_mail, self._changed):
            self._loop.call_soon_threadsafe(event.set)

    async def _receive(self) -> None:
        while (event := await self._socket.receive())["type"] == "websocket.receive":
            message = event["text"] if event.get("bytes") is None else event["bytes"]
            self._inbox.append(message)
            self._inbox_bytes += len(message)
            self._has_mail.set()
            if self._inbox_bytes >= _INBOX_BYTES or len(self._inbox) >= _INBOX_MESSAGES:
                self._has_room.clear()
                await self._has_room.wait()
        self._gone = True
        self._has_mail.set()

    async def _store_arrivals(self) -> None:
        while not self._error and (self._inbox or not self._gone):
            if not self._inbox:
                self._has_mail.clear()
                await self._has_mail.wait()
                continue
            messages, self._inbox, self._inbox_bytes = self._inbox, [], 0
            self._has_room.set()
            await self._store(messages)
            self._ack_due = True
            self._changed.set()

    async def _store(self, messages: list[bytes | str]) -> None:
        self._storing = True
        try:
            with core_left_free() if sum(map(len, messages)) >= _PRESSING_BYTES else nullcontext():
                await self._loop.run_in_executor(_journal_threads, self._session.ingest.accept, messages, self._dismiss)
        except ReconError as error:
            self._error = self._error or error
        finally:
            self._storing = False

    async def _report(self) -> None:
        session, progress_sent, progress_at = self._session, self._session.progress(), 0.0
        while not self._gone:
            last_word = self._last_word()
            if self._ack_due and not self._error:
                self._ack_due = False
                await self._send(Ack(**dict(session.journal.state.held)))
            if last_word or time.monotonic() - progress_at >= _PROGRESS_S:
                progress_at = time.monotonic()
                await self._send_warnings()
                if (progress := session.progress()) != progress_sent:
                    await self._send(ProgressReply(**dict(progress)))
                    progress_sent = progress
            if last_word:
                await self._send(last_word)
                with suppress(WebSocketDisconnect, RuntimeError):
                    await self._socket.close(1000 if last_word.type == "complete" else 1008)
                return
            await wait_and_clear(self._changed, _PROGRESS_S)

    def _last_word(self) -> Complete | ErrorReply | None:
        session, error = self._session, self._error
        if self._storing or (self._inbox and not error):
            return None
        if not error and session.error and session.journal.state.ended:
            error = ReconError("reconstruction_failed", f"the views are stored, but {session.error.message}")
        if not error:
            return Complete() if session.state == "complete" else None
        STREAM_ERRORS.labels(error.code).inc()
        _log.warning("session %s: sent the scanner %s: %s", session.id, error.code, error)
        return ErrorReply(
            code=error.code,
            message=error.message,
            retryable=error.code in _RETRYABLE,
            next_index=session.journal.state.views,
        )

    async def _send_warnings(self) -> None:
        for notice in self._session.warnings:
            if notice.code not in SILENCE_CODES and self._warnings_sent.get(notice.code) != notice.message:
                self._warnings_sent[notice.code] = notice.message
                await self._send(WarningReply(**dict(notice)))

    async def _send(self, reply: Reply) -> None:
        with suppress(WebSocketDisconnect, RuntimeError):  # the receiver finds out, once it has read what came
            await self._socket.send_json(reply.model_dump())
