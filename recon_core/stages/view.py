"""A view on its way from the detector to an algorithm."""

from dataclasses import dataclass

from recon_core.contract.geometry import Cone, Image


@dataclass(frozen=True)
class View:
    """Values [row, column] on an upright detector."""

    values: Image
    cone: Cone
    angle_rad: float
    bookmark: object = None
    """The caller's own note of where the view came from."""
