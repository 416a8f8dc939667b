"""Which algorithm serves which scan."""

from collections.abc import Callable
from dataclasses import dataclass

from recon_core.algorithms.base import Algorithm, Plan
from recon_core.algorithms.fdk import Fdk
from recon_core.contract.errors import InputError, Warn
from recon_core.contract.geometry import Cone
from recon_core.contract.spec import AlgorithmName


@dataclass(frozen=True)
class Setup:
    """What decides between algorithms."""

    cone: Cone
    arc_deg: float
    feed_mm: float | None = None
    """None for an orbit in one plane."""

    @property
    def is_full_turn(self) -> bool:
        return abs(self.arc_deg) == 360


def _needs_full_turn(setup: Setup) -> str | None:
    if setup.feed_mm is not None:
        return "it needs a circular scan"
    return None if setup.is_full_turn else "it needs a full turn"


@dataclass(frozen=True)
class Entry:
    build: Callable[[Plan, Warn], Algorithm]
    objection: Callable[[Setup], str | None]


TABLE: dict[AlgorithmName, Entry] = {"fdk": Entry(Fdk, _needs_full_turn)}


def choose(wanted: AlgorithmName, setup: Setup) -> AlgorithmName:
    name: AlgorithmName = "fdk" if wanted == "auto" else wanted
    objection = TABLE[name].objection(setup) if name in TABLE else "it is not available"
    if objection:
        raise InputError("unsuitable_algorithm", f"algorithm: {name!r} cannot serve this scan, as {objection}")
    return name
