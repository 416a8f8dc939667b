"""Finds the polynomial that makes an object of one material flat.

Reconstruction is linear, so the volume of c1 g + c2 g^2 + c3 g^3 is that sum of the powers' volumes. Kachelriess,
Sourbelle and Kalender, "Empirical cupping correction: a first-order raw data precorrection for cone-beam computed
tomography".
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

from recon_core.algorithms.base import StepOutput
from recon_core.algorithms.registry import algorithm_for
from recon_core.contract.errors import InputError
from recon_core.contract.geometry import Floats, VolumeGeometry
from recon_core.contract.notices import Warnings, note
from recon_core.improvement.rereading import StoredScan
from recon_core.plan import Pass
from recon_core.view import View

_WIDEST, _SLICES, _POWERS = 512, 4, 3
_MOST_LEFT = 0.33  # of the unevenness; a coating looks like cupping, but keeps its step
_EVEN = 0.01


def with_found_hardening(work: Pass, scan: StoredScan) -> Pass:
    """The same pass with coefficients. Where none can be found they change nothing, and it says so."""
    coefficients, carried = (0.0, 1.0), work.carried
    try:
        found = _coefficients(scan)
    except InputError as error:
        text = f"The beam's hardening is not corrected, as {error}. Give corrections.beam_hardening.coefficients."
        found, carried = coefficients, (*carried, note("hardening_not_found", text))
    plan = replace(work.plan, spec=work.plan.spec.with_found({"coefficients": found}))
    return replace(work, plan=plan, foresees=True, carried=carried)


def _coefficients(scan: StoredScan) -> tuple[float, ...]:
    sample = scan.sample(16)
    highest = max(float(ndimage.uniform_filter1d(view.values, 5).max()) for view in sample)
    if highest <= 0:
        raise InputError("cannot_estimate", "the views show no object")
    powers = _volumes_of_powers(scan, _thin_grid(scan, sample), highest)
    for degree in (_POWERS, 2):
        weights, before, after = _fit(powers[:degree])
        if before < _EVEN and after > _MOST_LEFT * before:
            return 0.0, 1.0
        if weights[0] > 0 and (Polynomial([0, *weights]).deriv()(np.linspace(0, 1, 50)) > 0.8 * weights[0]).all():
            if after > _MOST_LEFT * before:
                break
            return 0.0, *(float(f"{each / weights[0] / highest**n:.4g}") for n, each in enumerate(weights))
    raise InputError("cannot_estimate", "the object does not look like one material")


def _thin_grid(scan: StoredScan, sample: Sequence[View]) -> VolumeGeometry:
    """Across the whole field, where there is much of the object near the source's plane."""
    plan, cone = scan.plan, sample[0].cone
    mass = np.mean([view.values.sum(axis=1) for view in sample], axis=0)
    mass = ndimage.minimum_filter1d(mass, 2 * _SLICES + 1, mode="constant" if cone.rows > 4 * _SLICES else "nearest")
    rows = np.flatnonzero(mass >= min(0.7 * mass.max(), mass.max()))
    z_mm = cone.source_z_mm + cone.to_axis * float(min(cone.v_mm[rows], key=abs))
    voxel_mm = max(2 * plan.field_radius_mm / _WIDEST, cone.pixel_u_mm * cone.to_axis)
    width, slices = math.ceil(2 * plan.field_radius_mm / voxel_mm), min(_SLICES, cone.rows)
    corner_mm = -(width - 1) / 2 * voxel_mm
    first_mm = z_mm - (slices - 1) / 2 * cone.row_mm, corner_mm, corner_mm
    return VolumeGeometry((slices, width, width), (cone.row_mm, voxel_mm, voxel_mm), first_mm)


def _volumes_of_powers(scan: StoredScan, grid: VolumeGeometry, highest: float) -> Floats:
    """[power, y, x], of the line integrals over `highest`. NaN outside the field of view."""
    algorithms = [algorithm_for(replace(scan.plan, grid=grid), Warnings(), StepOutput()) for _ in range(_POWERS)]
    for views in scan.batches():
        powers = scaled = [view.values / np.float32(highest) for view in views]
        for n, algorithm in enumerate(algorithms):
            powers = [power * first for power, first in zip(powers, scaled, strict=True)] if n else powers
            algorithm.add([replace(view, values=power) for view, power in zip(views, powers, strict=True)])
    for algorithm in algorithms:
        algorithm.finish()
    seen = np.diff(algorithms[0].slices_seen())[..., 0]
    sums = np.array([algorithm.read(grid.whole).sum(axis=0) for algorithm in algorithms], np.float64)
    return np.asarray(np.where(seen > 0, sums / np.maximum(seen, 1), np.nan))


def _fit(powers: Floats) -> tuple[Floats, float, float]:
    """The weights that make the object 1 and the air 0, away from edges, and its unevenness before and after."""
    is_seen = np.isfinite(powers[0])
    smooth = np.array([ndimage.gaussian_filter(np.nan_to_num(each), 1) for each in powers])
    image, weights = smooth[0], np.zeros(len(powers))
    for _ in range(3):
        is_object = image > _between_classes(image[is_seen])
        inside, outside = (ndimage.binary_erosion(each & is_seen, iterations=3) for each in (is_object, ~is_object))
        if inside.sum() < 100:
            raise InputError("cannot_estimate", "no part of the object is thick enough to show it")
        basis, wanted = smooth[:, inside | outside].T, inside[inside | outside].astype(np.float64)
        trust = np.ones(len(wanted))
        for _ in range(5):  # pores and inclusions count little
            weights = np.linalg.lstsq(basis * trust[:, None], wanted * trust, rcond=1e-9)[0]
            misses = np.abs(basis @ weights - wanted)
            trust = 1 / np.hypot(1, misses / (3 * np.median(misses[wanted > 0]) + 1e-9))
        image = np.tensordot(weights, smooth, 1)
    counts = ndimage.gaussian_filter(1.0 * inside, 2)[inside]
    before, after = (ndimage.gaussian_filter(each * inside, 2)[inside] / counts for each in (smooth[0], image))
    return weights, float(before.std() / before.mean()), float(after.std() / after.mean())


def _between_classes(values: Floats) -> float:
    threshold = float(values.mean())
    for _ in range(20):
        if (values > threshold).any():
            threshold = float(np.median(values[values > threshold])) / 2
    return threshold
