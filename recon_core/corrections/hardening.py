"""Beam hardening makes thick parts read too low. A polynomial in the line integral makes them linear again."""

import numpy as np

from recon_core.contract.corrections import BeamHardening
from recon_core.contract.geometry import Image

_LARGEST = 1e9


def linearized(values: Image, wanted: BeamHardening) -> Image:
    result = np.full_like(values, wanted.coefficients[-1])
    with np.errstate(over="ignore"):
        for coefficient in wanted.coefficients[-2::-1]:
            result *= values
            result += np.float32(coefficient)
    return np.clip(result, -_LARGEST, _LARGEST, out=result)
