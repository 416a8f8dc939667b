"""A volume that does not fit in memory is made slab by slab, after a coarser one that shows the scan live."""

from dataclasses import dataclass

from recon_core.contract.spec import Volume
from recon_core.plan import Pass, Plan
from recon_core.planning.memory import held_bytes, memory_bytes
from recon_core.planning.planner import make_plan

_ENOUGH_SLICES = 256  # thicker slabs are hardly faster, so others may have half the memory
_PREVIEW_SHARE, _COARSEST_LEVEL = 1 / 8, 6


@dataclass(frozen=True)
class Division:
    slab_slices: int
    preview_level: int
    """The coarse volume's voxels are 2 ** this times as wide."""
    memory_bytes: int
    """It exceeds the limit if even the thinnest slab does."""


def divided(plan: Plan, limit_bytes: int, unit_slices: int) -> Division:
    """Of a circular scan, into slabs that are multiples of `unit_slices`."""
    slices, level = plan.grid.shape[0], 1
    while held_bytes(preview_plan(plan, level)) > _PREVIEW_SHARE * limit_bytes and level < _COARSEST_LEVEL:
        level += 1
    preview = held_bytes(preview_plan(plan, level))
    choices = [
        Division(count, level, preview + memory_bytes(Pass(plan, range(count)).region_plan))
        for count in range(unit_slices, max(slices, unit_slices + 1), unit_slices)
    ]
    fitting = [
        each for each in choices if each.memory_bytes <= limit_bytes / (1 if each.slab_slices <= _ENOUGH_SLICES else 2)
    ]
    return (fitting or choices[:1])[-1]


def preview_plan(plan: Plan, level: int) -> Plan:
    grid = plan.grid.coarsened(level)
    middle_mm = [float(grid.axis_mm(axis).mean()) for axis in range(3)]
    parts = {"size": grid.shape, "voxel_mm": grid.voxel_mm, "center_mm": middle_mm}
    volume = {key: dict(zip("zyx", values, strict=True)) for key, values in parts.items()} | {"sampling": "mean"}
    return make_plan(plan.spec.model_copy(update={"volume": Volume.model_validate(volume)}))
