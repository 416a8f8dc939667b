"""Faults that show in the counts themselves."""

import numpy as np

from recon_core.contract.geometry import Pixels
from recon_core.preprocess.clipping import clipping_level, is_noisy, wide_parts
from recon_core.preprocess.correction import Correction, Exposure, Setting
from recon_core.view import View

_EVERY_NTH_VIEW = 8
_PLATEAU, _SOLID = 0.01, 0.7
_SMOOTHER = 0.3


class RawFrameCheck(Correction):
    keeps_to_rows = True
    in_order = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._seen, self._worst = 0, 0.0

    def apply(self, view: View, exposure: Exposure) -> View:
        if self._seen % _EVERY_NTH_VIEW == 0:
            some_rows = np.ascontiguousarray(view.values[:: len(view.values) // 32 + 1])
            if not self._is_swapped(some_rows) and self.spec.signal.kind == "intensity":
                self._check_clipping(some_rows)
        self._seen += 1
        return view

    def _is_swapped(self, pixels: Pixels) -> bool:
        """With its bytes swapped, a count's lowest bits lead, and neighbors have nothing in common."""
        if pixels.dtype.kind != "u":
            return False
        as_sent, swapped = (
            float(np.abs(np.diff(each.astype(np.float32))).mean()) for each in (pixels, pixels.byteswap())
        )
        if not (swapped < _SMOOTHER * as_sent and as_sent > 0.05 * np.iinfo(pixels.dtype).max):
            return False
        self.warn(
            "bytes_swapped",
            "The frames look like noise, and like pictures once their bytes are swapped. Pixels travel little-endian.",
            is_invalid=True,
            patch={"overrides": {"swap_bytes": not self.spec.overrides.swap_bytes}},
        )
        return True

    def _check_clipping(self, pixels: Pixels) -> None:
        level = clipping_level(pixels, self.spec.signal)
        clipped = pixels >= (pixels.max() if level is None else level)
        # Noise leaves no two pixels alike, so any plateau at the top of a noisy frame is the detector's limit.
        if np.count_nonzero(clipped) < max(_PLATEAU * clipped.size, 8) or (
            level in (None, self.spec.signal.air) and not _has_noise_below(pixels)
        ):
            return
        solid = float(np.count_nonzero(wide_parts(clipped, 8)) / np.count_nonzero(clipped))
        if (badness := float(clipped.mean()) + (solid > _SOLID)) > 1.1 * self._worst:
            self._worst = badness
            self.warn(
                "detector_saturated",
                f"{clipped.mean():.0%} of a frame's pixels are at {pixels.max():g}, where the detector clips. "
                + (
                    "The open beam and thin parts are not measured, which shifts all values. Lower the exposure."
                    if solid > _SOLID
                    else "Only the noise's peaks are cut."
                ),
                is_invalid=solid > _SOLID,
            )


def _has_noise_below(pixels: Pixels) -> bool:
    """Counts of a few photons have plateaus of their own."""
    return is_noisy(pixels) and len(np.unique(pixels)) > 64
