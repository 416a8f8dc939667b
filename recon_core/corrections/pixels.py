"""Bad pixels, which are wrong in every view, and outliers, which are wrong in one."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon_core.contract.corrections import BadPixels, Outliers
from recon_core.contract.geometry import Image
from recon_core.contract.spec import Detector
from recon_core.kernels.rows import find_outliers
from recon_core.stages.signal import Reference, mend, upright

_HOT_SIGMAS = 8


def bad_pixel_mask(wanted: BadPixels, detector: Detector, reference: Reference) -> NDArray[np.bool_]:
    listed = np.zeros(detector.frame_shape, np.bool_)
    listed[list(wanted.rows)] = listed[:, list(wanted.columns)] = True
    for pixel in wanted.pixels:
        listed[pixel] = True
    mask = np.ascontiguousarray(upright(listed, detector))
    if wanted.from_calibration and reference.flat is not None:
        gain = np.nan_to_num(reference.flat - (0 if reference.dark is None else reference.dark))
        usual = ndimage.median_filter(gain, 5, mode="mirror")
        mask |= np.abs(gain - usual) > wanted.tolerance * usual
    if wanted.from_calibration and reference.dark is not None:
        dark = np.nan_to_num(reference.dark)
        usual = ndimage.median_filter(dark, 5, mode="mirror")
        sigma = 1.48 * np.median(np.abs(dark - usual))
        mask |= dark - usual > np.maximum(_HOT_SIGMAS * sigma, wanted.tolerance * np.abs(usual) + 1)
    return mask


def remove_outliers(values: Image, wanted: Outliers) -> None:
    bad = np.zeros(values.shape, np.bool_)
    find_outliers(values, wanted.threshold, bad)
    mend(values, bad)
