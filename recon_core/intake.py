"""Turns a scanner's messages into exposures: views with their darks, flats and table position."""

from collections import deque
from collections.abc import Iterator

from recon_core.archive import Archive
from recon_core.contract.messages import Frame, ViewHeader
from recon_core.contract.notices import Warnings
from recon_core.plan import Pass
from recon_core.preprocess.correction import Exposure
from recon_core.preprocess.flat_fielding import ForeseenCalibration, LiveCalibration
from recon_core.preprocess.overrides import Overrider
from recon_core.trajectory.standstill import Standstill
from recon_core.trajectory.table import TableTrack
from recon_core.trajectory.travel import Travel


class Intake:
    def __init__(
        self, work: Pass, warn: Warnings, archive: Archive | None, travel: Travel, *, needs_table: bool
    ) -> None:
        self._spec, self._warn, self._needs_table = work.plan.spec, warn, needs_table
        self.table = TableTrack(warn, work.plan.cone.row_mm)
        self._overrider = Overrider(self._spec.overrides)
        self._uses_calibration = self._spec.signal.kind == "intensity"
        self.calibration: LiveCalibration | ForeseenCalibration = LiveCalibration(self._spec, warn)
        if work.foresees and archive and self._uses_calibration:
            self.calibration = ForeseenCalibration(self._spec, warn, archive)
        self._travel = travel if work.plan.is_continuous else None
        self._standstill = Standstill[Exposure](work.plan.cone.row_mm)
        self.pauses: dict[int, object] = {}
        """By the index of the first view that a long stop passes over: the place at which to go on."""
        self._pause = 0, -1
        self._unplaced: deque[Exposure] = deque()
        self.passed_over = self.without_open_beam = 0
        """How many views gave no exposure, and how many of those for lack of flats."""
        self.without_position: tuple[int, int] | None = None
        """The first such view's index, and their count."""

    @property
    def held_back(self) -> int:
        return len(self._standstill.held)

    def waits_for_table(self, header: ViewHeader) -> bool:
        is_timed = self._needs_table and header.own_z_mm is None
        return is_timed and not self.table.knows(header.time_s or 0.0)

    def add(self, sent: Frame, place: object) -> None:
        """A dark or a flat must have its index."""
        header, index = sent.header, sent.header.index or 0
        if header.type != "view" and not self._uses_calibration:
            text = (
                'Dark and flat frames are not applied to line integrals. For raw frames set signal.kind to "intensity".'
            )
            return self._warn("calibration_unused", text)
        frame = self._overrider.apply(sent, index)
        if header.type != "view":
            return self.calibration.add(header.type, index, frame.pixels) if frame else None
        flat_field = self.calibration.for_view(index)  # also one that is left out ends a set
        if not (frame and isinstance(frame.header, ViewHeader)):
            self.passed_over += 1
            return None
        exposure = Exposure(frame.header, frame.pixels, flat_field, place)
        if self._travel:
            exposure.turned_rad = self._travel.advance(frame.header.source_rad)
        if exposure.has_open_beam(self._spec):
            self._unplaced.append(exposure)
        else:
            self.passed_over += 1
            self.without_open_beam += 1
            self._warn(
                "air_unknown",
                f"{self.without_open_beam} view(s) are stored and not reconstructed, as intensities need the level of "
                "the open beam. Send flat frames, also after the scan, or set signal.air.",
                is_invalid=True,
            )

    def placed(self, *, is_last: bool = False) -> Iterator[Exposure]:
        """Those that wait no longer."""
        while self._unplaced and not self.waits_for_table(self._unplaced[0].header):
            exposure = self._unplaced.popleft()
            header = exposure.header
            if self._needs_table:
                z_mm = self.table.position_mm(header.time_s or 0.0) if header.own_z_mm is None else header.own_z_mm
                if z_mm is None:
                    self._leave_out(header.index)
                    continue
                exposure.z_mm = z_mm
                yield from self._unless_standing(exposure)
            else:
                yield exposure
        yield from self._standstill.release() if is_last else ()

    def _unless_standing(self, exposure: Exposure) -> list[Exposure]:
        passed, dropped = self._standstill.add(exposure, exposure.header.source_rad, exposure.z_mm)
        if dropped:
            first, stop = self._pause
            self._pause = first if stop == dropped[0].header.index else dropped[0].header.index, exposure.header.index
            self.pauses[self._pause[0]] = exposure.place
            self.passed_over += len(dropped)
        return passed

    def _leave_out(self, index: int) -> None:
        first, count = self.without_position or (index, 0)
        self.without_position = first, count + 1
        self.passed_over += 1
        self._warn(
            "views_without_position",
            f"{count + 1} view(s), the first with index {first} and the last with {index}, have no table position on "
            "both sides of their time, and were left out.",
        )
