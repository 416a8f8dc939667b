"""Rebuilds damaged chunks from the journal, beside whatever else the session does."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Image, Reader
from recon_core.plan import Pass, Plan
from recon_core.planning.memory import memory_bytes
from recon_service.storage.durable import replace_file, storage_error
from recon_service.storage.journal import Journal
from recon_service.storage.records import Gap, StepStart
from recon_service.storage.waypoints import Waypoints
from recon_service.volume.layout import SLAB, Chunk, Layout
from recon_service.volume.store import FOLDER_NAME, SERIES_NAME, Damage, VolumeStore
from recon_service.volume.writing import write_slabs
from recon_service.workers.budget import Claim, Resources, return_freed_memory
from recon_service.workers.replay import Replay
from recon_service.workers.report import Delay, covers
from recon_service.workers.series import StepRun
from recon_service.workers.slabs import division_of, passes_of
from recon_service.workers.state import ReconstructionState

_RETRY_S, _REMEMBERED_S = 0.5, 60.0
_ROUNDING = 1e-3  # of a chunk's largest value
_log = logging.getLogger(__name__)


class _Comparison(VolumeStore):
    """Is handed a slab's chunks anew. It keeps those that are damaged on disk, and holds the others against theirs."""

    def __init__(self, store: VolumeStore) -> None:
        super().__init__(store.root, store.layout, store.step)
        self.replacements: dict[Chunk, bytes] = {}
        self.largest = self.difference = 0.0

    def write(self, chunk: Chunk, values: Image) -> None:
        try:
            stored = self.layout.decode(chunk.level, self.encoded(chunk))[tuple(map(slice, values.shape))]
        except (Damage, RuntimeError, ValueError):
            self.replacements[chunk] = self.layout.encode(chunk.level, values)
            return
        self.largest = max(self.largest, float(np.abs(stored).max()))
        self.difference = max(self.difference, float(np.abs(stored - values).max()))

    def sync(self, chunks: Sequence[Chunk]) -> None:
        if self.difference > _ROUNDING * self.largest:
            raise ReconError("volume_damaged", "the stored views no longer give the chunks around it")
        for first in set(map(self.layout.file_of, self.replacements)):
            parts = [self.replacements.get(each) or self.encoded(each) for each in self.layout.sharing_file(first)]
            self.path_of(first).parent.mkdir(parents=True, exist_ok=True)
            replace_file(self.path_of(first), self.file_content(parts))
        super().sync(list(self.replacements))


class Repairer:
    def __init__(self, journal: Journal, state: ReconstructionState, resources: Resources) -> None:
        self._journal, self._state, self._resources = journal, state, resources
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None
        self._failures: dict[tuple[int, int | None], tuple[float, str]] = {}

    def request(self, damage: Damage, step: int | None = None) -> None:
        """Starts on it unless it is busy. Raises if it has just failed at that slab."""
        slab = damage.first_slice // SLAB
        with self._lock:
            failed_s, cause = self._failures.get((slab, step), (-math.inf, ""))
            if time.monotonic() - failed_s < _REMEMBERED_S:
                raise ReconError(damage.code, f"{damage}, and cannot be rebuilt ({cause}); reconstruct the scan again")
            if not (self._stopping.is_set() or self._thread):
                _log.warning("session %s: %s; rebuilding it", self._state.folder.name, damage)
                self._thread = threading.Thread(target=self._run, args=(slab, step), name="repair", daemon=True)
                self._thread.start()

    def stop(self) -> None:
        with self._lock:
            self._stopping.set()
            thread = self._thread
        if thread:
            thread.join()

    def _run(self, slab: int, step: int | None) -> None:
        try:
            # The pass that made the slab gives the same bits again.
            plan, settings = self._state.plan(), self._resources.settings
            passes = passes_of(plan, settings)
            if division_of(plan, settings):
                passes = [Pass(plan, range(slab * SLAB, min((slab + 1) * SLAB, plan.grid.shape[0])))]
            work = next(each for each in passes if each.slices is None or slab * SLAB in each.slices)
            while not self._stopping.is_set():
                with suppress(Delay), self._resources.budget.holding(Claim(memory_bytes(work.region_plan))):
                    return self._rebuild(work, slab) if step is None else self._rebuild_step(plan, step)
                self._stopping.wait(_RETRY_S)
        except Exception as error:
            cause = str(storage_error(error) if isinstance(error, OSError) else error) or type(error).__name__
            _log.error("session %s: slab %d cannot be rebuilt: %s", self._state.folder.name, slab, cause)
            self._failures[slab, step] = time.monotonic(), cause
        finally:
            return_freed_memory()
            with self._lock:
                self._thread = None
            self._state.changed.notify()

    def _rebuild(self, work: Pass, slab: int) -> None:
        state, report = self._state, self._state.report
        wanted = slab * SLAB, min((slab + 1) * SLAB, report.stored_slices[1])
        saved = Waypoints(state.folder).earliest_start(state.session)
        replay = Replay(state.folder, state.session, work, saved, saved)
        while not covers(replay.pipeline.final_slices, wanted):
            if self._stopping.is_set():
                return
            if replay.caught_up:
                raise ReconError("volume_damaged", "the stored views do not reach it")
            replay.step(self._journal.state.end)
            first, stop = replay.pipeline.final_slices
            replay.pipeline.release(range(first, wanted[0]))
            replay.pipeline.release(range(wanted[1], stop))
        store = VolumeStore(state.folder / FOLDER_NAME, Layout.of(state.session, report.grid))
        first, stop = replay.pipeline.final_slices if work.plan.has_preview else wanted
        for each in range(first // SLAB, -(-stop // SLAB)):
            write_slabs(_Comparison(store), replay.pipeline.read, [each])

    def _rebuild_step(self, plan: Plan, step: int) -> None:
        folder, record = self._state.folder, self._state.session
        store = VolumeStore(folder / SERIES_NAME, Layout.of(record, plan.grid), step)

        def keep(_: int, read: Reader) -> None:
            write_slabs(_Comparison(store), read, range(store.layout.chunk_counts(0)[0]))

        run = StepRun(folder, record, plan, Gap(first=step, stop=step + 1, start=StepStart(cursor=record.start)), keep)
        while not (run.caught_up or self._stopping.is_set()):
            run.step(self._journal.state.end)
