"""Runs one pass: takes a scanner's messages in order, and hands batches of corrected views to the algorithm."""

from collections.abc import Sequence
from dataclasses import replace

from recon_core.algorithms.base import StepOutput as StepOutput
from recon_core.algorithms.registry import algorithm_for
from recon_core.archive import Archive
from recon_core.calibration.consistency import ConsistencyCheck
from recon_core.checkpoint import RestartPoint
from recon_core.contract.errors import InputError
from recon_core.contract.geometry import Image, Region, VolumeGeometry
from recon_core.contract.messages import Frame, Table
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import SessionSpec
from recon_core.improvement.hardening import with_found_hardening
from recon_core.improvement.rereading import StoredScan
from recon_core.improvement.rounds import Improvement
from recon_core.intake import Intake
from recon_core.plan import Pass
from recon_core.planning.replanning import revised, with_found_geometry
from recon_core.preprocess.chain import Chain
from recon_core.preprocess.correction import Exposure
from recon_core.preprocess.screening import Screen
from recon_core.trajectory.track import Track
from recon_core.view import View

_SPARE_ROWS = 4  # for corrections that look at a pixel's neighbors
_AIR_UNKNOWN = "intensities need the level of the open beam: set signal.air, give each view an air, or send flat frames"


def first_pass(work: Pass, archive: Archive) -> Pass:
    """For a scan that is all there before its reconstruction starts."""
    work = replace(work, foresees=True)
    return with_found_geometry(work, archive) if work.plan.spec.scanner.detector.unknown else work


