"""The base of the algorithms that backproject Hilbert-filtered derivatives."""

from collections.abc import Sequence

from recon_core.algorithms.planar import Planar
from recon_core.kernels.pool import parallel_map
from recon_core.stages.alignment import on_detector_of
from recon_core.stages.view import View


class Differentiated(Planar):
    distance_power = 1

    def aligned(self, views: Sequence[View]) -> Sequence[View]:
        """Neighboring views are subtracted pixel by pixel, so their detectors must agree."""
        if all(view.cone == self.plan.cone for view in views):
            return views
        return parallel_map(lambda view: on_detector_of(self.plan.cone, view), views)
