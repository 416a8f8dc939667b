"""A source whose output drifts adds a constant to a view's line integrals."""

import math

import numpy as np

from recon_core.contract.corrections import Flux
from recon_core.contract.geometry import Image
from recon_core.contract.spec import SessionSpec
from recon_core.preprocess.correction import Correction, Exposure, Setting
from recon_core.preprocess.flat_field import FlatField
from recon_core.view import View


class FluxNormalization(Correction):
    """Takes from every pixel the air region's median, or ln(the beam during the flats / this view's beam)."""

    def __init__(self, setting: Setting, wanted: Flux) -> None:
        super().__init__(setting)
        self._wanted = wanted

    def apply(self, view: View, exposure: Exposure) -> View:
        offset = _air_reading(view.values, self._wanted, self.spec, exposure.flat_field, exposure.header.air)
        if offset is None:
            self.warn("flux_unknown", "corrections.flux has no air_region, and some views have no usable air.")
        else:
            np.subtract(view.values, np.float32(offset), out=view.values)
        return view


def _air_reading(
    values: Image, wanted: Flux, spec: SessionSpec, flat_field: FlatField, air: float | None
) -> float | None:
    """What air reads in this view; None if nothing tells."""
    if region := wanted.air_region:
        detector = spec.scanner.detector
        unflipped = values[:: -1 if detector.flip_v else 1, :: -1 if detector.flip_u else 1]
        as_sent = unflipped.T if detector.transpose else unflipped
        return float(np.median(as_sent[slice(*region.rows), slice(*region.columns)]))
    if air is None or spec.signal.kind != "intensity":
        return None
    darks, flats = flat_field.levels()
    if flats is None:
        return 0.0  # the view's air was its open beam already
    dark = 0.0 if darks is None else float(np.nanmean(darks))
    during_flats = (spec.signal.air or float(np.nanmean(flats))) - dark
    return math.log(during_flats / (air - dark)) if air > dark and during_flats > 0 else None
