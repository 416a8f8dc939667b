"""Reconstruction from a script or a notebook, with no service."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from recon_core.contract.errors import InputError, ReconWarning, Warnings
from recon_core.contract.geometry import Image
from recon_core.contract.messages import Frame, FrameRules, Table, make_frame, next_table
from recon_core.contract.spec import SessionSpec
from recon_core.pipeline import Pipeline
from recon_core.plan import Pass
from recon_core.planning.planner import make_plan


class Reconstruction:
    """Filters and backprojects views as they are added, and keeps only a few of them.

    `spec` is the session JSON. Each kind of warning is issued once as a `ReconWarning`, and kept in `warnings`.
    With `keep_views`, all frames stay in memory, so that a scan that ends off its planned arc can be redone.
    """

    def __init__(self, spec: SessionSpec | Mapping[str, Any], *, keep_views: bool = False) -> None:
        self._kept: list[Frame | Table] | None = [] if keep_views else None
        self._warnings = Warnings()
        self._issued: set[str] = set()
        self._pipeline = Pipeline(Pass(make_plan(spec)), self._warnings)
        self._counts: Counter[str] = Counter()
        self._finished = False
        self._last_table: Table | None = None
        self._next_pass: Pass | None = None

    @property
    def spec(self) -> SessionSpec:
        """With every default filled in."""
        return self._pipeline.plan.spec

    @property
    def algorithm(self) -> str:
        return self._pipeline.plan.algorithm

    @property
    def warnings(self) -> dict[str, str]:
        return dict(self._warnings)

    @property
    def first_voxel_mm(self) -> tuple[float, float, float]:
        """The (z, y, x) of voxel [0, 0, 0]."""
        return self._pipeline.grid.first_mm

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
        """The volume so far, as [z, y, x] in 1/mm."""
        self._pipeline.flush()
        self._issue_warnings()
        return self._pipeline.read(self._pipeline.grid.whole)

    def finish(self) -> Image:
        """Close the scan and return its volume.

        Without `keep_views`, a scan that went off its plan raises an `InputError`, which says what to put in the
        spec; `read` still gives the volume as it is.
        """
        if not self._finished:
            self._next_pass = self._pipeline.finish()
            self._finished = True
        while self._next_pass and self._kept:
            self._warnings.clear()
            self._pipeline = Pipeline(self._next_pass, self._warnings)
            for message in self._kept:
                self._pipeline.take(message)
            self._next_pass = self._pipeline.finish()
        if self._next_pass:
            better = self._next_pass.plan
            raise InputError(
                "scan_off_plan",
                f"the views do not fit the spec; add them to a new Reconstruction with scan.arc_deg = "
                f"{better.arc_deg:.6g} and algorithm = {better.algorithm!r}, or with keep_views=True",
            )
        self._issue_warnings()
        return self.read()

    def _add(self, kind: str, pixels: ArrayLike, fields: Mapping[str, Any]) -> None:
        self._take(make_frame(pixels, FrameRules.of(self.spec), {**fields, "type": kind, "index": self._counts[kind]}))
        self._counts[kind] += 1

    def _take(self, message: Frame | Table) -> None:
        if self._finished:
            raise InputError("session_ended", "the reconstruction is finished and takes nothing more")
        self._pipeline.take(message)
        if self._kept is not None:
            self._kept.append(message)

    def _issue_warnings(self) -> None:
        for code, message in self._warnings.items():
            if code not in self._issued:
                self._issued.add(code)
                warnings.warn(f"{code}: {message}", ReconWarning, stacklevel=3)
