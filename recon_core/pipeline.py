"""Runs one pass: takes a scanner's messages in order, and hands batches of corrected views to the algorithm."""

from collections import deque
from dataclasses import replace

from recon_core.algorithms.registry import ALGORITHMS
from recon_core.checkpoint import RestartPoint
from recon_core.contract.errors import InputError, Warn
from recon_core.contract.geometry import Image, Region, VolumeGeometry
from recon_core.contract.messages import Frame, Table, ViewHeader
from recon_core.plan import Pass
from recon_core.planning.replanning import replan
from recon_core.preprocess.chain import Chain
from recon_core.preprocess.correction import Exposure
from recon_core.preprocess.flat_field import Calibration
from recon_core.projectors.registry import BACKENDS
from recon_core.trajectory.table import TableTrack
from recon_core.trajectory.track import Track


class Pipeline:
    """One thread feeds it, and any may read. Slices are numbered as in the whole volume, also if it makes a slab."""

    def __init__(self, work: Pass, warn: Warn) -> None:
        self.work, self.plan, self._warn = work, work.plan, warn
        plan = work.region_plan
        self._algorithm = ALGORITHMS[plan.algorithm].algorithm(plan, warn, BACKENDS[plan.backend])
        self.lock = self._algorithm.lock
        """Hold it to see one state of the volume across several reads."""
        self.table = TableTrack(warn, plan.cone.row_mm)
        self.track = Track()
        self.views_taken = 0
        self._below = work.slices.start if work.slices else 0
        self._calibration = Calibration(plan.spec.scanner.detector)
        self._chain = Chain(plan.spec, warn, both_edges=not plan.uses_long_side)
        self._unplaced: deque[Exposure] = deque()
        self._batch: list[Exposure] = []
        self._without_position: tuple[int, int] | None = None
        """The first such view's index, and their count."""
        for notice in plan.notices:
            warn(*notice)

    @property
    def grid(self) -> VolumeGeometry:
        return self.plan.grid if self.work.slices else self._algorithm.grid

    @property
    def final_slices(self) -> tuple[int, int]:
        first, stop = self._algorithm.final_slices
        return (self._below + first, self._below + stop) if stop else (0, 0)

    @property
    def revision(self) -> int:
        """Grows whenever the volume changes."""
        return self._algorithm.revision

    def read(self, region: Region) -> Image:
        z, y, x = region
        return self._algorithm.read((slice(z.start - self._below, z.stop - self._below), y, x))

    def waits_for_table(self, header: ViewHeader) -> bool:
        """Such a view would be held in memory. A caller that can keep it elsewhere gives table messages first."""
        is_timed = self._algorithm.needs_table and header.own_z_mm is None
        return is_timed and not self.table.knows(header.time_s or 0.0)

    def take(self, message: Frame | Table, place: object = None) -> None:
        """Views wait until a batch is full, or until `flush`. A checkpoint gives back the `place` of one of them."""
        if isinstance(message, Table):
            self._algorithm.note_table(message.position_mm)
            if self._algorithm.needs_table:
                self.table.add(message.time_s, message.position_mm)
        elif (header := message.header).type == "view":
            if (position_mm := header.own_z_mm if self._algorithm.needs_table else header.table_mm) is not None:
                self._algorithm.note_table(position_mm)
            self._unplaced.append(Exposure(header, message.pixels, self._calibration.for_next_view(), place))
        elif self.plan.spec.signal.kind == "intensity":
            self._calibration.add(header.type, message.pixels)
        else:
            self._warn(
                "calibration_unused",
                "Dark and flat frames are not applied to line integrals. "
                'For raw frames set signal.kind to "intensity".',
            )
        self._place_views()

    def flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch:
            views = self._chain.correct(batch)
            self._algorithm.add(views)
            for number, view in enumerate(views, self.views_taken):
                self.track.add(number, view)
        self.views_taken += len(batch)

    def hurry(self) -> None:
        """After this, no other run over the same messages has had more final slices."""
        self.flush()
        self._algorithm.hurry()

    def finish(self) -> Pass | None:
        """Returns the next pass, if the messages have to be taken again."""
        self.table.end()
        self._place_views()
        self.flush()
        coverage = self._algorithm.finish()
        if not coverage.views:
            cause = "; none had table positions on both sides of its time_s" if self._without_position else ""
            raise InputError("no_views", f"the scan ended without a usable view{cause}")
        revision = self._algorithm.review(coverage)
        plan = replan(self.plan, revision, self._warn) if revision else None
        return replace(self.work, plan=plan) if plan else None

    def checkpoint(self, done: int) -> RestartPoint | None:
        """For after the first `done` final slices. None if a restart has to read the whole scan."""
        return self._algorithm.checkpoint(done)

    def restore(self, restart: RestartPoint, views_taken: int, track: Track) -> None:
        """Call it first, and then give the messages from the restart point's place on."""
        self.views_taken, self.track = views_taken, track
        self._chain.restore(restart.corrections)
        self._algorithm.restore(restart)

    def release(self, indices: range) -> None:
        """These final slices are stored, with a checkpoint. They may read as 0 from now on."""
        self._algorithm.release(indices)

    def _place_views(self) -> None:
        while self._unplaced and not self.waits_for_table(self._unplaced[0].header):
            exposure = self._unplaced.popleft()
            header = exposure.header
            if self._algorithm.needs_table:
                z_mm = self.table.position_mm(header.time_s or 0.0) if header.own_z_mm is None else header.own_z_mm
                if z_mm is None:
                    self._leave_out(header.index)
                    continue
                exposure.z_mm = z_mm
            self._batch.append(exposure)
            if len(self._batch) >= self.plan.batch_views:
                self.flush()

    def _leave_out(self, index: int) -> None:
        first, count = self._without_position or (index, 0)
        self._without_position = first, count + 1
        self.views_taken += 1
        self._warn(
            "views_without_position",
            f"{count + 1} view(s), the first with index {first} and the last with {index}, have no table position on "
            "both sides of their time, and were left out.",
        )
