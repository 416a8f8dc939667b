"""How a volume is divided among workers."""

from itertools import pairwise

from recon_core.plan import Pass, Plan
from recon_core.planning.division import Division, divided
from recon_core.planning.memory import memory_bytes
from recon_service.settings import Settings
from recon_service.volume.layout import SLAB


def passes_of(plan: Plan, settings: Settings) -> list[Pass]:
    """One for each slab of whole chunks. Only a circular scan is divided."""
    slices = plan.grid.shape[0]
    chunks = -(-slices // SLAB)
    count = min(settings.slabs, chunks)
    if count < 2 or not _is_divisible(plan):
        return [Pass(plan)]
    ends = (min(chunks * n // count * SLAB, slices) for n in range(count + 1))
    return [Pass(plan, range(*each)) for each in pairwise(ends)]


def division_of(plan: Plan, settings: Settings) -> Division | None:
    """None unless the volume is too large to be held all at once."""
    limit = settings.max_memory_mb * 2**20
    fits = all(memory_bytes(work.region_plan) <= limit for work in passes_of(plan, settings))
    return None if fits or not _is_divisible(plan) or plan.grid.shape[0] <= SLAB else divided(plan, limit, SLAB)


def _is_divisible(plan: Plan) -> bool:
    return plan.has_preview and not plan.rounds


def most_bytes(plan: Plan, settings: Settings) -> int:
    """What the largest of its workers takes."""
    if division := division_of(plan, settings):
        return division.memory_bytes
    runs = 2 if plan.is_continuous else 1  # one for the newest time step, and one for those that were put off
    return runs * max(memory_bytes(work.region_plan) for work in passes_of(plan, settings))
