"""Takes a scanner's messages in order, and hands batches of corrected views to the algorithm."""

import math
from collections import deque

from recon_core.algorithms.base import Plan
from recon_core.algorithms.helical import Helical
from recon_core.algorithms.table import TABLE
from recon_core.contract.errors import InputError, Warn
from recon_core.contract.messages import Frame, Table, ViewHeader
from recon_core.corrections.corrector import Corrector, Exposure
from recon_core.replanning import review
from recon_core.stages.signal import Calibration
from recon_core.stages.table_track import TableTrack
from recon_core.stages.track import Track

_BATCH_PIXELS = 2**23


class Pipeline:
    def __init__(self, plan: Plan, warn: Warn) -> None:
        self.plan, self._warn = plan, warn
        self.algorithm = TABLE[plan.algorithm].build(plan, warn)
        self.table = TableTrack(warn, plan.cone.row_mm)
        self.track = Track()
        self.views_taken = 0
        self._calibration = Calibration(plan.spec.scanner.detector)
        self._corrector = Corrector(plan.spec, warn, both_edges=not plan.uses_long_side)
        self._unplaced: deque[Exposure] = deque()
        self._batch: list[Exposure] = []
        self._batch_views = min(max(_BATCH_PIXELS // math.prod(plan.spec.scanner.detector.frame_shape), 2), 64)
        self._first_table_mm: float | None = None
        self._without_position: tuple[int, int] | None = None
        """The first such view's index, and their count."""
        for notice in plan.notices:
            warn(*notice)

    def waits_for_table(self, header: ViewHeader) -> bool:
        """Such a view would be held in memory. A caller that can keep it elsewhere gives table messages first."""
        is_timed = isinstance(self.algorithm, Helical) and header.own_z_mm is None
        return is_timed and not self.table.knows(header.time_s or 0.0)

    def take(self, message: Frame | Table, bookmark: object = None) -> None:
        """Views wait until a batch is full, or until `flush`."""
        if isinstance(message, Table):
            self._note_position(message.position_mm)
            if isinstance(self.algorithm, Helical):
                self.table.add(message.time_s, message.position_mm)
        elif message.header.type == "view":
            self._note_position(
                message.header.own_z_mm if self.plan.spec.scan.kind == "helical" else message.header.table_mm
            )
            self._unplaced.append(Exposure(message.header, message.pixels, self._calibration.for_next_view(), bookmark))
        elif self.plan.spec.signal.kind == "intensity":
            self._calibration.add(message.header.type, message.pixels)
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
            views = self._corrector.correct(batch)
            self.algorithm.add(views)
            for number, view in enumerate(views, self.views_taken):
                self.track.add(number, view)
        self.views_taken += len(batch)

    def finish(self) -> Plan | None:
        """Returns a new plan if the scan went off this one, and its messages have to be taken again."""
        self.table.end()
        self._place_views()
        self.flush()
        coverage = self.algorithm.finish()
        if not coverage.views:
            cause = "; none had table positions on both sides of its time_s" if self._without_position else ""
            raise InputError("no_views", f"the scan ended without a usable view{cause}")
        return None if isinstance(self.algorithm, Helical) else review(self.plan, coverage, self._warn)

    def _place_views(self) -> None:
        while self._unplaced and not self.waits_for_table(self._unplaced[0].header):
            exposure = self._unplaced.popleft()
            header = exposure.header
            if isinstance(self.algorithm, Helical):
                z_mm = self.table.position_mm(header.time_s or 0.0) if header.own_z_mm is None else header.own_z_mm
                if z_mm is None:
                    self._leave_out(header.index)
                    continue
                exposure.z_mm = z_mm
            self._batch.append(exposure)
            if len(self._batch) >= self._batch_views:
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

    def _note_position(self, position_mm: float | None) -> None:
        if position_mm is None:
            return
        if isinstance(self.algorithm, Helical):
            self.algorithm.start_at(position_mm)
        elif self._first_table_mm is None:
            self._first_table_mm = position_mm
        elif abs(position_mm - self._first_table_mm) > self.plan.grid.voxel_mm[0]:
            self._warn("table_moved", 'The table moved, which a circular scan ignores. Should scan.kind be "helical"?')
