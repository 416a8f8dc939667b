"""The actors of one session, which to the service look like one worker."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Image, Reader, Region, VolumeGeometry, shape_of
from recon_core.plan import Plan
from recon_core.planning.memory import memory_bytes
from recon_service.settings import Settings
from recon_service.storage.records import SessionRecord
from recon_service.volume.layout import Layout
from recon_service.volume.levels import on_level
from recon_service.volume.store import FOLDER_NAME, VolumeStore
from recon_service.workers.ray.actor import SlabActor
from recon_service.workers.report import Delay, Report, disk_faults_delay
from recon_service.workers.slabs import passes_of

T = TypeVar("T")
_MOST_RESTARTS = 20
_POLL_S, _CLOSE_S, _OVERDUE_S, _READ_S = 0.5, 5.0, 60.0, 120.0


@dataclass
class _Member:
    slab: range | None
    actor: Any
    report: Report
    journal_end: int = 0
    pending: Any = None
    asked_s: float = 0.0


class SlabPool:
    """Slabs advance each at their own pace, so one that is being replaced holds up no other."""

    def __init__(self, folder: Path, record: SessionRecord, plan: Plan, settings: Settings) -> None:
        self._folder, self._record, self._plan, self._members = folder, record, plan, []
        self._readers, self._readers_changed = 0, threading.Condition()
        for work in passes_of(plan, settings):
            actor = ray.remote(SlabActor).options(
                num_cpus=settings.slab_cpus,
                memory=memory_bytes(work.region_plan),
                scheduling_strategy="SPREAD",
                max_restarts=_MOST_RESTARTS,
                max_task_retries=_MOST_RESTARTS,
                max_concurrency=8,
            )
            blank = Report(
                plan.algorithm, plan.grid, warnings={each.code: each for each in plan.notices}, caught_up=False
            )
            self._members.append(_Member(work.slices, actor.remote(folder, record, work), blank))

    def advance(self, journal_end: int) -> Report | None:
        """None while no actor has answered."""
        for member in self._members:
            has_work = not member.report.caught_up or member.journal_end < journal_end
            if has_work and not member.pending and not member.report.complete:
                member.journal_end, member.asked_s = journal_end, time.monotonic()
                member.pending = member.actor.advance.remote(journal_end)
        busy, answered = [member for member in self._members if member.pending], []
        if busy:
            ready, _ = ray.wait([member.pending for member in busy], timeout=_POLL_S)
            answered = [member for member in busy if member.pending in ready]
            if not answered:
                if any(time.monotonic() - member.asked_s > _OVERDUE_S for member in busy):
                    raise Delay(
                        "engine_unavailable",
                        "Ray has not placed or answered for a slab; the cluster may lack CPUs or memory",
                    )
                return None
        for member in answered:
            pending, member.pending = member.pending, None
            member.report = replace(member.report, caught_up=False)  # so that it is asked again after a delay
            with _own_errors():
                member.report = ray.get(pending)
        return self._merged(journal_end, changed=any(member.report.changed for member in answered))

    def look(self, cut: Callable[[Reader], T], level: int = 0) -> T:
        return cut(on_level(self._read, 0, level, self._plan.grid))

    def _read(self, region: Region) -> Image:
        with self._reading():
            out, parts, z = np.zeros(shape_of(region), np.float32), [], region[0]
            for member in self._members:
                report, slab = member.report, member.slab or range(z.start, z.stop)
                start, stop = max(z.start, slab.start), min(z.stop, slab.stop)
                if report.complete:
                    self._store(report.grid).read_over(out, region, range(*report.stored_slices))
                elif start < stop:
                    part, reached = (slice(start, stop), *region[1:]), report.stage
                    request = member.actor.read.remote(part, reached, member.journal_end)
                    parts.append((slice(start - z.start, stop - z.start), request))
            with _own_errors():
                for place, request in parts:
                    out[place] = ray.get(request, timeout=_READ_S)
            return out

    def close(self) -> None:
        """Lets the batch and the reads in flight end first, if they do so soon."""
        if pending := [member.pending for member in self._members if member.pending]:
            ray.wait(pending, num_returns=len(pending), timeout=_CLOSE_S)
        with self._readers_changed:
            self._readers_changed.wait_for(lambda: not self._readers, _CLOSE_S)
        for member in self._members:
            ray.kill(member.actor)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with self._readers_changed:
            self._readers += 1
        try:
            yield
        finally:
            with self._readers_changed:
                self._readers -= 1
                self._readers_changed.notify_all()

    def _store(self, grid: VolumeGeometry) -> VolumeStore:
        return VolumeStore(self._folder / FOLDER_NAME, Layout.of(self._record, grid))

    def _merged(self, journal_end: int, *, changed: bool) -> Report:
        reports = [member.report for member in self._members]
        caught_up = all(
            each.report.complete or (each.report.caught_up and not each.pending and each.journal_end == journal_end)
            for each in self._members
        )
        if len(reports) == 1:
            return replace(reports[0], changed=changed, caught_up=caught_up)
        whole, passes = (0, self._plan.grid.shape[0]), min(report.passes for report in reports)
        if complete := all(report.complete for report in reports):
            with disk_faults_delay():
                self._store(self._plan.grid).write_metadata(self._plan.spec.name)
        return replace(
            min(reports, key=lambda report: (report.passes, report.views_taken)),
            final_slices=whole if all(report.final_slices[1] for report in reports) else (0, 0),
            stored_slices=whole if complete else (0, 0),
            warnings={
                code: each for report in reports if report.passes == passes for code, each in report.warnings.items()
            },
            changed=changed,
            caught_up=caught_up,
            complete=complete,
        )


@contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except RayTaskError as error:
        raise error.cause from error
    except GetTimeoutError:
        raise ReconError("engine_unavailable", "the slab's actor does not answer; try again") from None
    except RayError as error:
        raise ReconError("engine_unavailable", f"Ray lost a slab's actor for good ({type(error).__name__})") from error