class Pipeline:
    """One thread feeds it, and any may read. Slices are numbered as in the whole volume, also if it makes a slab.

    If its pass has an `order`, it is given those views and nothing else. Without an archive it cannot be redone.
    """

    def __init__(
        self, work: Pass, warn: Warnings, archive: Archive | None = None, steps: StepOutput | None = None
    ) -> None:
        self.work, self.plan, self._warn, self._archive = work, work.plan, warn, archive
        plan, is_circular = work.region_plan, work.plan.spec.scan.kind == "circular"
        warn.add(*plan.notices, *work.carried)
        self._algorithm = algorithm_for(plan, warn, steps := steps or StepOutput())
        self.lock = self._algorithm.lock
        """Hold it to see one state of the volume across several reads."""
        self._intake = Intake(work, warn, archive, steps.travel, needs_table=self._algorithm.needs_table)
        self.table, self.waits_for_table = self._intake.table, self._intake.waits_for_table
        """A view that waits would be held in memory. A caller that can keep it elsewhere gives table messages first."""
        self.pauses = self._intake.pauses
        self.track = Track()
        self._chain = Chain(plan.spec, warn, both_edges=not plan.uses_long_side)
        self._screen = Screen(
            plan.cone,
            warn,
            is_circular=not self._algorithm.needs_table,
            takes_any_order=plan.takes_any_order,
            looks_back=is_circular,
        )
        if work.reads_a_band and any(unused := self._algorithm.unused_rows()):
            below, above = (max(count - _SPARE_ROWS, 0) for count in unused)
            self._chain.band = slice(below, plan.cone.rows - above)
        self.rows_needed = self._chain.band_as_sent
        """Of the frames as sent; None for all."""
        self._angles_rad: dict[int, float] = {}
        """Of the views that were used, by index and in order."""
        self._improvement: Improvement | None = None
        self._awaits_rounds = bool(plan.rounds)
        is_checked = is_circular and work.checks_itself and not plan.spec.scanner.detector.unknown
        self._check = ConsistencyCheck(plan, self._chain.measured_cone, warn) if is_checked else None
        self._below = work.slices.start if work.slices else 0
        self._batch: list[Exposure] = []
        self._batched = self._used = 0
        self._is_restored = self.is_off_plan = False
        """The latter says of the pass that `finish` returned that it is for another arc."""

    @property
    def views_taken(self) -> int:
        return self._batched + self._intake.passed_over + self._intake.held_back

    @property
    def has_all_views(self) -> bool:
        """Whether it has the last view that the spec asks for, and the flats for them."""
        wanted = self.plan.spec.overrides.views
        return bool(wanted and self.views_taken >= wanted[1] and not self._intake.without_open_beam)

    @property
    def lacked_calibration(self) -> bool:
        """Whether views had no sound darks, or no sound flats, and later there were some."""
        return self._intake.calibration.lacked_a_kind

    @property
    def grid(self) -> VolumeGeometry:
        return self.plan.grid if self.work.slices else self._algorithm.grid

    @property
    def final_slices(self) -> tuple[int, int]:
        first, stop = self._algorithm.final_slices
        is_final = not (self._awaits_rounds or self.plan.spec.corrections.finds_hardening)
        return (self._below + first, self._below + stop) if stop and is_final else (0, 0)

    @property
    def revision(self) -> int:
        """Grows whenever the volume changes."""
        return self._algorithm.revision + self.rounds[0]

    @property
    def rounds(self) -> tuple[int, int]:
        """Of improvement: how many are done, and how many are planned."""
        return self._improvement.rounds if self._improvement else 0, self.plan.rounds

    @property
    def spec(self) -> SessionSpec:
        """With what the scan has shown."""
        return self.plan.spec.with_found(self._improvement.found) if self._improvement else self.plan.spec

    def read(self, region: Region) -> Image:
        if self._improvement:
            return self._improvement.read(region)
        z, y, x = region
        return self._algorithm.read((slice(z.start - self._below, z.stop - self._below), y, x))

    def take(self, message: Frame | Table, place: object = None) -> None:
        """Views wait until a batch is full, or until `flush`. A checkpoint gives back the `place` of one of them."""
        if isinstance(message, Table):
            self._algorithm.note_table(message.position_mm)
            if self._algorithm.needs_table:
                self.table.add(message.time_s, message.position_mm)
        else:
            if (header := message.header).type == "view":
                position_mm = header.own_z_mm if self._algorithm.needs_table else header.table_mm
                if position_mm is not None:
                    self._algorithm.note_table(position_mm)
            self._intake.add(message, place)
        self._batch_placed()

    def flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch:
            views = self._chain.correct(batch)
            if self.work.order is None:
                views = self._screen.sift(views, {each.header.index: each.pixels for each in batch})
            self._add(views)
        self._batched += len(batch)

    def hurry(self) -> None:
        """After this, no other run over the same messages has had more final slices."""
        self.flush()
        self._algorithm.hurry()

    def finish(self) -> Pass | None:
        """Returns the next pass, if another reading of the messages would give a better volume."""
        self.table.end()
        self._batch_placed(is_last=True)
        self.flush()
        self._add(self._screen.finish())
        if self.work.reads_a_band and self._used < len(self.work.order or ()):  # the band alone saw no beam
            return replace(self.work, reads_a_band=False)
        work, is_late = self.work, self._intake.calibration.lacked_later_sets
        # Slices that were called final stay as they are.
        can_redo = self.final_slices == (0, 0) and not self.plan.is_continuous
        if is_late and can_redo and self._intake.without_open_beam:
            return self._with_all_flats()
        self._check_something_came()
        if self.plan.spec.scanner.detector.unknown and self._archive:
            return with_found_geometry(work, self._archive)
        self._algorithm.finish()
        if self._check:
            self._check.finish()
        revision = self._algorithm.review(self._screen.in_hindsight())
        if revision and (again := revised(work, revision, self._warn)):
            self.is_off_plan = revision.is_off_plan
            return again
        if is_late and can_redo:
            return self._with_all_flats()
        if self.plan.spec.corrections.finds_hardening:
            return with_found_hardening(work, self._stored())
        if is_late:
            text = (
                "Darks or flats came after slices were final, and did not serve the views before them. A second "
                "reconstruction uses them."
            )
            self._warn("calibration_late", text, is_invalid=self.lacked_calibration, patch={})
        return None

    def improve(self) -> bool:
        """After a `finish` that gave no pass: a short step of what follows. Returns whether there is more to do."""
        if self._awaits_rounds:
            self._improvement = self._improvement or Improvement(
                self._stored(), self._angles_rad, self._algorithm, self._warn
            )
            self._improvement.step()
            self._awaits_rounds = not self._improvement.is_done
        return self._awaits_rounds

    def for_slices(self, slices: range) -> Pass:
        """After the last pass of a circular scan: how to make other slices from the same views."""
        is_plain = self._chain.keeps_to_rows and not self._chain.has_own_geometry
        return replace(
            self.work,
            slices=slices,
            foresees=True,
            checks_itself=False,
            order=tuple(self._angles_rad),
            reads_a_band=is_plain,
        )

    def pass_over(self, views: int) -> None:
        """Count that many as taken, though they are not given."""
        self._batched += views

    def checkpoint(self, done: int) -> RestartPoint | None:
        """For after the first `done` final slices. None if a restart has to read the whole scan."""
        return self._algorithm.checkpoint(done)

    def restore(self, restart: RestartPoint, views_taken: int, track: Track) -> None:
        """Call it first, and then give the messages from the restart point's place on."""
        self._batched, self.track, self._is_restored = views_taken, track, True
        self._chain.restore(restart.corrections)
        self._algorithm.restore(restart)

    def release(self, indices: range) -> None:
        """These final slices are stored, with a checkpoint. They may read as 0 from now on."""
        self._algorithm.release(indices)

    def _stored(self) -> StoredScan:
        assert self._archive, "a spec that needs the views again has them kept"
        return StoredScan(self.plan, self._archive, tuple(self._angles_rad))

    def _with_all_flats(self) -> Pass:
        return first_pass(self.work, self._archive) if self._archive else replace(self.work, foresees=True)

    def _check_something_came(self) -> None:
        if self._used or self._is_restored:
            if not (self._screen.has_seen_anything or self._is_restored or self.work.order):
                self._warn(
                    "frames_blank", "Every line integral is exactly 0. The frames hold no measurement.", is_invalid=True
                )
        elif self._intake.without_open_beam:
            raise InputError("air_unknown", _AIR_UNKNOWN)
        else:
            cause = "; none had table positions on both sides of its time_s" if self._intake.without_position else ""
            raise InputError("no_views", f"the scan ended without a usable view{cause}")

    def _batch_placed(self, *, is_last: bool = False) -> None:
        for exposure in self._intake.placed(is_last=is_last):
            self._batch.append(exposure)
            if len(self._batch) >= self.plan.batch_views:
                self.flush()

    def _add(self, views: Sequence[View]) -> None:
        if views:
            self._used += len(views)
            if self._check:
                self._check.add(views)
            self._algorithm.add(views)
            if self.plan.has_preview:
                self._angles_rad.update((view.index, view.angle_rad) for view in views)
            for view in views if self.work.order is None else ():
                self.track.add(view.index, view)
