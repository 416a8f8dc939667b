"""The worker for a continuous scan. When it is behind it makes the newest time step first, and the others later."""

import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from recon_core.contract.geometry import Reader
from recon_core.contract.messages import FrameRules
from recon_core.contract.notices import Warnings
from recon_core.pipeline import Pipeline, StepOutput
from recon_core.plan import Pass, Plan
from recon_core.trajectory.windows import Windows
from recon_service.storage.journal_archive import JournalArchive
from recon_service.storage.records import Gap, SeriesRecord, SessionRecord, StepStart
from recon_service.volume.layout import Layout
from recon_service.volume.store import FOLDER_NAME, SERIES_NAME, VolumeStore
from recon_service.volume.writing import write_slabs, write_volume
from recon_service.workers.journal_reader import JournalReader
from recon_service.workers.report import Report, disk_faults_delay
from recon_service.workers.step_finder import StepFinder

T = TypeVar("T")
_ENDLESS = sys.maxsize
_WINDOWS_BEHIND = 2
"""Starting anew costs a whole window, so it pays only when the work is further behind than that."""


class StepRun:
    """Makes the steps of a gap in order, and moves the gap's first step on."""

    def __init__(
        self, folder: Path, record: SessionRecord, plan: Plan, gap: Gap, keep: Callable[[int, Reader], None]
    ) -> None:
        self._folder, self._record, self._plan, self._keep = folder, record, plan, keep
        self.gap, self._finder, self.warnings = gap, StepFinder(folder, plan, gap.start), Warnings()
        self._reader: JournalReader | None = None
        self.has_made_one = self.finished = False
        self._journal_end = 0

    @property
    def caught_up(self) -> bool:
        return self.finished or bool(self._reader and self._reader.caught_up)

    def step(self, journal_end: int) -> None:
        self._journal_end = journal_end
        reader = self._reader = self._reader or self._open()
        if reader.ended:
            self.pipeline.finish()
            self.finished = True
        else:
            reader.take_batch(journal_end)
        self.finished |= self.gap.first >= self.gap.stop

    def _open(self) -> JournalReader:
        start, record = self._start_for(self.gap.first), self._record
        steps = StepOutput(self._made, self.gap.first, self.gap.stop, replace(start.travel))
        archive = JournalArchive(self._folder, FrameRules.of(record.spec))
        self.pipeline = Pipeline(Pass(self._plan, foresees=record.began_after_end), self.warnings, archive, steps)
        self.pipeline.pass_over(start.cursor.views)
        return JournalReader(self._folder, self.pipeline, start.cursor, ends_early=bool(record.source_id))

    def _start_for(self, step: int) -> StepStart:
        self._finder.look(self._journal_end, step)
        return self._finder.start_for(step)

    def _made(self, step: int, read: Reader) -> None:
        self._keep(step, read)
        self.gap.first, self.gap.start, self.has_made_one = step + 1, self._start_for(step + 1), True


def report_of(saved: SeriesRecord, plan: Plan) -> Report:
    return Report(
        plan.algorithm,
        plan.grid,
        saved.views,
        warnings={each.code: each for each in plan.notices} | saved.warnings,
        track=saved.track.copy(),
        time_steps=saved.time_steps,
        first_kept_step=saved.first_kept_step,
        missing_steps=tuple((gap.first, gap.stop) for gap in saved.gaps if gap.first < saved.time_steps),
    )


