"""The corrections, in the order in which they run."""

from collections.abc import Callable
from typing import Any

from recon_core.preprocess.correction import Correction, Setting
from recon_core.preprocess.corrections.bad_pixels import BadPixelMask
from recon_core.preprocess.corrections.binning import PixelBinning
from recon_core.preprocess.corrections.flux import FluxNormalization
from recon_core.preprocess.corrections.hardening import Linearization
from recon_core.preprocess.corrections.line_integrals import LineIntegrals
from recon_core.preprocess.corrections.outliers import OutlierFilter
from recon_core.preprocess.corrections.plausibility import Plausibility
from recon_core.preprocess.corrections.rectification import Rectification
from recon_core.preprocess.corrections.rings import RingFilter
from recon_core.preprocess.corrections.truncation import TruncationExtension


def _always(correction: Callable[[Setting], Correction]) -> Callable[[Setting], Correction | None]:
    return correction


def _if_named(key: str, correction: Callable[[Setting, Any], Correction]) -> Callable[[Setting], Correction | None]:
    """It runs if the spec has `corrections.KEY`, and is handed those options."""
    return lambda setting: correction(setting, options) if (options := getattr(setting.spec.corrections, key)) else None


CORRECTIONS = (
    _if_named("bad_pixels", BadPixelMask),
    _always(LineIntegrals),
    _if_named("outliers", OutlierFilter),
    _if_named("flux", FluxNormalization),
    _always(Plausibility),
    _if_named("rings", RingFilter),
    _if_named("beam_hardening", Linearization),
    _always(Rectification),
    _if_named("binning", PixelBinning),
    _if_named("row_extension", TruncationExtension),
)
