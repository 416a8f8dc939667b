"""A source whose output drifts adds a constant to a view's line integrals."""

import math

import numpy as np

from recon_core.contract.corrections import Flux
from recon_core.contract.geometry import Image
from recon_core.contract.spec import SessionSpec
from recon_core.stages.signal import Reference


def flux_offset(
    values: Image, wanted: Flux, spec: SessionSpec, reference: Reference, air: float | None
) -> float | None:
    """What air reads in this view; None if nothing tells."""
    if region := wanted.air_region:
        detector = spec.scanner.detector
        unflipped = values[:: -1 if detector.flip_v else 1, :: -1 if detector.flip_u else 1]
        as_sent = unflipped.T if detector.transpose else unflipped
        return float(np.median(as_sent[slice(*region.rows), slice(*region.columns)]))
    if air is None or spec.signal.kind != "intensity":
        return None
    if reference.flat is None:
        return 0.0  # the view's air was its open beam already
    dark = 0.0 if reference.dark is None else float(np.nanmean(reference.dark))
    during_flats = (spec.signal.air or float(np.nanmean(reference.flat))) - dark
    return math.log(during_flats / (air - dark)) if air > dark and during_flats > 0 else None
