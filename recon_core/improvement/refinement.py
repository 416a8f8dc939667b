"""Lowers the misfit plus the total variation, with momentum.

Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising and deblurring
problems".
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Image
from recon_core.contract.spec import Refinement
from recon_core.improvement.misfit import Misfit
from recon_core.improvement.rereading import Steps
from recon_core.improvement.scene import Scene
from recon_core.improvement.total_variation import TotalVariation
from recon_core.projectors.layers import Layers, as_volume, blank

_VIEWS_IN_A_ROUND, _MOST_STEPS, _SWEEPS = 120, 6, 4
_PER_LITTLE_NOISE, _PER_MUCH_NOISE, _MUCH_NOISE = 0.25, 0.56, 0.012
_PER_BULK, _PER_SPARSENESS, _AT_FIRST = 0.001, 0.002, 0.015
"""The penalty's weight, over the gradient's noise or over the object's bulk value."""
_KNEE = 0.03  # of that weight; smaller steps are smoothed as by a quadratic penalty


def refine(
    scene: Scene, misfit: Misfit, start: Image, wanted: Refinement, show: Callable[[Image], None]
) -> Steps[None]:
    """`start` is flat, and is used up. Each round's volume goes to `show`, and stays as it is until the next."""
    grid, support = scene.grid, scene.support
    ahead, gradient, current, shown = Layers(grid, support), Layers(grid, support), start, blank(grid)
    smoothing = TotalVariation(grid, support, 0 if scene.is_positive else -math.inf)
    smoothing.apply(start, ahead.flat)
    steps = min(math.ceil(_VIEWS_IN_A_ROUND / misfit.directions), _MOST_STEPS)
    floor = scene.bulk_per_mm * (_PER_BULK + _PER_SPARSENESS * misfit.sparseness**2)
    # A quiet scan keeps some of its noise, and with it the faint details that it shows.
    noisiness = misfit.noise_per_mm / (misfit.noise_per_mm + _MUCH_NOISE * scene.bulk_per_mm or 1)
    per_noise = _PER_LITTLE_NOISE + (_PER_MUCH_NOISE - _PER_LITTLE_NOISE) * noisiness
    weight = wanted.strength * math.hypot(per_noise * misfit.noise_per_mm, floor)
    # Streaks are far above the noise, so the penalty starts high enough for them and falls.
    extra = wanted.strength * _AT_FIRST * scene.bulk_per_mm * misfit.sparseness**2
    curvature, pace, count = _Curvature(support), 1.0, wanted.iterations * steps
    for step in range(count):
        yield from misfit.gradient(ahead, gradient)
        rate = 1 / curvature.after(ahead.volume, gradient.volume)
        gradient.flat *= np.float32(-rate)
        gradient.flat += ahead.flat
        now = rate * (weight + extra * max(1 - step / (0.7 * count), 0) ** 2)
        smoothing.apply(gradient.flat, ahead.flat)
        for _ in range(_SWEEPS if now > 1e-30 else 0):
            smoothing.sweep(gradient.flat, ahead.flat, now, _KNEE * weight)
            yield
        last_pace, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        current -= ahead.flat
        current *= np.float32((1 - last_pace) / pace)
        current += ahead.flat
        current, ahead.flat = ahead.flat, current
        if (step + 1) % steps == 0:
            gradient.flat[:] = current
            shown, gradient.flat = gradient.flat, shown
            show(as_volume(shown, grid))


class _Curvature:
    """The misfit's largest, as far as the steps have shown it. A step that is too long soon shows more."""

    def __init__(self, support: NDArray[np.bool_]) -> None:
        self._support, self._largest = support[::3, ::3], 1.1
        self._last: tuple[Image, Image] | None = None

    def after(self, volume: Image, gradient: Image) -> float:
        now = volume[:, ::3, ::3][:, self._support], gradient[:, ::3, ::3][:, self._support]
        if self._last:
            moved, turned = (
                math.sqrt(np.square(new - old, dtype=np.float64).sum())
                for new, old in zip(now, self._last, strict=True)
            )
            if moved > 1e-5 * math.sqrt(np.square(now[0], dtype=np.float64).sum()):
                self._largest = max(self._largest, 1.1 * turned / moved)
        self._last = now
        return self._largest
