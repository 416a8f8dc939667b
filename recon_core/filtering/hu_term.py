"""What FDK leaves out of the planes that a full turn measures.

Hu, "An improved cone-beam reconstruction algorithm for the circular orbit".
"""

import math

import numpy as np

from recon_core.contract.geometry import ConeGeometry, Image
from recon_core.filtering.redundancy import rise

_EDGE_COLUMNS = 4
_NOISE, _SHARE = 0.06, 0.1
"""A row is whole while its edges are under this line integral, plus this share of its mean. At twice that it is cut."""


def hu_term(values: Image, weighted: Image, cone: ConeGeometry) -> Image:
    """By row, to add after the ramp filter: -v s'(v) dt / (2 pi R)^2, with s the row's integral at the axis.

    `weighted` is `values` times the cosine weight and dt / (2 du). Rows that the object overfills get no term.
    """
    edges = np.maximum(values[:, :_EDGE_COLUMNS].mean(axis=1), values[:, -_EDGE_COLUMNS:].mean(axis=1))
    is_whole = rise(2 - edges / (_NOISE + _SHARE * np.abs(values[:, :: cone.columns // 32 + 1].mean(axis=1))))
    is_whole[1:-1] = np.minimum(is_whole[1:-1], np.minimum(is_whole[:-2], is_whole[2:]))
    slopes = np.gradient(weighted.sum(axis=1)) * cone.v_mm / cone.pixel_v_mm
    scale = (cone.pixel_u_mm / (math.pi * cone.source_detector_mm)) ** 2 / 2
    return np.asarray(-scale * is_whole * slopes, np.float32)
