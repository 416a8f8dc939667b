"""How a volume is divided among workers."""

from dataclasses import replace
from itertools import pairwise

from recon_core.algorithms.base import Plan
from recon_service.settings import Settings
from recon_service.volume.layout import SLAB


def slabs_of(plan: Plan, settings: Settings) -> list[range | None]:
    """Ranges of slices, each of whole chunks; None stands for all. A helical scan holds few, so it stays whole."""
    slices = plan.grid.shape[0]
    chunks = -(-slices // SLAB)
    count = min(settings.slabs, chunks)
    if count < 2 or plan.spec.scan.kind == "helical":
        return [None]
    return [range(*ends) for ends in pairwise(min(chunks * n // count * SLAB, slices) for n in range(count + 1))]


def slab_plan(plan: Plan, slab: range | None) -> Plan:
    if slab is None:
        return plan
    grid = plan.grid
    first_mm = grid.first_mm[0] + slab.start * grid.voxel_mm[0], *grid.first_mm[1:]
    return replace(plan, grid=replace(grid, shape=(len(slab), *grid.shape[1:]), first_mm=first_mm))
