"""What is to be reconstructed, and how."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from recon_core.contract.geometry import ConeGeometry, VolumeGeometry
from recon_core.contract.notices import ScanWarning
from recon_core.contract.spec import AlgorithmName, SessionSpec

METAL_ROUNDS = 3
_BATCH_PIXELS = 2**23
_FEWEST_IN_BATCH, _MOST_IN_BATCH = 2, 64


class Detail(NamedTuple):
    """The size of the finest detail that the views hold, at the axis."""

    across_mm: float
    along_mm: float


@dataclass(frozen=True)
class Plan:
    """A spec that can be served, with every choice made."""

    spec: SessionSpec
    """With its defaults filled in."""
    algorithm: AlgorithmName
    cone: ConeGeometry
    grid: VolumeGeometry
    field_radius_mm: float
    arc_deg: float
    """Exactly 360 or -360 for full turns, and 180 or -180 for a parallel beam's half turn."""
    uses_long_side: bool = False
    """Whether the field reaches to a displaced detector's long edge."""
    is_second_pass: bool = False
    notices: tuple[ScanWarning, ...] = ()
    """Warnings that are known before the first view."""
    turns: int = 1
    """The most that a circular scan may make. Views past them get no weight."""
    is_stand_in: bool = False
    """Whether the algorithm only gives the live picture, for one that needs its views in order."""
    is_interleaved: bool = False
    """Whether the views were sorted from a scan that took them in another order, and so step unevenly."""

    @property
    def feed_mm(self) -> float:
        return self.spec.scan.feed_mm if self.spec.scan.kind == "helical" else 0.0

    @property
    def is_open(self) -> bool:
        """Whether the volume grows for as long as the table moves."""
        return self.spec.volume.size.z == "open"

    @property
    def detail(self) -> Detail:
        rays, (z_mm, y_mm, x_mm) = (
            Detail(self.cone.pixel_u_mm * self.cone.to_axis, self.cone.row_mm),
            self.grid.voxel_mm,
        )
        if self.spec.volume.sampling == "point":
            return rays
        return Detail(max(rays.across_mm, min(x_mm, y_mm)), max(rays.along_mm, z_mm))

    @property
    def takes_any_order(self) -> bool:
        return self.spec.scan.kind == "circular" and self.spec.scan.order == "any"

    @property
    def has_preview(self) -> bool:
        """Whether slices that are not final show the views so far. If not, they are 0 until they are final."""
        return self.spec.scan.kind == "circular"

    @property
    def rounds(self) -> int:
        """Of improvement, after the analytic volume. They need all of it at once."""
        spec = self.spec
        return (METAL_ROUNDS if spec.corrections.metal else 0) + (spec.refine.iterations if spec.refine else 0)

    @property
    def is_continuous(self) -> bool:
        return self.spec.scan.kind == "continuous"

    @property
    def batch_views(self) -> int:
        """How many views are corrected, filtered and backprojected together."""
        fitting = _BATCH_PIXELS // math.prod(self.spec.scanner.detector.frame_shape)
        return min(max(fitting, _FEWEST_IN_BATCH), _MOST_IN_BATCH)

    @property
    def is_full_turn(self) -> bool:
        return abs(self.arc_deg) == 360

    @property
    def is_half_turn(self) -> bool:
        """Of a parallel beam, whose last view then has the mirrored first as its neighbor."""
        return self.cone.parallel and abs(self.arc_deg) == 180


@dataclass(frozen=True)
class Pass:
    """One reading of a scan's messages. A scan that is redone takes several, and so does a volume in slabs."""

    plan: Plan
    slices: range | None = None
    """The part of the volume that it makes; None for all."""
    foresees: bool = False
    """Whether darks and flats come from the archive, so that a view can have those that were taken after it."""
    order: tuple[int, ...] | None = None
    """The indices of the views to take from the archive. None for all the messages, as they came."""
    carried: tuple[ScanWarning, ...] = ()
    """What earlier passes had to say, and this one cannot see."""
    checks_itself: bool = True
    """Whether opposite rays are compared. One pass over the same views is enough for that."""
    reads_a_band: bool = False
    """Whether it takes only the detector rows that its slices need. No view may have a geometry of its own."""

    @property
    def region_plan(self) -> Plan:
        """The plan, with its volume cut to `slices`."""
        return self.plan if self.slices is None else replace(self.plan, grid=self.plan.grid.part(self.slices))
