"""What is to be reconstructed, and how."""

import math
from dataclasses import dataclass, replace

from recon_core.contract.geometry import ConeGeometry, VolumeGeometry
from recon_core.contract.spec import AlgorithmName, SessionSpec

_BATCH_PIXELS = 2**23
_FEWEST_IN_BATCH, _MOST_IN_BATCH = 2, 64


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
    """Exactly 360 or -360 for a full turn."""
    uses_long_side: bool = False
    """Whether the field reaches to a displaced detector's long edge."""
    is_second_pass: bool = False
    notices: tuple[tuple[str, str], ...] = ()
    """Warnings that are known before the first view."""
    backend: str = "direct"
    """Its row among the back ends for backprojection."""

    @property
    def feed_mm(self) -> float:
        return self.spec.scan.feed_mm if self.spec.scan.kind == "helical" else 0.0

    @property
    def is_open(self) -> bool:
        """Whether the volume grows for as long as the table moves."""
        return self.spec.volume.size.z == "open"

    @property
    def has_preview(self) -> bool:
        """Whether slices that are not final show the views so far. If not, they are 0 until they are final."""
        return self.spec.scan.kind != "helical"

    @property
    def batch_views(self) -> int:
        """How many views are corrected, filtered and backprojected together."""
        fitting = _BATCH_PIXELS // math.prod(self.spec.scanner.detector.frame_shape)
        return min(max(fitting, _FEWEST_IN_BATCH), _MOST_IN_BATCH)

    @property
    def is_full_turn(self) -> bool:
        return abs(self.arc_deg) == 360


@dataclass(frozen=True)
class Pass:
    """One reading of a scan's messages. A scan that is redone takes several, and so does a volume in slabs."""

    plan: Plan
    slices: range | None = None
    """The part of the volume that it makes; None for all."""

    @property
    def region_plan(self) -> Plan:
        """The plan, with its volume cut to `slices`."""
        if self.slices is None:
            return self.plan
        grid = self.plan.grid
        first_mm = grid.first_mm[0] + self.slices.start * grid.voxel_mm[0], *grid.first_mm[1:]
        return replace(self.plan, grid=replace(grid, shape=(len(self.slices), *grid.shape[1:]), first_mm=first_mm))
