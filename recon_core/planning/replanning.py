"""The pass for a scan that turned out otherwise than it was announced."""

import math
from contextlib import suppress
from dataclasses import replace

from recon_core.algorithms.base import Revision
from recon_core.archive import Archive
from recon_core.calibration.unknowns import found_geometry
from recon_core.contract.errors import InputError
from recon_core.contract.notices import Warnings, invalid
from recon_core.contract.spec import CircularScan
from recon_core.plan import Pass, Plan
from recon_core.planning.planner import make_plan

_CARRIED = ("views_left_out", "views_unusable", "views_misplaced", "views_unused", "frames_frozen", "table_moved")
"""A pass that takes only chosen views cannot find these again."""


def revised(work: Pass, revision: Revision, warn: Warnings) -> Pass | None:
    """With the algorithm that was asked for, if that can still serve. None, with a warning, if none can."""
    notice, carried = revision.notice, tuple(warn[code] for code in _CARRIED if code in warn)
    try:
        plan = _plan_for(work.plan, revision.scan, is_round=revision.is_round)
    except InputError as refusal:
        notice = revision.if_refused.model_copy(update={"message": f"{revision.if_refused.message} ({refusal})."})
        if not (revision.is_interleaved and work.plan.is_full_turn):
            warn.add(notice)
            return None
        turn = revision.scan.model_copy(update={"arc_deg": math.copysign(360, revision.scan.arc_deg)})
        plan = _plan_for(work.plan, turn, is_round=revision.is_round)  # bridging the gap is the best there is
    # What an arc cannot measure is a note for someone who asked for that arc, and a loss for someone who did not.
    announced = {each.code for each in work.plan.notices}
    own = (
        invalid(each.code, each.message) if each.code == "outside_chord" and each.code not in announced else each
        for each in plan.notices
    )
    plan = replace(
        plan, is_second_pass=True, is_interleaved=revision.is_interleaved, notices=(*filter(None, [notice]), *own)
    )
    return replace(work, plan=plan, order=revision.order, foresees=True, carried=(*work.carried, *carried))


def _plan_for(plan: Plan, scan: CircularScan, *, is_round: bool) -> Plan:
    with suppress(InputError):
        return make_plan(plan.spec.model_copy(update={"scan": scan}), is_round=is_round)
    return make_plan(plan.spec.model_copy(update={"scan": scan, "algorithm": "auto"}), is_round=is_round)


def with_found_geometry(work: Pass, archive: Archive) -> Pass:
    """The same pass with numbers for "auto". Where none can be found they are 0, and it says so."""
    spec = work.plan.spec
    try:
        plan, carried = make_plan(spec.with_detector(found_geometry(spec, archive))), work.carried
    except InputError as error:
        keys = spec.scanner.detector.unknown
        plan = make_plan(spec.with_detector(dict.fromkeys(keys, 0.0)))
        carried = (*work.carried, invalid("cannot_estimate", f"{' and '.join(keys)} stayed at 0, as {error}."))
    return replace(work, plan=plan, foresees=True, carried=carried)
