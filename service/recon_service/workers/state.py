"""How far a session's reconstruction has come. Its supervisor writes here, and everyone else only reads."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from recon_core.contract.errors import ReconError
from recon_core.contract.spec import SessionSpec
from recon_core.contract.status import Notice
from recon_core.plan import Plan
from recon_core.planning.planner import make_plan
from recon_service.monitoring.counters import VIEWS_RECONSTRUCTED
from recon_service.monitoring.notifier import Notifier
from recon_service.storage.records import Checkpoint, Outcome
from recon_service.workers.report import Report, disk_faults_delay

_log = logging.getLogger(__name__)


class ReconstructionState:
    def __init__(self, folder: Path, spec: SessionSpec) -> None:
        self.folder, self._spec = folder, spec
        self.changed = Notifier()
        self.outcome = Outcome.load(folder)
        self.revision = self.outcome.revision if self.outcome else 0
        self.report = self._stored_report()
        self.own_warnings: dict[str, str] = {}
        """Those that do not come from the worker."""

    @property
    def warnings(self) -> list[Notice]:
        return [Notice(code=code, message=text) for code, text in (self.report.warnings | self.own_warnings).items()]

    def plan(self) -> Plan:
        return make_plan(self._spec)

    def record(self, report: Report) -> None:
        VIEWS_RECONSTRUCTED.inc(max(report.views_taken - self.report.views_taken, 0))
        self.report = report
        self.revision += report.changed
        if report.complete:
            outcome = self._new_outcome(None)
            with disk_faults_delay():
                outcome.save(self.folder)
            self.outcome = outcome
            _log.info("session %s: complete after %d views", self.folder.name, report.views_taken)
        self.own_warnings.pop("reconstruction_delayed", None)
        self.changed.notify()

    def delay(self, cause: ReconError) -> None:
        if "reconstruction_delayed" not in self.own_warnings:
            _log.warning("session %s: %s", self.folder.name, cause)
        self.own_warnings["reconstruction_delayed"] = f"The reconstruction waits, as {cause}."
        self.changed.notify()

    def fail(self, error: ReconError) -> None:
        _log.error("session %s: failed with %s: %s", self.folder.name, error.code, error)
        self.own_warnings["reconstruction_failed"] = f"The reconstruction failed: {error}. Views are still stored."
        self.report = replace(self.report, final_slices=self.report.stored_slices)
        self.revision += 1
        self.outcome = self._new_outcome(Notice(code=error.code, message=error.message))
        with suppress(OSError):  # unrecorded, the reconstruction is simply tried again after a restart
            self.outcome.save(self.folder)
        self.changed.notify()

    def _stored_report(self) -> Report:
        if outcome := self.outcome:
            warnings = {notice.code: notice.message for notice in outcome.warnings}
            stored = outcome.stored_slices
            return Report(
                outcome.algorithm, outcome.grid, outcome.views_reconstructed, stored, stored, warnings, outcome.track
            )
        plan = self.plan()
        if saved := Checkpoint.load(self.folder):
            stored = saved.stored_slices
            return Report(plan.algorithm, saved.grid, saved.bookmark.views, stored, stored, saved.warnings, saved.track)
        return Report(plan.algorithm, plan.grid, warnings=dict(plan.notices))

    def _new_outcome(self, error: Notice | None) -> Outcome:
        return Outcome(
            algorithm=self.report.algorithm,
            grid=self.report.grid,
            views_reconstructed=self.report.views_taken,
            revision=self.revision,
            stored_slices=self.report.stored_slices,
            warnings=[notice for notice in self.warnings if notice.code != "reconstruction_delayed"],
            track=self.report.track,
            error=error,
        )
