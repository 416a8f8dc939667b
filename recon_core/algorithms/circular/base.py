"""What all algorithms for an orbit in one plane share: the order of work, and the scale of a partial volume."""

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from typing import ClassVar

import numpy as np

from recon_core.algorithms.base import Algorithm, Revision
from recon_core.algorithms.circular.review import SourcePath, review
from recon_core.algorithms.memory import slice_floats
from recon_core.contract.geometry import TURN, Image, Ints, Region
from recon_core.contract.notices import Warnings
from recon_core.numerics.pool import parallel_map
from recon_core.plan import Plan
from recon_core.projectors.field_of_view import FieldOfView
from recon_core.projectors.protocols import Backend
from recon_core.trajectory.circular import LooseOrbit, Orbit
from recon_core.trajectory.coverage import REPEAT_RAD
from recon_core.view import View, ViewTriplet

_WHOLE_SLICES = 32  # a back end may round a column up to whole vectors, and add some to a multiple of 256
_WHOLE_FIELD = 0.99  # any calibration shaves the rim a little


class CircularAlgorithm(Algorithm):
    distance_power: ClassVar[int]
    needs_all_rows: ClassVar[bool] = False
    serves_any_closed_orbit: ClassVar[bool] = False
    """Whether it is exact in the plane of a full turn whose radius varies."""
    follows_any_height: ClassVar[bool] = True
    """Whether it uses each view's own rows, and not only the planned ones."""

    def __init__(self, plan: Plan, warn: Warnings, backend: Backend) -> None:
        super().__init__(plan, warn, backend)
        sense = 1 if plan.arc_deg > 0 else -1
        # Where views interleave, the steps in which they came say nothing about gaps.
        watcher = Warnings() if plan.turns > 1 or plan.is_interleaved else warn
        # Within this, the field's edge moves by half a pixel.
        repeat_rad = (
            min(1 / plan.cone.columns, self.arc_rad / (plan.spec.scan.views or 1) / 2) if plan.is_interleaved else 0
        )
        self.orbit = (LooseOrbit if plan.takes_any_order else Orbit)(
            watcher,
            sense,
            turns=plan.turns if plan.is_full_turn or plan.is_half_turn else 0,
            turn_rad=math.pi if plan.is_half_turn else TURN,
            sense_is_known=plan.is_second_pass,
            repeat_rad=max(repeat_rad, REPEAT_RAD),
        )
        self._stops: list[tuple[int, float, float, float]] = []
        self.field = FieldOfView(plan.grid, plan.cone, plan.field_radius_mm)
        self.backprojector = backend.cone_beam(self.field, self.distance_power, plan.detail)
        self._is_narrowed = self._is_any_height = False
        self.reach_mm = min(plan.field_radius_mm, float(plan.grid.radii_mm.max()))
        """Of what is backprojected, from the axis."""
        self._half_turns = 0.0
        self._whole_scans, self._finished = 0, False
        self._first_table_mm: float | None = None

    @classmethod
    def floats_held(cls, plan: Plan) -> float:
        slices = plan.grid.shape[0]
        return slice_floats(plan) * (slices + -slices % _WHOLE_SLICES + (_WHOLE_SLICES if -slices % 256 < 32 else 0))

    @abstractmethod
    def filtered(self, triplet: ViewTriplet) -> Sequence[View]:
        """What to backproject for one view. Called from several threads at once."""

    def central_weight(self, triplet: ViewTriplet) -> float:
        """The redundancy weight of the ray through the axis."""
        return 0.5

    def aligned(self, views: Sequence[View]) -> Sequence[View]:
        return views

    def matched(self, triplet: ViewTriplet) -> ViewTriplet:
        return triplet

    def add_remainder(self, *, is_last: bool) -> None:
        """Called under the lock after each batch, for what is not backprojected view by view."""

    @property
    def arc_rad(self) -> float:
        return math.radians(abs(self.plan.arc_deg))

    @property
    def arc_start_rad(self) -> float:
        """The planned arc's lower end."""
        return self.orbit.start_rad - (self.arc_rad if self.orbit.sense < 0 else 0)

    def add(self, views: Sequence[View]) -> None:
        self.backproject([triplet for view in self.admitted(views) if (triplet := self.orbit.add(view))])

    def admitted(self, views: Sequence[View]) -> Sequence[View]:
        """Narrows the field to what they see, and returns them as they are to be filtered."""
        if not self._stops and views[0].cone != self.plan.cone and self.follows_any_height and self.plan.cone.rows > 1:
            self._let_views_bound_the_field()
        self._stops += [(view.index, view.angle_rad, view.cone.source_axis_mm, view.cone.source_z_mm) for view in views]
        aligned = self.aligned(views)
        self._narrow_field([*views, *(new for new, old in zip(aligned, views, strict=True) if new is not old)])
        return aligned

    def open_at(self, start_rad: float, sense: int, step_rad: float) -> None:
        """For a caller that makes the triplets itself, and calls `backproject`. The volume is then their plain sum."""
        self.orbit.start_rad, self.orbit.sense, self.orbit.first_step_rad = start_rad, sense, step_rad
        self._whole_scans = 1

    def unused_rows(self) -> tuple[int, int]:
        return (0, 0) if self.needs_all_rows else self.backprojector.unused_rows(self.plan.cone, self.reach_mm)

    def slices_seen(self) -> Ints:
        return self.field.z_range

    def finish(self) -> None:
        plan, orbit = self.plan, self.orbit
        is_closed = plan.is_full_turn or plan.is_half_turn
        turns = (1 if plan.is_second_pass else orbit.whole_turns) if is_closed else 0
        self.backproject(orbit.finish(turns=turns), is_last=True)
        self._whole_scans = turns if is_closed else int(orbit.turned_deg > 0.9 * abs(plan.arc_deg))
        if self._is_narrowed:
            self._name_lost_field()
        self._finished, self.final_slices = True, (0, self.grid.shape[0])
        self.revision += 1

    def note_table(self, position_mm: float) -> None:
        if self._first_table_mm is None:
            self._first_table_mm = position_mm
        elif abs(position_mm - self._first_table_mm) > self.grid.voxel_mm[0]:
            self.warn(
                "table_moved",
                'The table moved, which a circular scan ignores. Should scan.kind be "helical"?',
                is_invalid=True,
            )

    def review(self, left_out: Collection[int]) -> Revision | None:
        kept = [
            (*stop, fate) for stop, fate in zip(self._stops, self.orbit.fates, strict=True) if stop[0] not in left_out
        ]
        indices, angles_rad, radii_mm, heights_mm, fates = (np.array(column) for column in zip(*kept, strict=True))
        path = SourcePath(
            indices, angles_rad, radii_mm, fates, is_closed=bool(self._whole_scans), had_bad_views=bool(left_out)
        )
        strayed_mm = 0 if self.follows_any_height else np.abs(heights_mm - self.plan.cone.source_z_mm).max()
        return review(self.plan, path, self.warn, strayed_mm, serves_any_closed_orbit=self.serves_any_closed_orbit)

    def read(self, region: Region) -> Image:
        with nullcontext() if self._finished else self.lock:  # a finished volume is read by many threads at once
            return self.values_in(region)

    def values_in(self, region: Region) -> Image:
        return self.backprojector.read(region, self.scale)

    @property
    def scale(self) -> float:
        """Brings a partial volume's gray values near the final ones."""
        return 1 / (self._whole_scans or max(self._half_turns, 1e-4))

    def backproject(self, triplets: Sequence[ViewTriplet], *, is_last: bool = False) -> None:
        pixels = self.plan.cone.rows * self.plan.cone.columns
        filtered = parallel_map(
            lambda triplet: self.filtered(self._cropped(self.matched(triplet))), triplets, pixels_each=pixels
        )
        batch = self.backprojector.prepare([view for views in filtered for view in views])
        del filtered
        with self.lock:
            self.backprojector.add(batch)
            if is_last:
                self.backprojector.finish()
            self.add_remainder(is_last=is_last)
            self._half_turns += sum(abs(each.step_rad) * self.central_weight(each) for each in triplets) / math.pi
            self.revision += 1

    def _cropped(self, triplet: ViewTriplet) -> ViewTriplet:
        """Without the rows that no voxel projects to, which spares a thin slab most of the filtering."""
        below, above = self.backprojector.unused_rows(triplet.view.cone, self.reach_mm)
        if self.needs_all_rows or not (below or above):
            return triplet
        return ViewTriplet(*(view.cropped(below, above) for view in (triplet.before, triplet.view, triplet.after)))

    def _let_views_bound_the_field(self) -> None:
        """They may see heights that the session's own geometry does not."""
        plan, self._is_any_height = self.plan, True
        with self.lock:
            self.field = FieldOfView(plan.grid, plan.cone, plan.field_radius_mm, any_height=True)
            self.backprojector = self.backend.cone_beam(self.field, self.distance_power, plan.detail)

    def _name_lost_field(self) -> None:
        kept = self.field.share_kept(FieldOfView(self.plan.grid, self.plan.cone, self.plan.field_radius_mm))
        if kept < _WHOLE_FIELD:
            self.warn(
                "field_narrowed",
                f"With the geometry that single views gave, only {kept:.1%} of the planned field of view was always "
                "on the detector. The rest is 0.",
                is_invalid=kept < 0.5,
            )

    def _narrow_field(self, views: Sequence[View]) -> None:
        planned = self.plan.cone
        if not (views := [view for view in views if self._is_any_height or view.cone != planned]):
            return
        for view in views:
            overlap = view.cone.reach_mm(view.cone.short_edge_mm) / planned.reach_mm(planned.short_edge_mm)
            if self.plan.uses_long_side and (overlap < 0.7 or view.cone.offset_u_mm * planned.offset_u_mm < 0):
                self.warn(
                    "overlap_small",
                    "Some views reach less far past the axis than the session's offset_u_mm says, which leaves "
                    "rings. Give the session the largest offset that any view has.",
                )
        self._is_narrowed = True
        with self.lock:
            for view in views:
                self.field.narrow(view.cone, view.angle_rad, both_edges=not self.plan.uses_long_side)
            self.backprojector.admit([view.cone for view in views])
