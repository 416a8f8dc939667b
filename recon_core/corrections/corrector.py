"""Runs the corrections in order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.errors import InputError, Warn
from recon_core.contract.geometry import Cone, Image, Pixels
from recon_core.contract.messages import ViewHeader
from recon_core.contract.spec import SessionSpec
from recon_core.corrections.binning import binned, binned_cone
from recon_core.corrections.extension import added_columns, extended, extended_cone
from recon_core.corrections.flux import flux_offset
from recon_core.corrections.hardening import linearized
from recon_core.corrections.pixels import bad_pixel_mask, remove_outliers
from recon_core.corrections.rings import RingFilter
from recon_core.corrections.upright import from_matrix, unrolled, unrolled_cone
from recon_core.kernels.pool import parallel_map
from recon_core.stages.plausibility import Plausibility
from recon_core.stages.signal import FaultCount, LineIntegrals, Reference, line_integrals
from recon_core.stages.view import View

OWN_GEOMETRY = ("source_axis_mm", "source_detector_mm", "offset_u_mm", "offset_v_mm")


@dataclass
class Exposure:
    header: ViewHeader
    pixels: Pixels
    reference: Reference
    bookmark: object = None
    z_mm: float = 0.0


def measured_cone(spec: SessionSpec) -> Cone:
    """The session's detector once it is upright and binned."""
    cone = unrolled_cone(Cone.of(spec.scanner), spec.scanner.detector.roll_deg)
    if cone is None:
        raise InputError(
            "invalid_spec", "scanner.detector.roll_deg: rolled that far, no level row crosses the detector"
        )
    return binned_cone(cone, spec.corrections.binning) if spec.corrections.binning else cone


def working_cone(spec: SessionSpec, *, both_edges: bool) -> Cone:
    """The one that algorithms get, which is wider if rows are extended."""
    cone, wanted = measured_cone(spec), spec.corrections.row_extension
    return extended_cone(cone, added_columns(cone, wanted, both_edges=both_edges)) if wanted else cone


class Corrector:
    def __init__(self, spec: SessionSpec, warn: Warn, *, both_edges: bool) -> None:
        self._spec, self._wanted, self._warn = spec, spec.corrections, warn
        self._cone = Cone.of(spec.scanner)
        self._faults = FaultCount(warn)
        self._plausibility = Plausibility(
            warn, both_edges=both_edges, truncation_expected=bool(self._wanted.row_extension)
        )
        self._rings = (
            RingFilter(self._wanted.rings, (self._cone.rows, self._cone.columns)) if self._wanted.rings else None
        )
        extension = self._wanted.row_extension
        self._added = added_columns(measured_cone(spec), extension, both_edges=both_edges) if extension else None
        self._mask: tuple[Reference, NDArray[np.bool_]] | None = None
        self._misplaced = 0

    def correct(self, exposures: Sequence[Exposure]) -> list[View]:
        """In order, without those that cannot be used."""
        masked = [(exposure, self._bad_pixels(exposure.reference)) for exposure in exposures]
        usable, pixels = [], self._cone.rows * self._cone.columns
        results = parallel_map(lambda each: self._cleaned(*each), masked, pixels_each=pixels)
        for exposure, result in zip(exposures, results, strict=True):
            self._faults.add(exposure.header.index, result)
            if result.values is not None:
                self._plausibility.check(result.values, self._cone.long_side)
                if self._rings:
                    self._rings.apply(result.values)
                usable.append((exposure, result.values))
        views = [view for view in parallel_map(lambda each: self._placed(*each), usable, pixels_each=pixels) if view]
        if len(views) < len(usable):
            self._misplaced += len(usable) - len(views)
            self._warn(
                "views_misplaced",
                f"The matrix or roll_deg of {self._misplaced} view(s) puts the detector far from where the session "
                "says it is, and they were left out. A matrix maps (x, y, z, 1) to (column, row, 1).",
            )
        return views

    def _bad_pixels(self, reference: Reference) -> NDArray[np.bool_] | None:
        if not self._wanted.bad_pixels:
            return None
        if not self._mask or self._mask[0] is not reference:
            self._mask = reference, bad_pixel_mask(self._wanted.bad_pixels, self._spec.scanner.detector, reference)
        return self._mask[1]

    def _cleaned(self, exposure: Exposure, bad_pixels: NDArray[np.bool_] | None) -> LineIntegrals:
        result = line_integrals(exposure.pixels, self._spec, exposure.reference, exposure.header.air, bad_pixels)
        if (values := result.values) is not None:
            if self._wanted.outliers:
                remove_outliers(values, self._wanted.outliers)
            if self._wanted.flux:
                offset = flux_offset(values, self._wanted.flux, self._spec, exposure.reference, exposure.header.air)
                if offset is None:
                    self._warn("flux_unknown", "corrections.flux has no air_region, and some views have no usable air.")
                else:
                    values -= np.float32(offset)
        return result

    def _placed(self, exposure: Exposure, values: Image) -> View | None:
        if self._wanted.beam_hardening:
            values = linearized(values, self._wanted.beam_hardening)
        view = self._upright(exposure, values)
        if view and self._wanted.binning:
            view = binned(view, self._wanted.binning)
        if view and self._added:
            view = extended(view, self._added)
        return view and replace(view, bookmark=exposure.bookmark)

    def _upright(self, exposure: Exposure, values: Image) -> View | None:
        header = exposure.header
        if header.matrix:
            return from_matrix(values, np.array(header.matrix), self._cone)
        own = {key: value for key in OWN_GEOMETRY if (value := getattr(header, key)) is not None}
        cone = replace(self._cone, source_z_mm=exposure.z_mm, **own) if own or exposure.z_mm else self._cone
        view = View(values, cone, math.radians((header.angle_deg or 0) % 360))
        roll_deg = self._spec.scanner.detector.roll_deg if header.roll_deg is None else header.roll_deg
        return unrolled(view, roll_deg) if roll_deg else view
