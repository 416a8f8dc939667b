"""Which algorithm serves which scan."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from recon_core.algorithms.arc import Arc, ArcRows
from recon_core.algorithms.assr import Assr
from recon_core.algorithms.base import Algorithm, Plan
from recon_core.algorithms.displaced import Displaced
from recon_core.algorithms.displaced_flip import DisplacedFlip
from recon_core.algorithms.fdk import Fdk
from recon_core.algorithms.parallel import Parallel
from recon_core.contract.errors import InputError, Warn
from recon_core.contract.geometry import Cone
from recon_core.contract.spec import AlgorithmName

_HIGHEST_ASSR_PITCH = 1.8  # where its error starts to climb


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

    @property
    def is_displaced(self) -> bool:
        """A smaller offset is a matter of alignment, and costs only a sliver of the field."""
        return abs(self.cone.offset_u_mm) > self.cone.pixel_u_mm * max(8, 0.04 * self.cone.columns)

    @property
    def pitch(self) -> float:
        return abs(self.feed_mm or 0) / self.cone.height_mm

    @property
    def fan_deg(self) -> float:
        """Of the part of the detector that is symmetric about the axis."""
        return 2 * math.degrees(self.cone.fan_rad(self.cone.short_edge_mm))


def _to_fdk(setup: Setup) -> str | None:
    if not setup.is_full_turn and abs(setup.arc_deg) < 180 + setup.fan_deg:
        return f"it needs an arc of 180 degrees plus the fan, which is {180 + setup.fan_deg:.1f}"
    return None


def _to_displaced(setup: Setup) -> str | None:
    return None if setup.is_full_turn else "it needs a full turn"


def _to_arc(setup: Setup) -> str | None:
    return "it needs an arc of less than a full turn" if setup.is_full_turn else None


def _rows_share(cone: Cone) -> float:
    """The part of the rows that is symmetric about the source's plane."""
    return max(1 - 2 * abs(cone.offset_v_mm) / (cone.rows * cone.pixel_v_mm), 0)


def highest_pitch(name: AlgorithmName, cone: Cone) -> float:
    if name in ("assr", "assrv"):
        return _HIGHEST_ASSR_PITCH * _rows_share(cone)
    fan_rad = float(cone.fan_rad(cone.short_edge_mm))  # where the PI window meets the detector's corners
    pitch = (1 - 1 / cone.rows) * math.tau * math.cos(fan_rad) / (math.pi + 2 * fan_rad)
    return pitch * (1 if cone.curved else math.cos(fan_rad)) * _rows_share(cone)


def _to_helical(name: AlgorithmName) -> Callable[[Setup], str | None]:
    def objection(setup: Setup) -> str | None:
        if not _rows_share(setup.cone):
            return "the detector's rows do not include the source's plane"
        if setup.pitch <= (highest := highest_pitch(name, setup.cone)) and highest > 0:
            return None
        feed_mm = math.floor(100 * highest * setup.cone.height_mm) / 100
        return f"the pitch is {setup.pitch:.2f} and the highest that works is {highest:.2f}, a feed_mm of {feed_mm:g}"

    return objection


@dataclass(frozen=True)
class Entry:
    build: Callable[[Plan, Warn], Algorithm]
    objection: Callable[[Setup], str | None]
    helical: bool = False


TABLE: dict[AlgorithmName, Entry] = {
    "fdk": Entry(Fdk, _to_fdk),
    "displaced": Entry(Displaced, _to_displaced),
    "displaced_flip": Entry(DisplacedFlip, _to_displaced),
    "arc": Entry(Arc, _to_arc),
    "arc_rows": Entry(ArcRows, _to_arc),
    "assr": Entry(Assr, _to_helical("assr"), helical=True),
    "assrv": Entry(Assr, _to_helical("assrv"), helical=True),
    "pi_plane": Entry(Parallel, _to_helical("pi_plane"), helical=True),
    "wfbp": Entry(Parallel, _to_helical("wfbp"), helical=True),
}


def _preferred_helical(setup: Setup) -> AlgorithmName:
    """docs/helical.md has the measurements behind this."""
    if not setup.feed_mm or TABLE["pi_plane"].objection(setup):
        return "assrv"
    cone_deg = math.degrees(2 * math.atan(setup.cone.height_mm / 2 / setup.cone.source_axis_mm))
    return "wfbp" if cone_deg <= (4 if setup.pitch <= 0.75 else 2) else "pi_plane"


def _preferred(setup: Setup) -> AlgorithmName:
    if setup.feed_mm is not None:
        return _preferred_helical(setup)
    if not setup.is_full_turn:
        return "arc_rows"
    return "displaced" if setup.is_displaced else "fdk"


def _objection(name: AlgorithmName, setup: Setup) -> str | None:
    if TABLE[name].helical != (setup.feed_mm is not None):
        return f"it is not for a {'circular' if setup.feed_mm is None else 'helical'} scan"
    return TABLE[name].objection(setup)


def choose(wanted: AlgorithmName, setup: Setup) -> AlgorithmName:
    preferred = _preferred(setup)
    name = preferred if wanted == "auto" else wanted
    if objection := _objection(name, setup):
        remedy = "" if _objection(preferred, setup) else f"; {preferred!r} can"
        raise InputError("unsuitable_algorithm", f"algorithm: {name!r} cannot serve this scan, as {objection}{remedy}")
    return name
