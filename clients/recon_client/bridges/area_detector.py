"""Makes a scan of an areaDetector's frames, however they arrive."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from recon_client.readers.description import Description
from recon_client.readers.hdf5.recording import Kind
from recon_client.source import Shot, Source
from recon_core.contract.errors import InputError
from recon_core.contract.geometry import Pixels
from recon_core.contract.validation import quoted

_ANGLES = ("angle", "angledeg", "theta", "rotationangle")
_KINDS = ("frametype", "imagekey", "savedest", "kind")
_BY_WORD: dict[str, Kind] = {
    **dict.fromkeys(("view", "normal", "projection", "exchangedata"), "view"),
    **dict.fromkeys(("flat", "flatfield", "white", "exchangedatawhite"), "flat"),
    **dict.fromkeys(("dark", "darkfield", "background", "exchangedatadark"), "dark"),
}
_BY_FRAME_TYPE: dict[int, Kind | None] = {0: "view", 1: "dark", 2: "flat"}
_BY_IMAGE_KEY: dict[int, Kind | None] = {0: "view", 1: "flat", 2: "dark", 3: None, -1: None}


@dataclass(frozen=True)
class NDArray:
    unique_id: int
    pixels: Pixels
    attributes: Mapping[str, Any]


@dataclass(frozen=True)
class Attributes:
    """Their names, where those are not the usual ones."""

    angle: str | None = None
    kind: str | None = None


def bridged(
    description: Description,
    next_frame: Callable[[float | None], NDArray | None],
    names: Attributes,
    say: Callable[[str], None],
    idle_s: float,
) -> Source:
    """`next_frame` gives None after that many seconds. The scan ends then, or with the last view that is counted."""
    views, signal = description.stated_views, description.spec.get("signal") or {}

    def play() -> Iterator[Shot]:
        number, last_id, last_kind = 0, None, None
        awaits_flats = signal.get("kind") == "intensity" and not signal.get("air")
        while awaits_flats or views is None or number < views:
            if not (frame := next_frame(idle_s if number else None)):
                return say(f"no new frame for {idle_s:g} s, so the scan ends")
            kind, angle_deg = _kind_of(frame, names.kind), _angle_of(frame, names.angle)
            lost = 0 if last_id is None else (frame.unique_id - last_id + 2**31) % 2**32 - 2**31 - 1
            if lost < 0 and number and angle_deg is None:
                return say(
                    f"uniqueId went from {last_id} to {frame.unique_id}, so later angles are unknown; the scan ends"
                )
            if lost > 0:
                is_sure = kind == last_kind or angle_deg is not None or not number
                doubt = (
                    "" if is_sure else ". They are taken as darks or flats; if they were views, later angles are off"
                )
                say(f"{lost} exposure(s) before uniqueId {frame.unique_id} never came{doubt}")
                number += lost if kind == last_kind == "view" else 0
            last_id, last_kind = frame.unique_id, kind
            awaits_flats &= kind != "flat" or number >= (views or math.inf)  # all of a set that comes last
            if kind == "view" and (views is None or number < views):
                yield Shot(kind, frame.pixels, _fields(description, number, frame, angle_deg))
                number += 1
            elif kind and kind != "view":
                yield Shot(kind, frame.pixels)

    return Source(description.spec_for(views) if description.has_own_angles else description.spec, views, play)


def _fields(description: Description, number: int, frame: NDArray, angle_deg: float | None) -> dict[str, Any]:
    if angle_deg is None and not description.has_own_angles:
        text = (
            f"the frames have no angle among their attributes {_listed(frame)}; give --angle-attribute, or angles_deg"
        )
        raise InputError("invalid_spec", f"{text} in the spec")
    fields = description.fields_of(number) if description.has_own_angles else {}
    own = {"angle_deg": angle_deg, "table_mm": frame.attributes.get("table_mm")}
    return fields | {key: value for key, value in own.items() if value is not None}


def _plain(text: str) -> str:
    return "".join(filter(str.isalnum, text)).casefold()


def _listed(frame: NDArray) -> str:
    return f"({', '.join(map(quoted, frame.attributes)) or 'none'})"


def _name_in(frame: NDArray, given: str | None, usual: tuple[str, ...]) -> str | None:
    if given and given not in frame.attributes:
        raise InputError("invalid_request", f"there is no {quoted(given)} among the attributes {_listed(frame)}")
    return given or next((name for each in usual for name in frame.attributes if _plain(name) == each), None)


def _angle_of(frame: NDArray, given: str | None) -> float | None:
    if not (name := _name_in(frame, given, _ANGLES)):
        return None
    try:
        return float(frame.attributes[name])
    except (TypeError, ValueError):
        return math.nan  # a view is refused for it, and a flat needs none


def _kind_of(frame: NDArray, given: str | None) -> Kind | None:
    """None for a frame that is marked as no part of the scan."""
    if not (name := _name_in(frame, given, _KINDS)):
        return "view"
    value, by_number = frame.attributes[name], _BY_FRAME_TYPE if _plain(name) == "frametype" else _BY_IMAGE_KEY
    if isinstance(value, int | float) and value in by_number:
        return by_number[int(value)]
    if isinstance(value, str) and _plain(value) in _BY_WORD:
        return _BY_WORD[_plain(value)]
    raise InputError(
        "invalid_request", f"the attribute {quoted(name)} is {quoted(value)}, which names no kind of frame"
    )
