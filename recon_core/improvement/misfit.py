"""How far a volume's projections are from the views, and which way to change it.

The misfit is r' W F W r, for residuals r. W is large for rays with little noise. F is a ramp filter, which makes a
step along the gradient about a filtered backprojection of r, so that all frequencies converge together.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from recon_core.contract.geometry import Floats, Image
from recon_core.improvement.rereading import Steps, StoredScan
from recon_core.improvement.scene import Scene
from recon_core.numerics.pool import parallel_map
from recon_core.planning.surroundings import kept_floats
from recon_core.projectors.layers import Layers
from recon_core.projectors.virtual_detector import VirtualDetector
from recon_core.view import View

_TOGETHER = 32
_LEAST_WEIGHT = 0.3


@dataclass(frozen=True)
class Noise:
    """Of the line integrals."""

    deviation: float
    """At `typical`, which is a line integral through the object."""
    typical: float
    growth: float
    """Of the variance's logarithm with the line integral: 1 for photons, 0 if it is the same everywhere."""


@dataclass(frozen=True)
class _Measured:
    detector: VirtualDetector
    values: Image
    weights: Image


class Misfit:
    def __init__(
        self,
        scan: StoredScan,
        angles_rad: Mapping[int, float],
        scene: Scene,
        sample: Sequence[View],
        fine: Sequence[View],
    ) -> None:
        """`sample` are some of its views, and `fine` some that were not averaged over a voxel."""
        noise = measured_noise(scene, sample)
        noise = replace(noise, deviation=min(noise.deviation, _most_deviation(scene, fine)))
        self._scan, self._scene, self._noise = scan, scene, noise
        angles = np.array(list(angles_rad.values()))
        self._steps_rad = dict(zip(angles_rad, _angular_shares(angles).tolist(), strict=True))
        self.directions = _directions(angles, is_parallel=scan.plan.cone.parallel)
        # Above this frequency, in cycles a pixel, neighboring views no longer overlap.
        self._knee = min(self.directions * scene.detail.across_mm / (math.pi * 2 * scene.radius_mm), 0.5)
        pixels = max(math.prod(scene.detector(view).shape) for view in sample)
        self._kept: list[list[_Measured]] = []
        self._keeps = 2 * pixels * len(angles) <= kept_floats(scan.plan)

    @property
    def noise_per_mm(self) -> float:
        """The deviation that the views' noise gives the gradient."""
        gain = math.sqrt(self._knee**2 * (1 - 4 * self._knee / 3))
        steps_rad = math.hypot(*self._steps_rad.values())
        return self._noise.deviation * gain * steps_rad / self._scene.detail.across_mm

    @property
    def sparseness(self) -> float:
        """The share of frequencies along a row for which there are too few views."""
        return 1 - 2 * self._knee

    def gradient(self, at: Layers, out: Layers) -> Steps[None]:
        at.spread()
        out.clear()
        for batch in self._batches():
            detectors = [each.detector for each in batch]
            pairs = list(zip(batch, at.project(detectors), strict=True))
            out.add_adjoint(detectors, parallel_map(lambda pair: self._filtered(*pair), pairs, batch[0].values.size))
            yield
        out.gather()

    def _batches(self) -> Iterator[list[_Measured]]:
        if self._kept:
            yield from self._kept
            return
        for views in self._scan.batches():
            for first in range(0, len(views), _TOGETHER):
                batch = parallel_map(self._measured, views[first : first + _TOGETHER], views[0].values.size)
                self._kept += [batch] if self._keeps else []
                yield batch

    def _measured(self, view: View) -> _Measured:
        detector, noise, voxel_mm = self._scene.detector(view), self._noise, self._scene.grid.voxel_mm
        values = detector.from_real(view.values)
        values = _softened(values, (min(voxel_mm[1:]) / detector.pitch_mm[0], voxel_mm[0] / detector.pitch_mm[1]))
        height_mm = voxel_mm[0] if view.cone.rows == 1 else detector.pitch_mm[1]
        gain = np.sqrt(detector.sweep * self._steps_rad[view.index] * height_mm / math.prod(voxel_mm))
        weights = detector.coverage * gain.astype(np.float32)[:, None]
        if noise.growth:
            # The root of the inverse variance, and no more than a typical ray's: full weights would slow the iteration.
            excess = np.maximum(ndimage.uniform_filter1d(values, 5, axis=0) - np.float32(noise.typical), 0)
            weights = weights * np.maximum(np.exp(excess * np.float32(-noise.growth / 4)), np.float32(_LEAST_WEIGHT))
        return _Measured(detector, values / detector.slant, weights)

    def _filtered(self, measured: _Measured, projected: Image) -> Image:
        columns = len(projected)
        length = fft.next_fast_len(2 * columns, real=True)
        spectrum = fft.rfft((projected - measured.values) * measured.weights, length, axis=0)
        spectrum *= _ramp(length, self._knee)
        return np.asarray(fft.irfft(spectrum, length, axis=0, overwrite_x=True)[:columns] * measured.weights)


