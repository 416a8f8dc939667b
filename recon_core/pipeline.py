"""Takes a scanner's messages in order, and hands batches of corrected views to the algorithm."""

import math
from dataclasses import replace

from recon_core.algorithms.base import Plan
from recon_core.algorithms.table import TABLE
from recon_core.contract.errors import InputError, Warn
from recon_core.contract.geometry import Cone, Pixels
from recon_core.contract.messages import Frame, Table, ViewHeader
from recon_core.kernels.pool import parallel_map
from recon_core.replanning import review
from recon_core.stages.plausibility import Plausibility
from recon_core.stages.signal import Calibration, FaultCount, LineIntegrals, Reference, line_integrals
from recon_core.stages.view import View

_BATCH_PIXELS = 2**22
_OWN_GEOMETRY = ("source_axis_mm", "source_detector_mm", "offset_u_mm", "offset_v_mm")
_Waiting = tuple[ViewHeader, Pixels, Reference]


class Pipeline:
    def __init__(self, plan: Plan, warn: Warn) -> None:
        self.plan, self._warn = plan, warn
        self.algorithm = TABLE[plan.algorithm].build(plan, warn)
        self.views_taken = 0
        self._calibration = Calibration(plan.spec.scanner.detector)
        self._faults = FaultCount(warn)
        self._plausibility = Plausibility(warn, both_edges=not plan.uses_long_side)
        self._waiting: list[_Waiting] = []
        self._batch_views = min(max(_BATCH_PIXELS // (plan.cone.rows * plan.cone.columns), 2), 64)
        self._first_table_mm: float | None = None
        for notice in plan.notices:
            warn(*notice)

    def take(self, message: Frame | Table) -> None:
        """Views wait until a batch is full, or until `flush`."""
        if isinstance(message, Table):
            self._note_table(message.position_mm)
        elif message.header.type == "view":
            self._note_table(message.header.table_mm)
            self._waiting.append((message.header, message.pixels, self._calibration.for_next_view()))
            if len(self._waiting) >= self._batch_views:
                self.flush()
        elif self.plan.spec.signal.kind == "intensity":
            self._calibration.add(message.header.type, message.pixels)
        else:
            self._warn(
                "calibration_unused",
                "Dark and flat frames are not applied to line integrals. "
                'For raw frames set signal.kind to "intensity".',
            )

    def flush(self) -> None:
        waiting, views = self._waiting, []
        if not waiting:
            return
        corrected = parallel_map(self._corrected, waiting)
        self._waiting = []
        for (header, _, _), result in zip(waiting, corrected, strict=True):
            self._faults.add(header.index, result)
            if result.values is not None:
                views.append(View(result.values, self._cone_of(header), math.radians((header.angle_deg or 0) % 360)))
                self._plausibility.check(views[-1])
        self.algorithm.add(views)
        self.views_taken += len(waiting)

    def finish(self) -> Plan | None:
        """Returns a new plan if the scan went off this one, and its messages have to be taken again."""
        self.flush()
        coverage = self.algorithm.finish()
        if not coverage.views:
            raise InputError("no_views", "the scan ended without a usable view")
        return review(self.plan, coverage, self._warn)

    def _corrected(self, waiting: _Waiting) -> LineIntegrals:
        header, pixels, reference = waiting
        return line_integrals(pixels, self.plan.spec, reference, header.air)

    def _cone_of(self, header: ViewHeader) -> Cone:
        own = {key: value for key in _OWN_GEOMETRY if (value := getattr(header, key)) is not None}
        return replace(self.plan.cone, **own) if own else self.plan.cone

    def _note_table(self, position_mm: float | None) -> None:
        if self._first_table_mm is None:
            self._first_table_mm = position_mm
        elif position_mm is not None and abs(position_mm - self._first_table_mm) > self.plan.grid.voxel_mm[0]:
            self._warn("table_moved", 'The table moved, which a circular scan ignores. Should scan.kind be "helical"?')
