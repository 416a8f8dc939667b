"""Reconstruction from a script or a notebook, with no service."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from recon_core.archive import MemoryArchive
from recon_core.contract.errors import InputError, ReconWarning
from recon_core.contract.geometry import Image
from recon_core.contract.messages import Frame, FrameRules, Table, make_frame, next_table
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import SessionSpec
from recon_core.pipeline import Pipeline, StepOutput
from recon_core.plan import Pass
from recon_core.planning.planner import make_plan


class Reconstruction:
    """Filters and backprojects views as they are added, and keeps only a few of them.

    `spec` is the session JSON. Each kind of warning is issued once as a `ReconWarning`, and kept in `warnings`.
    With `keep_views`, all frames stay in memory, so that a scan can be redone where that gives a better volume.
    They also do for a spec that needs them again: `refine`, `metal`, or `beam_hardening` without coefficients.
    A continuous scan calls `on_step` with each time step's index and volume; `read` gives the latest.
    """

    def __init__(
        self,
        spec: SessionSpec | Mapping[str, Any],
        *,
        keep_views: bool = False,
        on_step: Callable[[int, Image], None] | None = None,
    ) -> None:
        self._warnings = Warnings()
        self._issued: set[str] = set()
        plan = make_plan(spec)
        keep_views = keep_views or bool(plan.rounds) or plan.spec.corrections.finds_hardening
        self._kept = MemoryArchive() if keep_views else None
        steps = StepOutput(lambda step, read: on_step(step, read(plan.grid.whole))) if on_step else None
        self._pipeline = Pipeline(Pass(plan), self._warnings, self._kept, steps)
        if (unknown := self.spec.scanner.detector.unknown) and not keep_views:
            raise InputError("invalid_spec", f'scanner.detector.{unknown[0]}: "auto" needs keep_views=True')
        self._counts: Counter[str] = Counter()
        self._finished = False
        self._last_table: Table | None = None
        self._next_pass: Pass | None = None

    @property
    def spec(self) -> SessionSpec:
        """With every default filled in."""
        return self._pipeline.spec

    @property
    def algorithm(self) -> str:
        return self._pipeline.plan.algorithm

    @property
    def warnings(self) -> dict[str, str]:
        return {code: warning.message for code, warning in self._warnings.items()}

    @property
    def is_invalid(self) -> bool:
        """Whether a warning says that the volume should not be trusted."""
        return any(warning.severity == "invalid" for warning in self._warnings.values())

    @property
    def first_voxel_mm(self) -> tuple[float, float, float]:
        """The (z, y, x) of voxel [0, 0, 0]."""
        return self._pipeline.grid.rising.first_mm

    def add_table(self, time_s: float, position_mm: float) -> None:
        table = next_table(self._last_table, time_s, position_mm)
        if table != self._last_table:
            self._take(table)
            self._last_table = table

    def add_dark(self, pixels: ArrayLike) -> None:
        self._add("dark", pixels, {})

    def add_flat(self, pixels: ArrayLike) -> None:
        self._add("flat", pixels, {})

    def add_view(self, pixels: ArrayLike, angle_deg: float | None = None, **fields: Any) -> None:
        """`fields` are the optional keys of a view's header, such as `air` or `source_axis_mm`."""
        self._add("view", pixels, {**fields, "angle_deg": angle_deg})

    def read(self) -> Image:
        """The volume so far, as [z, y, x] in 1/mm. Its slices rise, whichever way the table moves."""
        self._pipeline.flush()
        self._issue_warnings()
        grid = self._pipeline.grid
        return grid.read_rising(self._pipeline.read, grid.whole)

    def finish(self) -> Image:
        """Close the scan and return its volume.

        Without `keep_views`, a scan that went off its plan raises an `InputError`, which says what to put in the
        spec; `read` still gives the volume as it is. Any other that a second pass would improve gets a warning.
        """
        if not self._finished:
            self._next_pass = self._pipeline.finish()
            self._finished = True
        while self._next_pass and self._kept:
            work = self._next_pass
            self._warnings.clear()
            self._pipeline = Pipeline(work, self._warnings, self._kept)
            for message in (
                self._kept.messages if work.order is None else (self._kept.frame("view", n) for n in work.order)
            ):
                self._pipeline.take(message)
            self._next_pass = self._pipeline.finish()
        if self._next_pass:
            self._say_what_is_lost(self._next_pass)
        while self._pipeline.improve():
            pass
        self._issue_warnings()
        return self.read()

    def _say_what_is_lost(self, better: Pass) -> None:
        plan, was_announced = better.plan, self._pipeline.plan.takes_any_order or self._pipeline.plan.turns > 1
        if self._pipeline.is_off_plan or any(each.code == "orbit_not_circular" for each in plan.notices):
            raise InputError(
                "scan_off_plan",
                f"the views do not fit the spec; add them to a new Reconstruction with scan.arc_deg = "
                f"{plan.arc_deg:.6g} and algorithm = {plan.algorithm!r}, or with keep_views=True",
            )
        if "air_unknown" in self._warnings:
            raise InputError("air_unknown", "the flats came after the views; add them first, or use keep_views=True")
        what = (
            "the darks and flats that came after views"
            if better.order is None
            else "the views sorted, and without bad ones"
        )
        self._warnings(
            "not_redone",
            f"A second pass with {what} would give a better volume, and needs keep_views=True.",
            is_invalid=self._pipeline.lacked_calibration
            if better.order is None
            else not (was_announced and self._pipeline.plan.is_full_turn),
        )

    def _add(self, kind: str, pixels: ArrayLike, fields: Mapping[str, Any]) -> None:
        self._take(make_frame(pixels, FrameRules.of(self.spec), {**fields, "type": kind, "index": self._counts[kind]}))
        self._counts[kind] += 1

    def _take(self, message: Frame | Table) -> None:
        if self._finished:
            raise InputError("session_ended", "the reconstruction is finished and takes nothing more")
        self._pipeline.take(message)
        if self._kept:
            self._kept.add(message)

    def _issue_warnings(self) -> None:
        for code, message in self.warnings.items():
            if code not in self._issued:
                self._issued.add(code)
                warnings.warn(f"{code}: {message}", ReconWarning, stacklevel=3)
