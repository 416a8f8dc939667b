"""The thread that keeps one session's worker up with its journal."""

import logging
import threading
from collections.abc import Callable
from typing import Protocol

from recon_core.contract.errors import ReconError
from recon_service.storage.durable import storage_error
from recon_service.storage.journal import Journal
from recon_service.worker import Report, Worker

_RETRY_S = 1.0
_log = logging.getLogger(__name__)


class Listener(Protocol):
    id: str

    def on_report(self, report: Report) -> None: ...

    def on_delay(self, cause: ReconError) -> None: ...

    def on_failure(self, error: ReconError) -> None: ...


class Runner:
    def __init__(self, journal: Journal, make_worker: Callable[[], Worker], listener: Listener) -> None:
        self.worker: Worker | None = None
        self._journal, self._make_worker, self._listener = journal, make_worker, listener
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"session-{listener.id}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        """Returns once the batch in hand is done."""
        self._stopping.set()
        self._wake.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            self.worker = self._make_worker()
            while not self._stopping.is_set() and not self._step(self.worker):
                pass
        except ReconError as error:
            self._listener.on_failure(error)
        except MemoryError:
            self._listener.on_failure(
                ReconError("out_of_memory", "the service ran out of memory; ask for a smaller volume")
            )
        except Exception as error:
            _log.exception("session %s: the worker failed", self._listener.id)
            self._listener.on_failure(ReconError("internal_error", f"the worker failed with {type(error).__name__}"))
        finally:
            self.worker = None

    def _step(self, worker: Worker) -> bool:
        """Returns whether the volume is complete."""
        self._wake.clear()
        try:
            report = worker.advance(self._journal.tally.end)
            self._listener.on_report(report)
        except OSError as error:
            self._listener.on_delay(storage_error(error))
            self._stopping.wait(_RETRY_S)
            return False
        if report.caught_up and not self._stopping.is_set():
            self._wake.wait()
        return report.complete
