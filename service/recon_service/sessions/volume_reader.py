"""The one way to a session's voxels, and the only place that says "not ready". It gives the truth or an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

import numpy as np

from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Image, Region, shape_of
from recon_service.volume.layout import SLAB, Chunk, Layout, Reader
from recon_service.volume.store import FOLDER_NAME, Damage, VolumeStore
from recon_service.volume.tail import Tail
from recon_service.workers.repair import Repairer
from recon_service.workers.report import Report, covers, joined
from recon_service.workers.state import ReconstructionState
from recon_service.workers.supervisor import Supervisor

T = TypeVar("T")


class NotReady(ReconError):
    """Asking again can help, once the session has changed."""

    def __init__(self, reason: str, *, is_soon: bool = True) -> None:
        super().__init__("not_ready", f"{reason}; try again")
        self.is_soon = is_soon


class VolumeReader:
    """Its methods wait for a batch at most, and start whatever it takes to answer later."""

    def __init__(self, state: ReconstructionState, supervisor: Supervisor, repairer: Repairer) -> None:
        self._state, self._supervisor, self._repairer = state, supervisor, repairer
        self._has_preview = state.session.spec.scan.kind != "helical"
        self._has_checked_metadata = False
        self.in_use = supervisor.kept_for_reader

    def layout(self) -> Layout:
        layout = Layout.of(self._state.session, self._state.grid)
        if layout.is_open and (self._state.owed_views or layout.grid.shape[0] < self._state.final_slices[1]):
            raise self._rebuilding()
        if (outcome := self._state.outcome) and not outcome.error and not self._has_checked_metadata:
            self._has_checked_metadata = True
            with suppress(OSError):  # requests are answered without those files
                self._store(self._state.report).mend_metadata(self._state.session.spec.name)
        return layout

    def look(self, cut: Callable[[Reader], T]) -> T:
        """Hands `cut` a reader."""
        # In this order, a worker that has only just started is known to owe views.
        state, worker = self._state, self._supervisor.worker
        report = state.report
        if not self._has_preview or state.outcome or report.stored_slices != (0, 0):
            return cut(self._read_stored)
        if (
            state.owed_views
            or not covers(report.final_slices, state.final_slices)
            or (not worker and report.views_taken)
        ):
            raise self._rebuilding()
        if not worker:
            return cut(lambda region: np.zeros(shape_of(region), np.float32))
        try:
            return worker.look(cut)
        except ReconError as error:
            if error.code == "engine_unavailable" and worker is not self._supervisor.worker:
                raise NotReady("the worker was replaced") from error
            raise

    def chunk(self, chunk: Chunk) -> bytes:
        layout, report = self.layout(), self._state.report
        if chunk.index[0] >= layout.chunk_counts(chunk.level)[0]:
            if self._state.outcome:
                raise ReconError("no_such_key", f"the volume ends before the chunk {chunk.key}")
            raise NotReady("the volume has not grown that far", is_soon=False)
        if chunk.index[0] * SLAB not in range(*report.stored_slices):
            return self.look(partial(layout.cut, chunk))
        with self._mending(report):
            return self._store(report).encoded(chunk)

    def _read_stored(self, region: Region) -> Image:
        state, z = self._state, region[0]
        told, owed_views, report = state.final_slices, state.owed_views, state.report
        on_disk = joined(report.stored_slices, *report.tail)
        if not covers(on_disk, (z.start, z.stop)):
            if state.outcome and (error := state.outcome.error):
                raise ReconError("reconstruction_failed", f"these slices were never made, as {error.message}")
            if owed_views or not covers(on_disk, (max(z.start, told[0]), min(z.stop, told[1]))):
                raise self._rebuilding()
        with self._mending(report):
            values = self._store(report).read_over(
                np.zeros(shape_of(region), np.float32), region, range(*report.stored_slices)
            )
            return Tail(state.folder, report.grid).read_over(values, region, report.tail)

    @contextmanager
    def _mending(self, report: Report) -> Iterator[None]:
        try:
            yield
        except Damage as damage:
            if damage.first_slice in range(*report.stored_slices):
                self._repairer.request(damage)
            elif report.tail == self._state.report.tail:  # or else the piece has merely gone into a slab
                if self._state.outcome:
                    raise
                self._supervisor.start_over()
            raise NotReady(f"{damage}, and is being rebuilt from the stored views") from damage

    def _rebuilding(self) -> NotReady:
        self._supervisor.wake()
        if cause := self._state.delayed_by:
            return NotReady(f"the volume has to be rebuilt, and waits, as {cause}", is_soon=False)
        return NotReady("the volume is being rebuilt from the stored views")

    def _store(self, report: Report) -> VolumeStore:
        return VolumeStore(self._state.folder / FOLDER_NAME, Layout.of(self._state.session, report.grid))