def _softened(values: Image, voxel_pixels: tuple[float, float]) -> Image:
    """The projection of voxels is blurred by their size. If the views were not, edges would overshoot to make up."""
    for lines, width in zip((values, values.T), voxel_pixels, strict=True):
        flow = np.float32(width**2 / 8) * np.diff(lines, axis=0)
        lines[:-1] += flow
        lines[1:] -= flow
    return values


@lru_cache(maxsize=32)
def _ramp(length: int, knee: float) -> Image:
    return np.clip(fft.rfftfreq(length), 0.25 / length, knee).astype(np.float32)[:, None]


def _angular_shares(angles_rad: Floats) -> Floats:
    """Of half a turn, so that directions which several views have count once."""
    order = np.argsort(angles_rad % math.pi)
    ring = (angles_rad % math.pi)[order]
    gaps_rad = np.diff(ring, append=ring[0] + math.pi)
    shares = np.empty_like(ring)
    shares[order] = np.minimum(ndimage.uniform_filter1d(gaps_rad, 8, mode="wrap"), 2 * math.pi / len(ring))
    return np.maximum(shares, 0.01 * math.pi / len(ring))


def _directions(angles_rad: Floats, *, is_parallel: bool) -> int:
    """Views that repeat a direction add none. Near the axis, that goes for a cone's opposite views too."""
    gaps_rad = np.diff(np.sort(angles_rad % math.pi))
    distinct = 1 + int((gaps_rad > 0.1 * math.pi / len(angles_rad)).sum())
    return distinct if is_parallel else (distinct + len(angles_rad)) // 2


def _most_deviation(scene: Scene, views: Sequence[View]) -> float:
    """Between coarse voxels, an object's shape looks like noise. Between the detector's own pixels it does not."""
    cone, changes = views[0].cone, []
    for values in (np.abs(view.values[:: cone.rows // 32 + 1]) for view in views):
        change = np.abs(values[:, :-4] - 2 * values[:, 2:-2] + values[:, 4:]) / math.sqrt(6)
        changes.append(change[values[:, 2:-2] > 0.1 * values.max()])
    pixels = (
        scene.detail.across_mm / (cone.pixel_u_mm * cone.to_axis) * min(scene.detail.along_mm / cone.row_mm, cone.rows)
    )
    change = np.concatenate(changes)
    return 1.4826 * float(np.median(change)) * min(2 / math.sqrt(pixels), 1.2) if change.size else math.inf


def measured_noise(scene: Scene, views: Sequence[View]) -> Noise:
    """From differences between pixels two apart, which interpolation and a scintillator's blur hardly correlate."""
    levels, changes = [], []
    for view in views:
        detector = scene.detector(view)
        values, is_sound = detector.from_real(view.values), detector.coverage > 0.5
        level = (values[:-4] + values[2:-2] + values[4:]) / 3
        change = (values[:-4] - 2 * values[2:-2] + values[4:]) / math.sqrt(6)
        is_sound = np.broadcast_to(is_sound[:-4] & is_sound[4:], level.shape)
        if level.shape[1] > 2 and (in_both := is_sound[:, 2:] & is_sound[:, :-2]).any():
            level, change, is_sound = level[:, 1:-1], (change[:, 2:] - change[:, :-2]) / math.sqrt(2), in_both
        every = int(is_sound.sum()) // 20_000 + 1
        levels.append(np.abs(level[is_sound][::every]))
        changes.append(np.abs(change[is_sound][::every]))
    level, change = np.concatenate(levels), np.concatenate(changes)
    if len(level) < 16 or not (is_object := level > 0.1 * np.quantile(level, 0.999)).sum() > 8:
        return Noise(0, 0, 0)
    halves = np.array_split(np.argsort(level[is_object]), 2)
    thin, thick = (float(np.median(level[is_object][half])) for half in halves)
    quiet, loud = (float(np.median(change[is_object][half])) for half in halves)
    growth = 2 * math.log(loud / quiet) / (thick - thin) if quiet and loud and thick > thin else 0
    return Noise(
        1.4826 * float(np.median(change[is_object])), float(np.median(level[is_object])), min(max(growth, 0), 1)
    )
