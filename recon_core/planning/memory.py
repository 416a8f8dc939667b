"""How much memory a plan will take, worked out without allocating any."""

import math

from recon_core.algorithms.memory import slice_floats, view_floats
from recon_core.algorithms.registry import floats_held
from recon_core.plan import Plan
from recon_core.planning.surroundings import kept_floats, largest_grid

_BYTES_PER_FLOAT = 4
_COPIES_OF_A_BATCH = 8  # as sent, corrected, weighted, filtered and packed, and the temporaries between those
_VOLUMES_TO_REFINE, _VOLUMES_FOR_METAL = 10, 8
_SLICES_OF_GEOMETRY = 16  # each voxel column's position and field of view, and the float64 temporaries for them


def memory_bytes(plan: Plan) -> int:
    batch = _COPIES_OF_A_BATCH * plan.batch_views * view_floats(plan)
    return held_bytes(plan) + _BYTES_PER_FLOAT * (batch + _floats_to_improve(plan))


def _floats_to_improve(plan: Plan) -> int:
    volumes = _VOLUMES_TO_REFINE * bool(plan.spec.refine) + _VOLUMES_FOR_METAL * bool(plan.spec.corrections.metal)
    return volumes and volumes * math.prod(largest_grid(plan).shape) + bool(plan.spec.refine) * kept_floats(plan)


def held_bytes(plan: Plan) -> int:
    """Between batches."""
    return _BYTES_PER_FLOAT * int(floats_held(plan) + _SLICES_OF_GEOMETRY * slice_floats(plan))
