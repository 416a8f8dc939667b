"""A view on its way from the detector to an algorithm."""

import math
from dataclasses import dataclass, replace

from recon_core.checkpoint import Bookmark
from recon_core.contract.geometry import ConeGeometry, Image


@dataclass(frozen=True)
class View:
    """Values [row, column] on an upright detector."""

    values: Image
    cone: ConeGeometry
    angle_rad: float
    bookmark: Bookmark | None = None
    index: int = 0
    """Among the scan's views."""
    has_own_height: bool = False
    """Whether its source's height is declared, and not just read from the table's encoder."""
    turned_rad: float = 0.0
    """Of a continuous scan: its angle less the first view's, unwrapped."""

    @property
    def source_mm(self) -> tuple[float, float, float]:
        radius_mm = self.cone.source_axis_mm
        return radius_mm * math.cos(self.angle_rad), radius_mm * math.sin(self.angle_rad), self.cone.source_z_mm

    def cropped(self, below: int, above: int) -> "View":
        """Without that many rows at the bottom and at the top."""
        shift_mm = (below - above) * self.cone.pixel_v_mm / 2
        cone = replace(self.cone, rows=self.cone.rows - below - above, offset_v_mm=self.cone.offset_v_mm + shift_mm)
        return replace(self, values=self.values[below : below + cone.rows], cone=cone)


@dataclass(frozen=True)
class ViewTriplet:
    """A view between its neighbors, with unwrapped angles. At an open end, the view is its own neighbor."""

    before: View
    view: View
    after: View

    @property
    def step_rad(self) -> float:
        """Negative if angles fall."""
        return (self.after.angle_rad - self.before.angle_rad) / 2
