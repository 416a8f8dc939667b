"""From frames as sent to line integrals."""

import threading
from dataclasses import replace

import numpy as np
from scipy import ndimage

from recon_core.contract.errors import InputError
from recon_core.contract.geometry import Image, Pixels
from recon_core.contract.spec import SessionSpec
from recon_core.preprocess.correction import Correction, Exposure, Setting
from recon_core.preprocess.flat_field import FlatField
from recon_core.preprocess.inpainting import inpaint
from recon_core.view import View

_LARGEST_LINE_INTEGRAL = 1e9  # beyond this a value is a fault, and could overflow in the filter
_BRIGHTER_THAN_AIR = -0.02
_LONGEST_HOT_RUN = 3


class LineIntegrals(Correction):
    """g = ln((flat - dark) / (frame - dark)), as a new float32 [row, column]. Pixels that give none are filled in."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._pixels = self._mended_views = self._lost_views = self._latest_lost = 0
        self._counting = threading.Lock()

    def apply(self, view: View, exposure: Exposure) -> View | None:
        values, faulty_pixels = _line_integrals(view.values, self.spec, exposure)
        with self._counting:
            if values is None:
                self._count_lost(exposure.header.index)
                return None
            if faulty_pixels:
                self._count_mended(faulty_pixels)
        return replace(view, values=values)

    def _count_lost(self, index: int) -> None:
        self._lost_views, self._latest_lost = self._lost_views + 1, max(self._latest_lost, index)
        self.warn(
            "views_unusable",
            f"{self._lost_views} view(s), most recently index {self._latest_lost}, had almost no usable pixel and "
            "were left out. Was the beam off, or is the flat no brighter than the dark?",
        )

    def _count_mended(self, pixels: int) -> None:
        self._pixels += pixels
        self._mended_views += 1
        self.warn(
            "pixels_mended",
            f"{self._pixels} pixel(s) in {self._mended_views} view(s) were zero, negative, saturated or not "
            "finite. They were filled in from their neighbors; wide saturated areas were kept as read.",
        )


def _line_integrals(raw: Pixels, spec: SessionSpec, exposure: Exposure) -> tuple[Image | None, int]:
    """With the count of faulty pixels. None if too few were usable."""
    known_bad = exposure.bad_pixels
    values = raw.astype(np.float32, order="C")
    saturated = None
    with np.errstate(all="ignore"):
        if spec.signal.kind == "intensity":
            _take_logarithm(values, exposure.flat_field, exposure.header.air or spec.signal.air)
            if raw.dtype.kind == "u" and exposure.pixels.max() == np.iinfo(raw.dtype).max:
                saturated = raw == np.iinfo(raw.dtype).max
        if known_bad is not None:
            values[known_bad] = 0
            saturated = None if saturated is None else saturated & ~known_bad
        if saturated is None and -_LARGEST_LINE_INTEGRAL < values.min() <= values.max() < _LARGEST_LINE_INTEGRAL:
            if known_bad is not None:
                inpaint(values, known_bad.copy())
            return values, 0
        bad = ~(np.abs(values) < _LARGEST_LINE_INTEGRAL)
    faulty = int(np.count_nonzero(bad if saturated is None else bad | saturated))
    if saturated is not None:
        # A wide saturated area is air that clipped, and its value is the best there is. A speck is a hot pixel.
        wide = ndimage.maximum_filter1d(ndimage.minimum_filter1d(saturated, _LONGEST_HOT_RUN + 2), _LONGEST_HOT_RUN + 2)
        bad |= saturated & ~wide & (values < _BRIGHTER_THAN_AIR)
    if np.count_nonzero(bad) > 0.9 * bad.size:
        return None, 0
    inpaint(values, bad if known_bad is None else bad | known_bad)
    return values, faulty


def _take_logarithm(values: Image, flat_field: FlatField, air: float | None) -> None:
    beam: Image | np.float32
    if flat_field.flat is not None:
        beam = flat_field.flat
    elif air is not None:
        beam = np.float32(air)
    else:
        raise InputError(
            "air_unknown",
            "intensities need the level of the open beam: set signal.air, give each view an air, "
            "or send flat frames before the first view",
        )
    if flat_field.dark is not None:
        values -= flat_field.dark
        beam = beam - flat_field.dark
    np.divide(np.maximum(beam, 0), values, out=values)  # so that two negatives do not pass as a ratio
    np.log(values, out=values)
