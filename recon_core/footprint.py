"""How much memory a plan will take, worked out without allocating any."""

import math

from recon_core.algorithms.base import Plan

_USUAL_VIEWS_PER_TURN = 1200
_WAITING_SLICES = 64 + 16  # one slab on its way to disk


def memory_bytes(plan: Plan) -> int:
    cone, (slices, height, width) = plan.cone, plan.grid.shape
    pixels = (height + 7) * (width + 7)
    frame = max(math.prod(plan.spec.scanner.detector.frame_shape), (cone.rows + 5) * cone.columns)
    batches = 8 * max(min(64 * frame, 2**23), 2 * frame) + 16 * pixels
    if plan.spec.scan.kind == "circular":
        missing_side = 90 * cone.rows * 13 * cone.long_edge_mm / max(cone.short_edge_mm, 6 * cone.pixel_u_mm)
        return 4 * int(
            pixels * (slices + 15)
            + batches
            + (max(missing_side, 9000 * cone.rows) if plan.algorithm == "displaced" else 0)
        )
    if plan.algorithm in ("assr", "assrv"):
        open_slices = min(2 * cone.height_mm / plan.grid.voxel_mm[0], slices or math.inf)
        held = pixels * (32 + open_slices) + _USUAL_VIEWS_PER_TURN * (2 * frame + 16 * cone.columns)
    else:
        turns = 2.5 / max(abs(plan.feed_mm) / cone.height_mm, 1 / 8) if plan.algorithm == "wfbp" else 3
        held = pixels * 48 + _USUAL_VIEWS_PER_TURN * frame * (turns + 0.5)
    return 4 * int(held + pixels * _WAITING_SLICES + batches)
