"""Averages a set of darks or flats, without the frames that are unlike the rest."""

import math
import zlib
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Floats, Image, Pixels

_BLOCKS = 12
_MOST_GROUPS = 6
_ALIKE = 0.02
_UNLIKE = {"flat": 0.05, "dark": 0.25}
"""A frame this far from the majority, as a share of its level, is left out."""
_UNLIKE_WITHOUT_MAJORITY = 0.4
_NOISE_SIGMAS = 6
_NO_BEAM, _SHADOW = 0.1, 0.8


def thumbnail(values: Pixels) -> Floats:
    """Means of up to 12 x 12 blocks."""
    finite, small = np.isfinite(values), np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    counts = finite.astype(np.float64)
    for axis, size in enumerate(values.shape):
        starts = np.unique(np.arange(_BLOCKS) * size // _BLOCKS)
        small, counts = np.add.reduceat(small, starts, axis), np.add.reduceat(counts, starts, axis)
    return np.asarray(small / np.maximum(counts, 1))


def is_dimmer(flat: Floats, than: Floats) -> bool:
    """Of two thumbnails: whether the first has next to no beam, or has a shadow that the second lacks."""
    lit = than > _NO_BEAM * than.max()
    if not lit.any():
        return False
    ratios = flat[lit] / than[lit]
    return bool(np.median(ratios) < _NO_BEAM or ratios.min() < _SHADOW * np.quantile(ratios, 0.9))


@dataclass
class _Group:
    """Frames that are alike."""

    thumbnail: Floats
    total: Floats
    counts: NDArray[np.int32]
    indices: list[int] = field(default_factory=list)


class FrameSet:
    """It holds one sum for each group of like frames, so a long set takes no more memory than a short one."""

    def __init__(self, kind: Literal["dark", "flat"]) -> None:
        self._kind = kind
        self._groups: list[_Group] = []
        self._digests: set[int] = set()
        self._repeated: list[int] = []
        self._noise = 0.0
        """Of a thumbnail's value."""

    def add(self, index: int, values: Pixels) -> None:
        if (digest := zlib.crc32(values.tobytes())) in self._digests:
            self._repeated.append(index)
            return
        self._digests.add(digest)
        small, finite = thumbnail(values), np.isfinite(values)
        clean = np.where(finite, values, 0).astype(np.float64)
        self._noise = self._noise or float(np.median(np.abs(np.diff(clean[:: len(clean) // 16 + 1])))) / math.sqrt(
            values.size / small.size
        )
        group = min(self._groups, key=lambda group: self._distance(small, group.thumbnail), default=None)
        if not group or (self._distance(small, group.thumbnail) > _ALIKE and len(self._groups) < _MOST_GROUPS):
            self._groups.append(group := _Group(small, np.zeros(values.shape), np.zeros(values.shape, np.int32)))
        group.total += clean
        group.counts += finite
        group.indices.append(index)

    def close(self) -> tuple[Image, list[int]]:
        """The mean, and the indices that it leaves out. One frame that is sent many times is no fault."""
        kept = self._kept()
        with np.errstate(all="ignore"):
            mean = np.asarray(
                np.sum([each.total for each in kept], 0) / np.sum([each.counts for each in kept], 0), np.float32
            )
        left_out = [
            index for group in self._groups if all(group is not each for each in kept) for index in group.indices
        ]
        return mean, left_out + (self._repeated if len(self._digests) > len(self._repeated) else [])

    def _kept(self) -> list[_Group]:
        groups = self._groups
        largest = max(groups, key=lambda group: len(group.indices))
        if len(largest.indices) > len(self._digests) / 2 and not any(
            self._kind == "flat" and np.median(largest.thumbnail) < _NO_BEAM * np.median(each.thumbnail)
            for each in groups
        ):
            return [each for each in groups if self._distance(each.thumbnail, largest.thumbnail) <= _UNLIKE[self._kind]]
        # What goes wrong with a flat makes it darker, and with a dark, brighter.
        by_level = sorted(groups, key=lambda group: float(group.thumbnail.mean()))
        best = by_level[-1 if self._kind == "flat" else 0].thumbnail
        return [
            each
            for each in groups
            if self._distance(each.thumbnail, best) <= _UNLIKE_WITHOUT_MAJORITY
            and not (self._kind == "flat" and is_dimmer(each.thumbnail, best))
        ]

    def _distance(self, first: Floats, second: Floats) -> float:
        """The largest difference beyond the noise, over the larger level."""
        level = max(float(np.abs(first).max()), float(np.abs(second).max()), 1e-30)
        return max(float(np.abs(first - second).max()) - _NOISE_SIGMAS * self._noise, 0) / level
