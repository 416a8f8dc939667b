"""Recognizes a detector that has reached its highest count."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon_core.contract.geometry import Pixels
from recon_core.contract.spec import Signal

_FEWEST_PIXELS, _FEWEST_BITS = 4, 8


def clipping_level(pixels: Pixels, signal: Signal) -> float | None:
    """The count at which pixels of this frame clipped; None if none did. Unless the spec says, it is all ones."""
    top = pixels.max()
    if signal.saturation:
        return signal.saturation if top >= signal.saturation else None
    if not (np.isfinite(top) and top == (level := int(top)) and level > 0):
        return None
    if pixels.dtype.kind == "u" and level == np.iinfo(pixels.dtype).max:
        return level
    ones = level // (level & -level)  # a 12-bit count may sit in the high bits of 16
    is_full = ones & (ones + 1) == 0 and ones >= 2**_FEWEST_BITS - 1
    return level if is_full and np.count_nonzero(pixels == top) >= _FEWEST_PIXELS else None


def wide_parts(mask: NDArray[np.bool_], width: int) -> NDArray[np.bool_]:
    """The runs along a row that are at least that wide."""
    return np.asarray(ndimage.maximum_filter1d(ndimage.minimum_filter1d(mask, width), width))


def is_noisy(values: Pixels) -> bool:
    """Noise makes a row zigzag: two in three of its steps reverse the one before. An exact projection hardly does."""
    with np.errstate(all="ignore"):
        steps = np.diff(values[:: len(values) // 8 + 1].astype(np.float32))
        turns = np.sign(steps[:, 1:]) * np.sign(steps[:, :-1])
    return bool(np.count_nonzero(turns < 0) > max(0.25 * np.count_nonzero(turns), 0.05 * turns.size, 8))
