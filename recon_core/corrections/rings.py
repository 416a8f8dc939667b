"""Ring suppression, online.

A pixel whose gain is off leaves a stripe in the mean of all views, in which the turning object is smooth. The stripes
of the mean so far are taken out of each view.
"""

import numpy as np
from scipy import ndimage

from recon_core.contract.corrections import Rings
from recon_core.contract.geometry import Image

_FIRST_VIEWS = 12  # before that, the object's own detail would pass for stripes
_MEMORY_VIEWS = 2000


class RingFilter:
    def __init__(self, wanted: Rings) -> None:
        self._wanted = wanted
        self._mean: Image | None = None
        self._stripes: Image | None = None
        self._views, self._next_update = 0, _FIRST_VIEWS

    def apply(self, values: Image) -> None:
        self._views += 1
        if self._mean is None:
            self._mean = np.zeros_like(values)
        self._mean += (values - self._mean) / np.float32(min(self._views, _MEMORY_VIEWS))
        if self._views >= self._next_update:
            self._next_update += min(self._views // 3, _MEMORY_VIEWS // 4)
            self._stripes = np.clip(
                _stripes_in(self._mean, self._wanted.width), -self._wanted.strength, self._wanted.strength
            )
        if self._stripes is not None:
            values -= self._stripes


def _stripes_in(mean: Image, width: int) -> Image:
    """A median keeps true edges, but overlooks a stripe on a slope. So the slope is taken out first."""
    slopes = ndimage.median_filter(np.diff(mean, prepend=mean[:, :1]), (1, 2 * width + 1), mode="nearest")
    level = mean - np.cumsum(slopes, axis=1)
    return np.asarray(level - ndimage.median_filter(level, (1, 2 * width + 1), mode="nearest"), np.float32)
