"""Dark and flat frames, which give each pixel its zero and its gain."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Floats, Image, Pixels
from recon_core.contract.spec import Detector


def orient(pixels: Pixels, detector: Detector) -> Pixels:
    """A frame as [rows, columns], without copying."""
    turned = pixels.T if detector.transpose else pixels
    return turned[:: -1 if detector.flip_v else 1, :: -1 if detector.flip_u else 1]


@dataclass(frozen=True)
class FlatField:
    """The mean dark and flat frames that a view is compared with."""

    dark: Image | None = None
    flat: Image | None = None


class Calibration:
    """Averages dark and flat frames into sets. A view ends a set; the next frame of that kind starts a new one."""

    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self._open_sets: dict[str, tuple[Floats, NDArray[np.int32]]] = {}
        self._means: dict[str, Image] = {}
        self._flat_field = FlatField()

    def add(self, kind: Literal["dark", "flat"], pixels: Pixels) -> None:
        values = orient(pixels, self._detector)
        if kind not in self._open_sets:
            self._open_sets[kind] = np.zeros(values.shape), np.zeros(values.shape, np.int32)
        total, count = self._open_sets[kind]
        finite = np.isfinite(values)
        total += np.where(finite, values, 0)
        count += finite

    def for_next_view(self) -> FlatField:
        if self._open_sets:
            with np.errstate(invalid="ignore"):
                self._means |= {kind: (s / n).astype(np.float32) for kind, (s, n) in self._open_sets.items()}
            self._open_sets.clear()
            self._flat_field = FlatField(**self._means)
        return self._flat_field
