"""The thread that keeps one session's worker up with its journal."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from recon_core.contract.errors import ReconError
from recon_service.storage.journal import Journal
from recon_service.workers.budget import Claim, Resources, return_freed_memory
from recon_service.workers.engine import Reconstructor, local_bytes, start
from recon_service.workers.report import Delay, Report
from recon_service.workers.state import ReconstructionState

_RETRY_S = 0.5
_ABANDONED_S, _UNREAD_S = 60.0, 3.0
"""A worker without messages and readers for this long gives its memory to one that waits."""
_log = logging.getLogger(__name__)


class Supervisor:
    """The thread starts when it is woken, and gives its worker up when neither views nor readers have come for long."""

    def __init__(self, journal: Journal, state: ReconstructionState, resources: Resources) -> None:
        self._journal, self._state, self._resources = journal, state, resources
        self._id = state.folder.name
        self.worker: Reconstructor | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()
        self._woken, self._stopping = threading.Event(), threading.Event()
        self._readers, self._is_idle, self._starts_over = 0, False, False
        self._has_reported = False
        self._read_s = self._message_s = -math.inf

    @property
    def is_awake(self) -> bool:
        return self._thread is not None

    def wake(self, *, for_message: bool = False) -> None:
        with self._lock:
            self._message_s = time.monotonic() if for_message else self._message_s
            self._woken.set()
            if not (self._thread or self._stopping.is_set() or self._state.outcome):
                self._thread = threading.Thread(target=self._run, name=f"session-{self._id}", daemon=True)
                self._thread.start()

    def start_over(self) -> None:
        """With a new worker, which checks the files that it goes on from. One that is only starting does so anyway."""
        self._starts_over = self._has_reported
        self.wake()

    @contextmanager
    def kept_for_reader(self) -> Iterator[None]:
        """Within it, a worker that is awake stays so."""
        with self._lock:
            self._readers += 1
        try:
            yield
        finally:
            with self._lock:
                self._readers, self._read_s = self._readers - 1, time.monotonic()

    def stop(self) -> None:
        """For good. Returns once the batch in hand is done."""
        with self._lock:
            self._stopping.set()
            self._woken.set()
            thread = self._thread
        if thread:
            thread.join()

    def _run(self) -> None:
        try:
            while not (self._stopping.is_set() or self._state.outcome):
                try:
                    self._work()
                except Delay as cause:
                    self._state.delay(cause)
                    self._stopping.wait(_RETRY_S)
                    if self._is_needed():
                        continue
                if self._falls_asleep():
                    break
        except ReconError as error:
            self._state.fail(error)
        except MemoryError:
            self._state.fail(ReconError("out_of_memory", "the service ran out of memory; ask for a smaller volume"))
        except Exception as error:
            _log.exception("session %s: the worker failed", self._id)
            self._state.fail(ReconError("internal_error", f"the worker failed with {type(error).__name__}"))
        return_freed_memory()

    def _is_needed(self) -> bool:
        """Whether waiting for memory is worth what it costs the others."""
        return bool(self._readers) or self._journal.state.ended or self._has_news

    def _falls_asleep(self) -> bool:
        with self._lock:
            if self._woken.is_set() or self._state.outcome:
                return False
            _log.info("session %s: idle, so its memory is given back", self._id)
            self._state.delayed_by = self._thread = None
            return True

    @property
    def _has_news(self) -> bool:
        return self._message_s > -math.inf and self._state.report.views_taken < self._journal.state.views

    def _work(self) -> None:
        state, settings = self._state, self._resources.settings
        plan, self._has_reported, self._starts_over = state.plan(), False, False
        self._woken.clear()
        with self._resources.budget.holding(Claim(local_bytes(plan, settings), self._is_spare)):
            worker = self.worker = start(state.folder, state.session, plan, settings)
            try:
                while not (self._stopping.is_set() or state.outcome or self._starts_over):
                    report = self._catch_up(worker)
                    if report and report.caught_up and not report.complete and not self._wait_for_more():
                        break
            finally:
                if not state.outcome:
                    state.note_worker_gone()
                self.worker = None
                worker.close()

    def _catch_up(self, worker: Reconstructor) -> Report | None:
        """One step of an ended scan; of one that is acquiring, as many as there is work for."""
        precedence, state = self._resources.precedence, self._state
        if self._journal.state.ended or state.report.is_improving:
            if state.report.is_improving:
                precedence.give_way(self._stopping)
            return self._step(worker)
        with precedence.urgent():
            while (report := self._step(worker)) and not (report.caught_up or report.complete):
                if self._stopping.is_set() or self._starts_over or report.is_improving:
                    break
        return report

    def _step(self, worker: Reconstructor) -> Report | None:
        self._woken.clear()
        try:
            if report := worker.advance(self._journal.state.end):
                self._state.record(report)
                self._has_reported = True
                self._drop_views(report)
        except Delay as cause:
            self._state.delay(cause)
            self._stopping.wait(_RETRY_S)
            return None
        return report

    def _drop_views(self, report: Report) -> None:
        if report.kept_from and not self._state.session.source_id:
            try:
                self._journal.drop_before(report.kept_from)
            except OSError as error:
                text = f"Old views stay on disk, as they cannot be freed there: {error.strerror}."
                self._state.own_warnings("views_not_dropped", text)

    def _wait_for_more(self) -> bool:
        since_s, idle_s, self._is_idle = time.monotonic(), self._resources.settings.idle_s, True
        try:
            while not (self._stopping.is_set() or self._woken.wait(min(idle_s, _RETRY_S))):
                has_waited = time.monotonic() - max(since_s, self._read_s) >= idle_s and not self._readers
                if has_waited or (self._resources.budget.is_wanted and self._is_spare()):
                    return False
            return True
        finally:
            self._is_idle = False

    def _is_spare(self) -> bool:
        now_s = time.monotonic()
        is_unread = not self._readers and now_s - self._read_s > _UNREAD_S
        return self._is_idle and is_unread and now_s - self._message_s > _ABANDONED_S
