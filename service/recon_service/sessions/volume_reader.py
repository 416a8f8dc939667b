"""The one way to a session's voxels: from its worker while there is one, and from disk otherwise."""

import numpy as np

from recon_core.contract.geometry import Floats, Image, Region, shape_of
from recon_service.volume import slices
from recon_service.volume.layout import SLAB, Chunk, Layout
from recon_service.volume.store import FOLDER_NAME, VolumeStore
from recon_service.workers.engine import Reconstructor
from recon_service.workers.state import ReconstructionState
from recon_service.workers.supervisor import Supervisor


class VolumeReader:
    def __init__(self, state: ReconstructionState, supervisor: Supervisor, *, is_open: bool) -> None:
        self._state, self._supervisor, self._is_open = state, supervisor, is_open

    @property
    def layout(self) -> Layout:
        return Layout(self._state.report.grid, self._is_open)

    def read(self, region: Region) -> Image:
        if worker := self._worker():
            return worker.read(region)
        stored = range(*self._state.report.stored_slices)
        return self._store().read_over(np.zeros(shape_of(region), np.float32), region, stored)

    def sample(self, points: Floats) -> Image:
        worker = self._worker()
        return worker.sample(points) if worker else slices.sample(self.layout.grid, self.read, points)

    def chunk(self, chunk: Chunk) -> bytes:
        if chunk.index[0] * SLAB in range(*self._state.report.stored_slices):
            return self._store().encoded(chunk)
        return self.layout.cut(chunk, self.read)

    def _worker(self) -> Reconstructor | None:
        return None if self._state.outcome else self._supervisor.worker_for_reading()

    def _store(self) -> VolumeStore:
        return VolumeStore(self._state.folder / FOLDER_NAME, self.layout)
