"""A displaced detector, online, with the true opposite ray in place of the mirrored view.

Each view is filtered with the measured side alone. What the missing side adds to the Hilbert transform is smooth, so
it is gathered in a coarse sinogram and backprojected on a coarse grid.
"""

from collections.abc import Sequence

from recon_core.algorithms.base import Plan
from recon_core.algorithms.differentiated import Differentiated
from recon_core.contract.errors import Warn
from recon_core.contract.geometry import Image, Region
from recon_core.stages.derivative import derivative, hilbert_along_rows, midpoints
from recon_core.stages.missing_side import MissingSide, measured_share
from recon_core.stages.orbit import TURN, Station
from recon_core.stages.redundancy import overlap_position, wang
from recon_core.stages.view import View


class Displaced(Differentiated):
    def __init__(self, plan: Plan, warn: Warn) -> None:
        super().__init__(plan, warn)
        self._missing_side = MissingSide(plan.grid, plan.cone, plan.field_radius_mm)
        self.reach_mm += self._missing_side.margin_mm

    def filtered(self, station: Station) -> Sequence[View]:
        planned, view = self.plan.cone, station.view
        values = derivative(station)
        self._missing_side.gather(View(values, midpoints(view.cone), view.angle_rad))
        values *= measured_share(overlap_position(planned, midpoints(view.cone)))
        weights = wang(overlap_position(planned, view.cone)) / (TURN * view.cone.source_axis_mm)
        return [View(hilbert_along_rows(values, view.cone, self.plan.spec.filter, weights), view.cone, view.angle_rad)]

    def add_remainder(self, *, is_last: bool) -> None:
        self._missing_side.backproject(even_if_few=is_last)

    def values_in(self, region: Region) -> Image:
        values = super().values_in(region)
        self._missing_side.add_to(values, region, self.backprojector.spans_in(region), self.scale)
        return values
