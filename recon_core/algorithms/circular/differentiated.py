"""The bases of the algorithms that backproject Hilbert-filtered derivatives."""

from collections.abc import Sequence

from recon_core.algorithms.circular.base import CircularAlgorithm
from recon_core.numerics.pool import parallel_map
from recon_core.trajectory.alignment import on_detector_of
from recon_core.view import View, ViewTriplet


class Differentiated(CircularAlgorithm):
    """f += dt / (2 pi L) * w * H, where H is the Hilbert transform of a view's derivative and w its redundancy."""

    distance_power = 1

    def matched(self, triplet: ViewTriplet) -> ViewTriplet:
        """Neighboring views are subtracted pixel by pixel, so their detectors must agree."""
        view = triplet.view
        return ViewTriplet(on_detector_of(view.cone, triplet.before), view, on_detector_of(view.cone, triplet.after))


class DifferentiatedOnOneDetector(Differentiated):
    """For methods that also exchange rays between opposite views, row for row."""

    follows_any_height = False

    def aligned(self, views: Sequence[View]) -> Sequence[View]:
        if all(view.cone == self.plan.cone for view in views):
            return views
        return parallel_map(lambda view: on_detector_of(self.plan.cone, view), views)