class SeriesWorker:
    def __init__(self, folder: Path, record: SessionRecord, plan: Plan) -> None:
        self._folder, self._record, self._plan = folder, record, plan
        self._layout, self._windows = Layout.of(record, plan.grid), Windows.of(plan)
        self._is_broken = False
        self._backlog: StepRun | None = None
        with disk_faults_delay():
            self._start()

    def advance(self, journal_end: int) -> Report:
        with disk_faults_delay():
            if self._is_broken:
                self._start()
            self._is_broken = True  # until this ends: a fault may leave a view half added
            report = self._advance(journal_end)
            self._is_broken = False
            return report

    def look(self, cut: Callable[[Reader], T], level: int = 0) -> T:
        return cut(partial(self._store(self._saved.time_steps - 1).read, level=level))

    def close(self) -> None:
        """It holds nothing but memory."""

    def _start(self) -> None:
        first = Gap(first=0, stop=_ENDLESS, start=StepStart(cursor=self._record.start))
        self._saved = SeriesRecord.load(self._folder) or SeriesRecord(gaps=[first])
        self._newest, self._backlog = self._run(self._saved.gaps[-1]), None
        self._finder = StepFinder(self._folder, self._plan, self._newest.gap.start)
        self._dropped_steps, self._has_made, self._has_leapt = 0, False, False

    def _advance(self, journal_end: int) -> Report:
        saved, steps_before = self._saved, self._saved.time_steps
        if self._dropped_steps < saved.first_kept_step:  # readers have been told by now
            self._store(None).drop_before(saved.first_kept_step)
            self._dropped_steps = saved.first_kept_step
        if not self._newest.finished:
            self._leap_if_behind(journal_end)
            self._follow(self._newest, journal_end)
        if self._newest.caught_up and saved.gaps[:-1]:
            if not self._backlog or not any(self._backlog.gap is gap for gap in saved.gaps):
                self._backlog = self._run(saved.gaps[-2])
            self._follow(self._backlog, journal_end)
        report = replace(report_of(saved, self._plan), changed=saved.time_steps != steps_before)
        if saved.gaps[:-1] or not self._newest.finished:
            return replace(report, caught_up=self._newest.caught_up and not saved.gaps[:-1])
        shutil.rmtree(self._folder / FOLDER_NAME, ignore_errors=True)
        last = VolumeStore(self._folder / FOLDER_NAME, self._layout)
        self.look(lambda read: write_volume(last, read, self._record.spec.name))
        whole = 0, self._plan.grid.shape[0]
        return replace(report, final_slices=whole, stored_slices=whole, complete=True)

    def _leap_if_behind(self, journal_end: int) -> None:
        gap, windows = self._newest.gap, self._windows
        self._finder.look(journal_end)
        newest = self._finder.whole_steps - 1
        start = self._finder.start_for(newest)
        is_far = (newest - gap.first) * windows.step_deg > _WINDOWS_BEHIND * windows.length_deg
        if is_far and (self._newest.has_made_one or not self._has_leapt):
            gap.stop, self._has_leapt = newest, True
            self._saved.gaps.append(Gap(first=newest, stop=_ENDLESS, start=start))
            self._newest = self._run(self._saved.gaps[-1])

    def _follow(self, run: StepRun, journal_end: int) -> None:
        saved, scan = self._saved, self._record.spec.scan
        run.step(journal_end)
        saved.warnings |= run.warnings
        if run is self._newest:
            saved.views, saved.track = max(run.pipeline.views_taken, saved.views), run.pipeline.track
        elif run.finished:
            run.gap.stop, self._backlog = run.gap.first, None
        if self._has_made and scan.kind == "continuous":
            self._store(None).write_metadata(self._record.spec.name, saved.time_steps, only_if_wrong=True)
            saved.first_kept_step = max(saved.time_steps - (scan.keep_steps or _ENDLESS), 0)
        for gap in saved.gaps[:-1]:
            if gap.first < saved.first_kept_step:
                gap.first = saved.first_kept_step
                self._backlog = None if self._backlog and self._backlog.gap is gap else self._backlog
        saved.gaps = [gap for gap in saved.gaps if gap.first < gap.stop]
        if self._has_made:
            saved.save(self._folder)
            self._has_made = False

    def _run(self, gap: Gap) -> StepRun:
        return StepRun(self._folder, self._record, self._plan, gap, self._keep)

    def _keep(self, step: int, read: Reader) -> None:
        write_slabs(self._store(step), read, range(self._layout.chunk_counts(0)[0]))
        self._saved.time_steps, self._has_made = max(self._saved.time_steps, step + 1), True

    def _store(self, step: int | None) -> VolumeStore:
        return VolumeStore(self._folder / SERIES_NAME, self._layout, step)
