"""One slice of a circular scan under other settings, quickly enough to follow a slider."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from recon_core.archive import Archive, FrameKind
from recon_core.contract.errors import InputError
from recon_core.contract.geometry import ConeGeometry, Image
from recon_core.contract.messages import Frame, ViewHeader
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import SessionSpec
from recon_core.pipeline import Pipeline, first_pass
from recon_core.plan import Pass, Plan
from recon_core.planning.planner import make_plan
from recon_core.preprocess.overrides import Overrider
from recon_core.projectors.field_of_view import unused_rows

_ROWS = 8


@dataclass(frozen=True)
class Band:
    """The detector rows that a slice needs, counted from the lowest."""

    first: int
    stop: int

    @classmethod
    def of(cls, plan: Plan, index: int, view: ViewHeader) -> Self:
        """Rounded outward, so that a small change of the roll keeps it."""
        scanner, cone = plan.spec.scanner, ConeGeometry.of(plan.spec.scanner)
        own = (view.matrix, view.offset_v_mm, view.roll_deg, view.source_axis_mm, view.source_detector_mm)
        if scanner.tilt_deg or plan.spec.corrections.phase or plan.algorithm == "arc" or any(own):
            return cls(0, cone.rows)
        reach_mm = min(plan.field_radius_mm, float(plan.grid.radii_mm.max()))
        unused = unused_rows(cone, plan.grid.part(range(index, index + 1)), 1.05 * reach_mm)
        spare = cone.long_edge_mm * abs(math.sin(math.radians(scanner.detector.assumed_roll_deg))) / cone.pixel_v_mm
        spare = 2 * spare + plan.detail.along_mm / cone.row_mm
        below, above = (max(int(count - spare) // _ROWS * _ROWS, 0) for count in unused)
        return cls(below, cone.rows - above)

    def in_frame(self, spec: SessionSpec) -> slice:
        detector = spec.scanner.detector
        return (
            slice(detector.rows - self.stop, detector.rows - self.first)
            if detector.flip_v
            else slice(self.first, self.stop)
        )


class BandArchive:
    """It keeps what it has cut, up to `most_bytes`."""

    def __init__(self, whole: Archive, rows: slice, *, is_transposed: bool, most_bytes: int) -> None:
        self.whole, self._part = whole, (slice(None), rows) if is_transposed else rows
        self._kept: dict[tuple[FrameKind, int], Frame] = {}
        self._room = most_bytes

    def kinds(self) -> Sequence[FrameKind]:
        return self.whole.kinds()

    def frame(self, kind: FrameKind, index: int, rows: slice | None = None) -> Frame:
        if not (frame := self._kept.get((kind, index))):
            frame = self.whole.frame(kind, index)
            frame = replace(frame, pixels=frame.pixels[self._part].copy())
            if frame.pixels.nbytes <= self._room:
                self._kept[kind, index], self._room = frame, self._room - frame.pixels.nbytes
        return frame


def trial_slice(plan: Plan, index: int, band: Band, archive: Archive, most_views: int) -> Image:
    """`archive` holds that band. Of many views it takes every so many, and it does not look for bad ones."""
    spec, overrider = _on_band(plan.spec, band), Overrider(plan.spec.overrides)
    spec["volume"]["size"]["z"], spec["volume"]["center_mm"]["z"] = 1, float(plan.grid.axis_mm(0)[index])
    views = [n for n in range(list(archive.kinds()).count("view")) if overrider.wants("view", n)]
    order = tuple(sorted({*views[:: (len(views) - 1) // most_views + 1], *views[-1:]}))
    if not order:
        raise InputError("no_views", "the session has no views yet")
    spec["scan"]["views"] = spec["refine"] = spec["corrections"]["metal"] = None
    work: Pass | None = first_pass(Pass(make_plan(spec), order=order, checks_itself=False), archive)
    while work:
        pipeline = Pipeline(work, Warnings(), archive)
        for number in work.order or order:
            pipeline.take(archive.frame("view", number))
        work = pipeline.finish()
    return pipeline.read(pipeline.grid.whole).squeeze(0)


def _on_band(spec: SessionSpec, band: Band) -> dict[str, Any]:
    whole, rows, cut = spec.scanner.detector, band.in_frame(spec), spec.model_dump(mode="json")
    if (band.first, band.stop) == (0, whole.rows):
        return cut
    # The band's center turns with the detector, about that one's center.
    shift_mm, roll_rad = (
        (band.first + band.stop - whole.rows) / 2 * whole.pixel_v_mm,
        math.radians(whole.assumed_roll_deg),
    )
    cut["scanner"]["detector"] |= {
        "rows": band.stop - band.first,
        "offset_u_mm": whole.assumed_offset_u_mm - shift_mm * math.sin(roll_rad),
        "offset_v_mm": whole.offset_v_mm + shift_mm * math.cos(roll_rad),
    }
    axis, key = (1, "columns") if whole.transpose else (0, "rows")
    inside = range(rows.start, rows.stop)
    if bad := cut["corrections"]["bad_pixels"]:
        bad[key] = [n - rows.start for n in bad[key] if n in inside]
        bad["pixels"] = [
            [at - rows.start * (n == axis) for n, at in enumerate(each)]
            for each in bad["pixels"]
            if each[axis] in inside
        ]
    if (flux := cut["corrections"]["flux"]) and (region := flux["air_region"]):
        is_within = region[key][0] < rows.stop and region[key][1] > rows.start
        region[key] = [max(region[key][0], rows.start) - rows.start, min(region[key][1], rows.stop) - rows.start]
        flux["air_region"] = region if is_within else None
    return cut
