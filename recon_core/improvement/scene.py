"""The object as a whole: how far it reaches, and a grid that holds it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon_core.algorithms.base import Algorithm
from recon_core.contract.geometry import ConeGeometry, Image, Region, VolumeGeometry
from recon_core.plan import Detail, Plan
from recon_core.planning.surroundings import farthest_object_mm, surrounded, z_ends_mm
from recon_core.projectors.virtual_detector import VirtualDetector
from recon_core.view import View

_FAINT, _CLEARLY_NEGATIVE = 0.03, 0.15  # of the largest line integral


@dataclass(frozen=True)
class Scene:
    grid: VolumeGeometry
    wanted: VolumeGeometry
    """The part that was asked for."""
    radius_mm: float
    detail: Detail
    bulk_per_mm: float
    """What most of the object's mass attenuates."""
    is_positive: bool
    """False if parts attenuate less than what the flats saw, as in a bath."""

    @classmethod
    def of(cls, plan: Plan, views: Sequence[View], analytic: Algorithm) -> Self:
        """From a sample of the views."""
        smooth = [ndimage.uniform_filter(view.values, 5) for view in views]
        highest, lowest = max(float(each.max()) for each in smooth), min(float(each.min()) for each in smooth)
        faint = _FAINT * max(highest, -lowest)
        object_mm = max(_reach_mm(view.cone, each, faint) for view, each in zip(views, smooth, strict=True))
        object_mm = 1.02 * object_mm + 2 * plan.detail.across_mm
        object_mm = farthest_object_mm(plan) if object_mm > 1.02 * plan.field_radius_mm else object_mm
        radius_mm = max(object_mm, min(plan.field_radius_mm, float(plan.grid.radii_mm.max())))
        ends_mm, bulk = z_ends_mm(plan.grid), _bulk_per_mm(analytic)
        reached_mm = np.array(
            [
                VirtualDetector.covering(view.cone, view.angle_rad, plan.detail, radius_mm, ends_mm).z_reached_mm(
                    object_mm
                )
                for view in views
            ]
        )
        low_mm = reached_mm.min() if _end_holds_matter(analytic, 0, bulk) else ends_mm[0]
        high_mm = reached_mm.max() if _end_holds_matter(analytic, 1, bulk) else ends_mm[1]
        grid = surrounded(plan, object_mm, (low_mm, high_mm))
        return cls(grid, plan.grid, radius_mm, plan.detail, bulk, lowest > -_CLEARLY_NEGATIVE * highest)

    @property
    def support(self) -> NDArray[np.bool_]:
        return self.grid.radii_mm <= self.radius_mm * (1 + 1e-9)

    def detector(self, view: View) -> VirtualDetector:
        return VirtualDetector.covering(view.cone, view.angle_rad, self.detail, self.radius_mm, z_ends_mm(self.wanted))

    def corner(self, axis: int) -> int:
        """Where in the grid the wanted part starts."""
        return round((self.wanted.first_mm[axis] - self.grid.first_mm[axis]) / self.grid.voxel_mm[axis])

    def cut(self, volume: Image, region: Region) -> Image:
        """A copy of a region of the wanted part."""
        z, y, x = (slice(part.start + self.corner(n), part.stop + self.corner(n)) for n, part in enumerate(region))
        return np.asarray(volume[:, y, x][np.arange(z.start, z.stop).clip(0, len(volume) - 1)])


def continued(analytic: Algorithm, out: Image) -> None:
    """Copies its volume, in which each column of voxels goes on past the field of view as it ended."""
    z, y, x = analytic.grid.whole
    seen = analytic.slices_seen()
    for first in range(0, y.stop, 16):
        rows = slice(first, min(first + 16, y.stop))
        values, (start, stop) = analytic.read((z, rows, x)), np.moveaxis(seen[rows], 2, 0)
        numbers = np.arange(z.stop)[:, None, None]
        for is_past, end in ((numbers < start, start), (numbers >= stop, stop - 1)):
            np.copyto(values, np.take_along_axis(values, end.clip(0, z.stop - 1)[None], axis=0), where=is_past)
        out[:, rows] = values


def _reach_mm(cone: ConeGeometry, values: Image, faint: float) -> float:
    shadow_mm = np.abs(cone.u_mm)[np.abs(values).max(axis=0) > faint]
    return cone.reach_mm(float(shadow_mm.max(initial=0)))


def _bulk_per_mm(analytic: Algorithm) -> float:
    z, y, x = analytic.grid.whole
    slices = (analytic.read((slice(n, n + 1), y, x))[0] for n in range(z.stop // 32, z.stop, z.stop // 16 + 1))
    values = np.sort(np.concatenate([ndimage.uniform_filter(each, 3).ravel() for each in slices]))
    # Noise and streaks in air are as often negative as positive, so their mass cancels.
    values = values[np.argsort(np.abs(values), kind="stable")]
    mass = np.cumsum(values, dtype=np.float64) * np.sign(values.sum(dtype=np.float64))
    return abs(float(values[np.argmax(mass >= 0.3 * mass[-1])]))


def _end_holds_matter(analytic: Algorithm, end: int, bulk_per_mm: float) -> bool:
    """At the lower or the upper end of the field of view."""
    seen, (z, y, x) = analytic.slices_seen(), analytic.grid.whole
    last, values = seen[..., end] - end, np.zeros(seen.shape[:2], np.float32)
    for n in np.unique(last[seen[..., 0] < seen[..., 1]].clip(0, z.stop - 1)).tolist():
        np.copyto(values, analytic.read((slice(n, n + 1), y, x))[0], where=last == n)
    return bool(np.abs(ndimage.uniform_filter(values, 7)).max() > 0.1 * bulk_per_mm)
