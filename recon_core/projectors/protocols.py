"""What algorithms ask of a back end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from recon_core.contract.geometry import ConeGeometry, Image, Region, VolumeGeometry
from recon_core.plan import Detail
from recon_core.projectors.field_of_view import FieldOfView
from recon_core.view import View

Batch = TypeVar("Batch")


class ConeBackprojector(Protocol[Batch]):
    """Accumulates cone-beam views in the voxels of a field of view. Those outside it read 0.

    A voxel at the distance L from the source gets (R / L)^power times the view, interpolated linearly. L is taken along
    the central ray for a flat detector, and in the source's plane for a curved one.
    """

    def admit(self, cones: Sequence[ConeGeometry]) -> None:
        """Call it when the field was narrowed, and before preparing views whose cones are not the field's."""

    def unused_rows(self, cone: ConeGeometry, radius_mm: float) -> tuple[int, int]:
        """How many at the bottom and at the top may be cut from a view."""

    def prepare(self, views: Sequence[View]) -> Batch:
        """This does not touch the volume, so readers need not wait for it."""

    def add(self, batch: Batch) -> None: ...

    def finish(self) -> None:
        """No more views come. It may have kept the latest ones aside, though they show in `read`."""

    def read(self, region: Region, scale: float = 1.0) -> Image: ...


class SlicePixels(Protocol):
    """The pixels of a slice that lie in the field, in the back end's own order. Some may be there twice."""

    count: int
    radius_mm: float
    x_mm: Image
    y_mm: Image

    def as_slice(self, values: Image) -> Image:
        """[count] as [y, x]."""


class PlaneBackprojector(Protocol):
    """Two-dimensional fan-beam backprojection with (R / L)^2, of several planes that share their angles."""

    planes_at_once: int

    @property
    def pixels(self) -> SlicePixels: ...

    def allocate(self, views: int) -> Image:
        """Room for their filtered rows, with the view as its first axis."""

    def prepare(self, rows: Image, out: Image) -> None:
        """Lay out filtered rows [view, column, plane] in their part of that room. Any thread may call it."""

    def backproject(self, prepared: Image, angles_rad: Sequence[float], planes: int) -> list[Image]:
        """Each plane's values for `pixels`."""


@dataclass
class WedgeView:
    number: int
    """Its angle is this times pi over the number of directions."""
    z_mm: float
    """The source's height for the central ray."""
    rises_mm: Image
    """Its height above that, at each column's edges and one column past the last."""
    values: Image
    """Filtered, and laid out by the backprojector's `prepare`."""
    exposures: int = 1


@dataclass(frozen=True)
class WedgeWeights:
    """How the views of one direction share a voxel. Their weights are normalized to a sum of one."""

    pi_window: bool
    """Whether a view counts only within the voxel's PI interval, and not wherever it meets the voxel."""
    flat_part: float
    """Without that window: the part of the rows that has full weight. It falls to 0 at the edge."""


class WedgeBackprojector(Protocol):
    """Three-dimensional backprojection of wedge views into one slab of slices at a time."""

    radius_mm: float
    """Of the farthest pixel."""

    def slab_slices(self, most: int) -> int:
        """The thickness, up to `most`, that suits it best."""

    def prepare(self, rows: Image) -> Image:
        """Lay out a filtered view [row, column]. This is linear, so results may be averaged."""

    def backproject(self, by_direction: Sequence[Sequence[WedgeView]], low_mm: float, count: int) -> list[Image | None]:
        """`count` slices from `low_mm` up, with None for one that lacks a direction. Views rise within each."""


@dataclass(frozen=True)
class Backend:
    """Factories. The cone-beam one takes the distance's power, and the others the field's radius.

    With a `Detail`, a back end may move what a view adds by about half of it. With None, it gives the direct sum.
    """

    cone_beam: Callable[[FieldOfView, int, Detail | None], ConeBackprojector[Any]]
    planes: Callable[[VolumeGeometry, ConeGeometry, float, Detail], PlaneBackprojector]
    wedge: Callable[[VolumeGeometry, ConeGeometry, float, WedgeWeights, Detail], WedgeBackprojector]
