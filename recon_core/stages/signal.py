"""From frames as sent to line integrals."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon_core.contract.errors import InputError, Warn
from recon_core.contract.geometry import Floats, Image, Pixels
from recon_core.contract.spec import Detector, SessionSpec
from recon_core.kernels.rows import interpolate_gaps

_LARGEST_LINE_INTEGRAL = 1e9  # beyond this a value is a fault, and could overflow in the filter
_BRIGHTER_THAN_AIR = -0.02
_LONGEST_HOT_RUN = 3


def upright(pixels: Pixels, detector: Detector) -> Pixels:
    """A frame as [rows, columns], without copying."""
    turned = pixels.T if detector.transpose else pixels
    return turned[:: -1 if detector.flip_v else 1, :: -1 if detector.flip_u else 1]


@dataclass(frozen=True)
class Reference:
    """The mean dark and flat frames that a view is compared with."""

    dark: Image | None = None
    flat: Image | None = None


class Calibration:
    """Averages dark and flat frames into sets. A view ends a set; the next frame of that kind starts a new one."""

    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self._open_sets: dict[str, tuple[Floats, NDArray[np.int32]]] = {}
        self._means: dict[str, Image] = {}
        self._reference = Reference()

    def add(self, kind: Literal["dark", "flat"], pixels: Pixels) -> None:
        values = upright(pixels, self._detector)
        if kind not in self._open_sets:
            self._open_sets[kind] = np.zeros(values.shape), np.zeros(values.shape, np.int32)
        total, count = self._open_sets[kind]
        finite = np.isfinite(values)
        total += np.where(finite, values, 0)
        count += finite

    def for_next_view(self) -> Reference:
        if self._open_sets:
            with np.errstate(invalid="ignore"):
                self._means |= {kind: (s / n).astype(np.float32) for kind, (s, n) in self._open_sets.items()}
            self._open_sets.clear()
            self._reference = Reference(**self._means)
        return self._reference


@dataclass(frozen=True)
class LineIntegrals:
    values: Image | None
    """None if too few pixels were usable."""
    faulty_pixels: int


def line_integrals(
    pixels: Pixels,
    spec: SessionSpec,
    reference: Reference,
    air: float | None,
    known_bad: NDArray[np.bool_] | None = None,
) -> LineIntegrals:
    raw = upright(pixels, spec.scanner.detector)
    values = raw.astype(np.float32, order="C")
    saturated = None
    with np.errstate(all="ignore"):
        if spec.signal.kind == "intensity":
            _take_logarithm(values, reference, air or spec.signal.air)
            if raw.dtype.kind == "u" and pixels.max() == np.iinfo(raw.dtype).max:
                saturated = raw == np.iinfo(raw.dtype).max
        if known_bad is not None:
            values[known_bad] = 0
            saturated = None if saturated is None else saturated & ~known_bad
        if saturated is None and -_LARGEST_LINE_INTEGRAL < values.min() <= values.max() < _LARGEST_LINE_INTEGRAL:
            if known_bad is not None:
                mend(values, known_bad.copy())
            return LineIntegrals(values, 0)
        bad = ~(np.abs(values) < _LARGEST_LINE_INTEGRAL)
    faulty = int(np.count_nonzero(bad if saturated is None else bad | saturated))
    if saturated is not None:
        # A wide saturated area is air that clipped, and its value is the best there is. A speck is a hot pixel.
        wide = ndimage.maximum_filter1d(ndimage.minimum_filter1d(saturated, _LONGEST_HOT_RUN + 2), _LONGEST_HOT_RUN + 2)
        bad |= saturated & ~wide & (values < _BRIGHTER_THAN_AIR)
    if np.count_nonzero(bad) > 0.9 * bad.size:
        return LineIntegrals(None, 0)
    mend(values, bad if known_bad is None else bad | known_bad)
    return LineIntegrals(values, faulty)


def _take_logarithm(values: Image, reference: Reference, air: float | None) -> None:
    beam: Image | np.float32
    if reference.flat is not None:
        beam = reference.flat
    elif air is not None:
        beam = np.float32(air)
    else:
        raise InputError(
            "air_unknown",
            "intensities need the level of the open beam: set signal.air, give each view an air, "
            "or send flat frames before the first view",
        )
    if reference.dark is not None:
        values -= reference.dark
        beam = beam - reference.dark
    np.divide(np.maximum(beam, 0), values, out=values)  # so that two negatives do not pass as a ratio
    np.log(values, out=values)


def mend(values: Image, bad: NDArray[np.bool_]) -> None:
    """Interpolate along rows, and across them where a whole row is bad. `bad` is used up."""
    interpolate_gaps(values, bad)
    if bad.any():
        turned = np.ascontiguousarray(values.T)
        interpolate_gaps(turned, np.ascontiguousarray(bad.T))
        values[:] = turned.T


class FaultCount:
    """Keeps the warnings about mended pixels and unusable frames up to date."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._pixels = self._mended_views = self._lost_views = 0

    def add(self, index: int, result: LineIntegrals) -> None:
        if result.values is None:
            self._lost_views += 1
            self._warn(
                "views_unusable",
                f"{self._lost_views} view(s), most recently index {index}, had almost no usable pixel and were left "
                "out. Was the beam off, or is the flat no brighter than the dark?",
            )
        elif result.faulty_pixels:
            self._pixels += result.faulty_pixels
            self._mended_views += 1
            self._warn(
                "pixels_mended",
                f"{self._pixels} pixel(s) in {self._mended_views} view(s) were zero, negative, saturated or not "
                "finite. They were filled in from their neighbors; wide saturated areas were kept as read.",
            )
