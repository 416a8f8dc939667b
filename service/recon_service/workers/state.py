"""How far a session's reconstruction has come. Its supervisor writes here, and everyone else only reads."""

import logging
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from recon_core.contract.errors import ReconError
from recon_core.contract.notices import Notice, ScanWarning, Warnings
from recon_core.contract.spec import SessionSpec
from recon_core.plan import Plan
from recon_core.planning.planner import make_plan
from recon_service.monitoring.counters import VIEWS_RECONSTRUCTED
from recon_service.monitoring.notifier import Notifier
from recon_service.storage.journal_format import NOTHING_DROPPED, JournalCursor
from recon_service.storage.records import Announcement, Checkpoint, Outcome, SeriesRecord, SessionRecord, SlabRecord
from recon_service.workers import large_volume, series
from recon_service.workers.report import Report, covers, disk_faults_delay, joined

_PASSING_FAULTS = {
    "journal_damaged",
    "newer_format",
    "storage_not_shared",
    "engine_unavailable",
    "out_of_memory",
    "internal_error",
}
"""They do not follow from the scan itself, so each start of the service tries again."""
_log = logging.getLogger(__name__)


class ReconstructionState:
    """`report` is what there is. `grid` and `final_slices` are what readers were told, and never go back."""

    def __init__(self, folder: Path, record: SessionRecord) -> None:
        self.folder, self.session = folder, record
        self.changed = Notifier()
        self.own_warnings = Warnings()
        """Those that do not come from the worker."""
        self.owed_views = 0
        """Until a worker has taken this many, the volume may show less than readers have seen before."""
        self._views_shown = 0
        """The count that the status keeps while a new worker takes those views again."""
        self.delayed_by: ReconError | None = None
        self.outcome = _lasting_outcome(folder)
        self.revision = self.outcome.revision if self.outcome else 0
        self._is_on_record = False
        """Whether all that readers have seen is on disk."""
        self.report = self._stored_report()
        announced = None if self.outcome else Announcement.load(folder)
        self.grid = self.report.grid
        self.final_slices = announced.final_slices if announced else self.report.final_slices

    @property
    def warnings(self) -> dict[str, ScanWarning]:
        report, passing = self.report, Warnings()
        if cause := self.delayed_by:
            passing("reconstruction_delayed", f"The reconstruction waits, as {cause}.")
        if report.passes > 1 and not self.outcome:
            text = (
                f"The stored views allow a better volume, so they are read again. This is pass {report.passes}, and "
                "views_reconstructed counts it."
            )
            passing("reconstructing_again", text)
        return report.warnings | self.own_warnings | passing

    @property
    def spec(self) -> SessionSpec:
        """With what has been found out since the session was created."""
        spec = self.session.spec.with_found(self.report.found)
        if spec.volume.size.z != "open" or not (self.grid.shape[0] or self.grid.first_mm[0]):
            return spec
        volume = spec.volume.model_copy(update={"start_z_mm": self.grid.first_mm[0]})
        return spec.model_copy(update={"volume": volume})

    def needs(self) -> JournalCursor | None:
        """From where in the journal it may still read."""
        if self.outcome and not (self.outcome.error and self.outcome.error.code in _PASSING_FAULTS):
            return None
        return NOTHING_DROPPED.cursor if self.session.began_after_end else self.report.needs or self.session.start

    def plan(self) -> Plan:
        return make_plan(self.session.spec)

    def note_restart(self, views_held: int) -> None:
        """The session was found on disk, with that many views."""
        if not self.outcome and views_held:
            self.owed_views = 0 if self._is_on_record else views_held
            # No run makes a revision every millisecond, so this is above all that were given out before.
            self.revision = max(int((datetime.now(UTC) - self.session.created).total_seconds() * 1000), 0)

    def note_worker_gone(self) -> None:
        if self.plan().has_preview:
            self.owed_views = max(self.owed_views, self.report.views_taken)
        self._views_shown = self.report.views_taken

    def record(self, report: Report) -> None:
        is_level, has_preview = report.caught_up or report.complete, self.session.spec.scan.kind != "helical"
        if is_level or report.views_taken >= self._views_shown:
            self._views_shown = 0
        else:
            report = replace(report, views_taken=self._views_shown, track=self.report.track)
        VIEWS_RECONSTRUCTED.inc(max(report.views_taken - self.report.views_taken, 0))
        with disk_faults_delay():
            is_checkpointed = not report.complete and covers(
                joined(report.stored_slices, *report.tail), report.final_slices
            )
            if not (is_checkpointed or covers(self.final_slices, report.final_slices)) or (
                report.complete and not has_preview
            ):
                Announcement(final_slices=report.final_slices).save(self.folder)
            outcome = self._new_outcome(report, self.revision + report.changed, None) if report.complete else None
            if outcome:
                outcome.save(self.folder)
        self.report, self.delayed_by = report, None
        self.revision += report.changed
        if report.complete or covers(report.final_slices, self.final_slices):
            self.grid, self.final_slices = report.grid, report.final_slices
        if is_level or (report.views_taken >= self.owed_views and not self._views_shown):
            self.owed_views = 0
        if outcome:
            self.outcome = outcome
            _log.info("session %s: complete after %d views", self.folder.name, report.views_taken)
        self.changed.notify()

    def delay(self, cause: ReconError) -> None:
        if not self.delayed_by:
            _log.warning("session %s: %s", self.folder.name, cause)
        self.delayed_by = cause
        self.changed.notify()

    def fail(self, error: ReconError) -> None:
        _log.error("session %s: failed with %s: %s", self.folder.name, error.code, error)
        self.own_warnings(
            "reconstruction_failed", f"The reconstruction failed: {error}. Views are still stored.", is_invalid=True
        )
        self.report = replace(self.report, final_slices=joined(self.report.stored_slices, *self.report.tail))
        self.final_slices, self.delayed_by, self.owed_views = self.report.final_slices, None, 0
        self.revision += 1
        self.outcome = self._new_outcome(self.report, self.revision, Notice(code=error.code, message=error.message))
        if error.code not in _PASSING_FAULTS:
            with suppress(OSError):  # unrecorded, the reconstruction is simply tried again after a restart
                self.outcome.save(self.folder)
        self.changed.notify()

    def _stored_report(self) -> Report:
        if outcome := self.outcome:
            warnings = {each.code: each for each in outcome.warnings}
            return replace(
                _report(outcome.algorithm, outcome, outcome.views_reconstructed, warnings),
                found=outcome.found,
                rounds=outcome.rounds,
                time_steps=outcome.time_steps,
                first_kept_step=outcome.first_kept_step,
                missing_steps=tuple(outcome.missing_steps),
            )
        plan = self.plan()
        if saved := Checkpoint.load(self.folder):
            self._is_on_record = saved.format >= 2  # format 1 has no tail
            report = _report(plan.algorithm, saved, (saved.after_tail or saved).bookmark.views, saved.warnings)
            return replace(report, needs=saved.bookmark)
        if slabs := SlabRecord.load(self.folder):
            return large_volume.report_of(slabs)
        if steps := SeriesRecord.load(self.folder):
            self._is_on_record = True
            return series.report_of(steps, plan)
        notices = {each.code: each for each in plan.notices}
        return Report(plan.algorithm, plan.grid, warnings=notices, rounds=(0, plan.rounds))

    def _new_outcome(self, report: Report, revision: int, error: Notice | None) -> Outcome:
        return Outcome(
            algorithm=report.algorithm,
            grid=report.grid,
            views_reconstructed=report.views_taken,
            revision=revision,
            stored_slices=report.stored_slices,
            tail=list(report.tail),
            warnings=list((report.warnings | self.own_warnings).values()),
            track=report.track,
            error=error,
            found=report.found,
            rounds=report.rounds,
            first_kept_slice=report.first_kept_slice,
            time_steps=report.time_steps,
            first_kept_step=report.first_kept_step,
            missing_steps=list(report.missing_steps),
            finished_at=datetime.now(UTC),
        )


def _report(algorithm: str, saved: Outcome | Checkpoint, views: int, warnings: dict[str, ScanWarning]) -> Report:
    final = joined(saved.stored_slices, *saved.tail)
    report = Report(algorithm, saved.grid, views, final, saved.stored_slices, warnings, saved.track, tuple(saved.tail))
    return replace(report, first_kept_slice=saved.first_kept_slice)


def _lasting_outcome(folder: Path) -> Outcome | None:
    outcome = Outcome.load(folder)
    if not outcome or (outcome.error and outcome.error.code in _PASSING_FAULTS):
        return None
    written_at = datetime.fromtimestamp((folder / Outcome.file_name).stat().st_mtime, UTC)
    return outcome.model_copy(update={"finished_at": outcome.finished_at or written_at})
