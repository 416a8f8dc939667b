"""Refuses a session that is too large, before anything is allocated for it."""

from recon_core.algorithms.base import Plan
from recon_core.contract.errors import InputError
from recon_service.settings import Settings


def check_plan(plan: Plan, settings: Settings) -> None:
    if (side := max(plan.grid.shape)) > settings.max_volume_side:
        raise InputError(
            "too_large",
            f"volume.size: {side} voxels on a side, and max_volume_side allows {settings.max_volume_side}; "
            "choose larger voxels or a smaller region",
        )
