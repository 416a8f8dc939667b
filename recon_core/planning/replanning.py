"""The plan for a scan that turned out otherwise than it was announced."""

from dataclasses import replace

from recon_core.algorithms.base import Revision
from recon_core.contract.errors import InputError, Warn
from recon_core.plan import Plan
from recon_core.planning.planner import make_plan


def replan(plan: Plan, revision: Revision, warn: Warn) -> Plan | None:
    """With the algorithm that was asked for, if that can still serve. None, with a warning, if none can."""
    for algorithm in dict.fromkeys((plan.spec.algorithm, "auto")):
        try:
            spec = plan.spec.model_copy(update={"scan": revision.scan, "algorithm": algorithm})
            again = make_plan(spec, is_round=revision.is_round)
        except InputError as error:
            refusal = error
        else:
            return replace(again, is_second_pass=True, notices=(revision.notice, *again.notices))
    code, message = revision.if_refused
    warn(code, f"{message} ({refusal}).")
    return None
