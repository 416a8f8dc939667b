"""Rays through metal are replaced by those through a prior image, shifted to meet their neighbors.

Bal and Spies, "Metal artifact reduction in CT using tissue-class modeling and adaptive prefiltering".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon_core.contract.geometry import Image
from recon_core.improvement.scene import Scene
from recon_core.numerics.pool import parallel_map
from recon_core.projectors.layers import Layers
from recon_core.view import View

_OVER_BULK, _OVER_NOISE = 5, 8  # bone is up to four times water
_LEAST_PER_MM = 0.08  # so that a plastic cup of foam holds no metal
_MOST_HIDDEN = 0.6  # of the object's shadow


def _commonest_per_mm(volume: Image) -> float:
    """By volume and not by mass, of which metal may have most."""
    values = ndimage.uniform_filter(volume[:: len(volume) // 16 + 1], (1, 3, 3)).ravel()
    values = values[np.abs(values) > 0.01 * values.max()]
    values = values[np.argsort(np.abs(values))]
    count = np.cumsum(np.sign(values), dtype=np.float64)  # streaks in air are as often negative, and cancel
    return abs(float(values[np.argmax(count >= 0.6 * count[-1])])) if values.size else 0


def _threshold_per_mm(volume: Image, bulk_per_mm: float) -> float:
    some = volume[:: len(volume) // 8 + 1]
    steps = np.abs(np.diff(some, axis=2))[some[..., 1:] > bulk_per_mm / 2]
    noise = 1.05 * float(np.median(steps)) if steps.size else 0
    return float(f"{max(_OVER_BULK * bulk_per_mm, _LEAST_PER_MM) + _OVER_NOISE * noise:.3g}")


class Metal:
    def __init__(self, scene: Scene, volume: Image, threshold_per_mm: float | None) -> None:
        """`volume` is on the scene's grid."""
        self._bulk_per_mm = _commonest_per_mm(volume)
        self.threshold_per_mm = threshold_per_mm or _threshold_per_mm(volume, self._bulk_per_mm)
        is_metal = (volume > self.threshold_per_mm) & scene.support
        self._scene, self._where = scene, np.nonzero(is_metal)
        self._values = volume[self._where]
        self.is_there = bool(self._values.size)
        self._prior: Layers | None = None
        if self.is_there:
            # A voxel more takes in what only partly fills one.
            is_metal = ndimage.maximum_filter(is_metal, 3) & scene.support
            self._mask = Layers(scene.grid, np.asarray(is_metal.any(axis=0)))
            self._mask.volume[:] = is_metal
            self._mask.spread()

    def hides_too_much(self, views: Sequence[View]) -> bool:
        """A bridge would then run from air to air, and take the object with it."""
        hidden = shadow = 0
        for view, trace in zip(views, self._traces(views), strict=True):
            smooth = ndimage.uniform_filter(view.values, 3)
            is_object = (smooth > 0.02 * smooth.max()) & trace.any(axis=1, keepdims=True)
            hidden, shadow = hidden + int((trace & is_object).sum()), shadow + int(is_object.sum())
        return hidden > _MOST_HIDDEN * shadow

    def learn(self, without_metal: Image) -> None:
        """The prior has air and the bulk made flat, which takes out the streaks, and keeps what differs from both."""
        scene, bulk = self._scene, self._bulk_per_mm
        prior, support = self._prior or Layers(scene.grid, scene.support), scene.support
        levels = bulk * np.array([0.2, 0.4, 0.65, 0.8, 1.2, 1.35])
        flattened = bulk * np.array([0, 0.4, 0.65, 1, 1, 1.35])

        def flatten(n: int) -> None:
            smooth = ndimage.gaussian_filter(without_metal[n], 0.7)
            prior.volume[n] = np.where(smooth > levels[-1], smooth, np.interp(smooth, levels, flattened)) * support

        parallel_map(flatten, range(len(without_metal)))
        prior.spread()
        self._prior = prior

    def bridged(self, views: Sequence[View]) -> Sequence[View]:
        detectors = [self._scene.detector(view) for view in views]
        traces = self._traces(views)
        priors = self._prior.project(detectors) if self._prior else None

        def bridge(n: int) -> View:
            view, detector = views[n], detectors[n]
            prior = detector.to_real(priors[n]) if priors else np.zeros_like(view.values)
            return replace(view, values=_bridged(view.values, traces[n], prior))

        return parallel_map(bridge, range(len(views)), views[0].values.size)

    def put_back(self, volume: Image) -> None:
        volume[self._where] = self._values

    def _traces(self, views: Sequence[View]) -> list[NDArray[np.bool_]]:
        detectors, least_mm = [self._scene.detector(view) for view in views], 0.5 * min(self._scene.grid.voxel_mm[1:])
        pairs = list(zip(detectors, self._mask.project(detectors), strict=True))
        return parallel_map(lambda pair: pair[0].to_real(pair[1]) > least_mm, pairs, views[0].values.size)


def _bridged(values: Image, trace: NDArray[np.bool_], prior: Image) -> Image:
    values, columns = values.copy(), np.arange(values.shape[1])
    for row in np.flatnonzero(trace.any(axis=1) & ~trace.all(axis=1)):
        hit, clear = trace[row], ~trace[row]
        values[row, hit] = prior[row, hit] + np.interp(columns[hit], columns[clear], (values[row] - prior[row])[clear])
    return values
