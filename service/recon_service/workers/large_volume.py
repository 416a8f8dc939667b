"""The worker for a volume that does not fit in memory.

A coarse volume shows the scan live, and the first slab is made beside it. The other slabs follow from the journal.
"""

import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from recon_core.contract.geometry import Reader, VolumeGeometry
from recon_core.plan import Pass, Plan
from recon_core.planning.division import Division, preview_plan
from recon_core.planning.planner import make_plan
from recon_service.storage.records import SessionRecord, SlabRecord
from recon_service.volume.layout import SLAB, Layout
from recon_service.volume.levels import on_level
from recon_service.volume.store import FOLDER_NAME, PREVIEW_NAME, VolumeStore
from recon_service.volume.writing import write_slabs, write_volume
from recon_service.workers.budget import return_freed_memory
from recon_service.workers.replay import Replay
from recon_service.workers.report import Report, disk_faults_delay

T = TypeVar("T")
_OF_THE_WHOLE = "field_narrowed"
"""A warning that one slab cannot judge."""


def report_of(saved: SlabRecord) -> Report:
    stored = saved.stored_slices
    return Report(
        saved.spec.algorithm,
        saved.grid,
        saved.views,
        stored,
        stored,
        saved.warnings,
        saved.track,
        found=saved.found,
        preview_level=0 if stored[1] == saved.grid.shape[0] else saved.preview_level,
        caught_up=False,
    )


class LargeVolumeWorker:
    """`advance` is for one thread; any thread may read."""

    def __init__(self, folder: Path, record: SessionRecord, plan: Plan, division: Division) -> None:
        self._folder, self._record, self._plan, self._division = folder, record, plan, division
        self._store = VolumeStore(folder / FOLDER_NAME, Layout.of(record, plan.grid))
        self._preview: Replay | None = None
        with disk_faults_delay():
            self._saved = SlabRecord.load(folder)
            if not self._saved:
                self._preview = Replay(folder, record, Pass(preview_plan(plan, division.preview_level)))
            self._slab = Replay(folder, record, self._next_pass())
        self._has_shown_all = False

    def advance(self, journal_end: int) -> Report:
        with disk_faults_delay():
            return self._with_preview(self._preview, journal_end) if self._preview else self._next_slab(journal_end)

    def look(self, cut: Callable[[Reader], T], level: int = 0) -> T:
        """Until a slab is stored, and readers turn to the disk."""
        own, grid = self._division.preview_level, self._plan.grid
        if not (preview := self._preview):
            return cut(on_level(self._preview_store().read, own, level, grid))
        with (pipeline := preview.pipeline).lock:
            return cut(on_level(pipeline.read, own, level, grid))

    def close(self) -> None:
        """It holds nothing but memory."""

    def _with_preview(self, preview: Replay, journal_end: int) -> Report:
        slab, before = self._slab, (preview.pipeline, preview.pipeline.revision)
        if not preview.finished:
            preview.step(journal_end)
        if is_idle := (preview.caught_up and self._has_shown_all):
            self._step_slab(journal_end)
        self._has_shown_all = preview.caught_up
        warnings = dict(slab.warnings if slab.views_taken >= preview.views_taken else preview.warnings)
        warnings.pop(_OF_THE_WHOLE, None)
        warnings |= {code: each for code, each in preview.warnings.items() if code == _OF_THE_WHOLE}
        if not slab.finished:
            return Report(
                preview.pipeline.plan.algorithm,
                self._plan.grid,
                preview.views_taken,
                warnings=warnings,
                track=preview.pipeline.track.copy(),
                found=preview.found,
                passes=preview.passes,
                changed=(preview.pipeline, preview.pipeline.revision) != before,
                caught_up=is_idle and slab.caught_up,
                preview_level=self._division.preview_level,
            )
        write_volume(self._preview_store(), preview.pipeline.read, self._record.spec.name)
        work = slab.pipeline.for_slices(range(0))
        saved = SlabRecord(
            spec=work.plan.spec.model_copy(update={"algorithm": work.plan.algorithm}),
            is_second_pass=work.plan.is_second_pass,
            is_interleaved=work.plan.is_interleaved,
            reads_a_band=work.reads_a_band,
            order=work.order or (),
            grid=self._plan.grid,
            preview_level=self._division.preview_level,
            stored_slices=(0, 0),
            views=slab.views_taken,
            warnings=warnings,
            track=slab.pipeline.track,
            found=slab.found,
        )
        return self._keep_slab(saved)

    def _next_slab(self, journal_end: int) -> Report:
        saved = self._saved
        assert saved
        if saved.stored_slices[1] == self._plan.grid.shape[0]:
            self._store.write_metadata(self._record.spec.name)
            shutil.rmtree(self._folder / PREVIEW_NAME, ignore_errors=True)
            return replace(report_of(saved), complete=True)
        self._step_slab(journal_end)
        return self._keep_slab(saved) if self._slab.finished else report_of(saved)

    def _step_slab(self, journal_end: int) -> None:
        if not self._slab.finished:
            self._slab.step(journal_end)

    def _keep_slab(self, saved: SlabRecord) -> Report:
        slices = self._slab.pipeline.work.slices
        assert slices
        write_slabs(self._store, self._slab.pipeline.read, range(slices.start // SLAB, -(-slices.stop // SLAB)))
        saved = saved.model_copy(update={"stored_slices": (0, slices.stop)})
        saved.save(self._folder)
        self._saved, self._preview = saved, None
        self._slab.go_on_with(self._next_pass())
        return_freed_memory()
        return replace(report_of(saved), changed=True)

    def _next_pass(self) -> Pass:
        """After the last slab, one that is never run."""
        saved, count = self._saved, self._plan.grid.shape[0]
        first = min(saved.stored_slices[1] if saved else 0, count - 1)
        slices = range(first, min(first + self._division.slab_slices, count))
        if not saved:
            return Pass(self._plan, slices)
        plan = replace(make_plan(saved.spec), is_second_pass=saved.is_second_pass, is_interleaved=saved.is_interleaved)
        return Pass(
            plan, slices, foresees=True, checks_itself=False, order=saved.order, reads_a_band=saved.reads_a_band
        )

    def _preview_store(self) -> VolumeStore:
        return preview_store(self._folder, self._plan.grid, self._division.preview_level)


def preview_store(folder: Path, grid: VolumeGeometry, level: int) -> VolumeStore:
    return VolumeStore(folder / PREVIEW_NAME, Layout(grid.coarsened(level)))
