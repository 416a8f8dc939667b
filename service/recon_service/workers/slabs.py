"""How a volume is divided among workers."""

from itertools import pairwise

from recon_core.plan import Pass, Plan
from recon_service.settings import Settings
from recon_service.volume.layout import SLAB


def passes_of(plan: Plan, settings: Settings) -> list[Pass]:
    """One for each slab of whole chunks. A helical scan holds few slices at a time, so it stays whole."""
    slices = plan.grid.shape[0]
    chunks = -(-slices // SLAB)
    count = min(settings.slabs, chunks)
    if count < 2 or plan.spec.scan.kind == "helical":
        return [Pass(plan)]
    ends = (min(chunks * n // count * SLAB, slices) for n in range(count + 1))
    return [Pass(plan, range(*each)) for each in pairwise(ends)]
