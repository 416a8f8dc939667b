"""The thread that keeps one session's worker up with its journal."""

import ctypes
import logging
import threading
import time
from contextlib import suppress

from recon_core.contract.errors import ReconError
from recon_service.storage.journal import Journal
from recon_service.workers.budget import Resources
from recon_service.workers.engine import Reconstructor, local_bytes, start
from recon_service.workers.report import Delay, Report
from recon_service.workers.state import ReconstructionState

_RETRY_S = 0.5
_log = logging.getLogger(__name__)


class Supervisor:
    """The thread starts when it is woken, and gives its worker up when neither views nor readers have come for long."""

    def __init__(self, journal: Journal, state: ReconstructionState, resources: Resources) -> None:
        self._journal, self._state, self._resources = journal, state, resources
        self._id = state.folder.name
        self._worker: Reconstructor | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()
        self._woken, self._stopping, self._restored = threading.Event(), threading.Event(), threading.Event()
        self._restored.set()
        self._used_s = 0.0
        self._is_resting = False

    def wake(self) -> None:
        with self._lock:
            self._woken.set()
            if not (self._thread or self._stopping.is_set()):
                self._is_resting = False
                self._thread = threading.Thread(target=self._run, name=f"session-{self._id}", daemon=True)
                self._thread.start()

    def worker_for_reading(self) -> Reconstructor | None:
        """A resting session's volume is built again first, for as long as a reader can be expected to wait."""
        self._used_s = time.monotonic()
        if self._is_resting:
            self.wake()
        self._restored.wait(30)
        return self._worker

    def stop(self) -> None:
        """For good. Returns once the batch in hand is done."""
        with self._lock:
            self._stopping.set()
            self._woken.set()
            thread = self._thread
        if thread:
            thread.join()
        self._restored.set()

    def _run(self) -> None:
        try:
            while self._work() and not self._rest():
                pass
        except ReconError as error:
            self._fail(error)
        except MemoryError:
            self._fail(ReconError("out_of_memory", "the service ran out of memory; ask for a smaller volume"))
        except Exception as error:
            _log.exception("session %s: the worker failed", self._id)
            self._fail(ReconError("internal_error", f"the worker failed with {type(error).__name__}"))
        _return_freed_memory()

    def _fail(self, error: ReconError) -> None:
        self._state.fail(error)
        self._restored.set()

    def _rest(self) -> bool:
        with self._lock:
            if not self._woken.is_set():
                _log.info("session %s: idle, so its memory is given back", self._id)
                self._thread, self._is_resting = None, True
            return self._is_resting

    def _work(self) -> bool:
        """Returns whether it stopped for being idle."""
        plan, budget, settings = self._state.plan(), self._resources.budget, self._resources.settings
        while not self._try_to_reserve(size := local_bytes(plan, settings)):
            if self._stopping.wait(_RETRY_S):
                return False
        try:
            self._worker = start(self._state.folder, plan, settings)
            while not self._stopping.is_set():
                report = self._step(self._worker)
                if report and (report.caught_up or report.complete):
                    self._restored.set()
                    if report.complete:
                        break
                    if not self._wait_for_more():
                        self._restored.clear()
                        return True
            return False
        finally:
            worker, self._worker = self._worker, None
            if worker:
                worker.close()
            budget.give_back(size)

    def _try_to_reserve(self, size: int) -> bool:
        try:
            self._resources.budget.take(size)
        except ReconError as cause:
            self._state.delay(cause)
            return False
        return True

    def _step(self, worker: Reconstructor) -> Report | None:
        self._woken.clear()
        try:
            if report := worker.advance(self._journal.state.end):
                self._state.record(report)
        except Delay as cause:
            self._state.delay(cause)
            self._stopping.wait(_RETRY_S)
            return None
        return report

    def _wait_for_more(self) -> bool:
        self._used_s = time.monotonic()
        while (left_s := self._used_s + self._resources.settings.idle_s - time.monotonic()) > 0:
            if self._stopping.is_set() or self._woken.wait(left_s):
                return True
        return False


def _return_freed_memory() -> None:
    """glibc keeps what threads have freed unless it is asked."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
