"""What a correction is given, and what it offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import ConeGeometry, Pixels
from recon_core.contract.messages import ViewHeader
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import SessionSpec
from recon_core.preprocess.flat_field import FlatField
from recon_core.view import View

OWN_GEOMETRY = ("source_axis_mm", "source_detector_mm", "offset_u_mm", "offset_v_mm")


@dataclass
class Exposure:
    """A view as it came, with what is known about it."""

    header: ViewHeader
    pixels: Pixels
    flat_field: FlatField
    place: object = None
    """The caller's own note of where it came from."""
    z_mm: float = 0.0
    turned_rad: float = 0.0
    """Of a continuous scan: its angle less the first view's, unwrapped."""
    bad_pixels: NDArray[np.bool_] | None = None
    """[row, column], of those that are known not to measure."""
    orbit_gradient: tuple[float, float] | None = None
    """(dz/dx, dz/dy) of the orbit's plane, if the views so far show it."""

    def has_open_beam(self, spec: SessionSpec) -> bool:
        """Whether its pixels can be turned into line integrals."""
        return (
            spec.signal.kind != "intensity"
            or self.flat_field.flat is not None
            or bool(self.header.air or spec.signal.air)
        )


@dataclass(frozen=True)
class Setting:
    """Where in the chain a correction stands."""

    spec: SessionSpec
    cone: ConeGeometry
    """The session's detector, as the corrections before this one leave it."""
    both_edges: bool
    """Whether the object should lie within both edges. A displaced detector's short edge is meant to cut it."""
    warn: Warnings


class Correction(ABC):
    """Making one must be cheap, since planning does so to learn the detector."""

    in_order: ClassVar[bool] = False
    """Whether it must see the views one by one, in order. If not, several threads call it at once."""
    keeps_field: ClassVar[bool] = False
    """Whether the field of view and the default voxel follow from the detector before it, and not from its own."""
    keeps_to_rows = False
    """Whether a row's result depends only on the few around it, so that it can be given a band of the detector."""
    state_key: ClassVar[str | None] = None
    """For one that learns from the views, in order: the name under which checkpoints keep its `state`."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.spec, self.warn = setting, setting.spec, setting.warn

    @abstractmethod
    def apply(self, view: View, exposure: Exposure) -> View | None:
        """None leaves the view out. Once they are line integrals, its values may be changed in place."""

    def detector(self) -> ConeGeometry:
        """The session's detector after this correction."""
        return self.setting.cone

    def state(self) -> dict[str, Pixels] | None:
        """Arrays that it will not change. None if a restart cannot begin at the next view."""
        return {}

    def restore(self, state: dict[str, Pixels]) -> None:  # noqa: B027
        """Go on from what `state` gave."""
