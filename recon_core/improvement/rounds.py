"""Improves an analytic volume round by round: first the metal, then the refinement."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from recon_core.algorithms.base import Algorithm
from recon_core.contract.geometry import Image, Region
from recon_core.contract.notices import Warnings
from recon_core.improvement import metal
from recon_core.improvement.misfit import Misfit
from recon_core.improvement.refinement import refine
from recon_core.improvement.rereading import Steps, StoredScan
from recon_core.improvement.scene import Scene, continued
from recon_core.plan import METAL_ROUNDS
from recon_core.projectors.layers import as_volume, blank

_SAMPLE_VIEWS, _FEW_VIEWS = 24, 6


class Improvement:
    """One thread calls `step`, and any may read."""

    def __init__(self, scan: StoredScan, angles_rad: Mapping[int, float], analytic: Algorithm, warn: Warnings) -> None:
        self._scan, self._angles_rad, self._analytic = scan, angles_rad, analytic
        self._warn = warn
        self.rounds, self.is_done = 0, False
        self.found: dict[str, float] = {}
        self._shown: tuple[Scene, Image] | None = None
        self._metal: metal.Metal | None = None
        self._steps: Steps[None] | None = None
        self._rounds_made = 0

    def step(self) -> None:
        """After an error it starts over, and shows nothing new until it has come as far."""
        steps, self._steps = self._steps or self._run(), None
        self.is_done = next(steps, True) is True
        self._steps = steps

    def read(self, region: Region) -> Image:
        with self._analytic.lock:
            if not self._shown:
                return self._analytic.read(region)
            scene, volume = self._shown
            values = scene.cut(volume, region)
        seen, slices = (
            self._analytic.slices_seen()[region[1:]],
            np.arange(region[0].start, region[0].stop)[:, None, None],
        )
        return np.where((seen[..., 0] <= slices) & (slices < seen[..., 1]), values, np.float32(0))

    def _run(self) -> Steps[None]:
        scan, spec, self._rounds_made = self._scan, self._scan.plan.spec, 0
        measured = scan.as_measured("mean")
        sample = measured.sample(_SAMPLE_VIEWS)
        scene = Scene.of(measured.plan, sample, self._analytic)
        yield
        flat = blank(scene.grid)
        volume = as_volume(flat, scene.grid)
        is_cut_off = scene.radius_mm > 1.02 * scan.plan.field_radius_mm
        if spec.corrections.metal or not is_cut_off:
            is_same = scene.grid == scene.wanted
            continued(self._analytic if is_same else (yield from scan.reconstructed(scene.grid)), volume)
        if spec.corrections.metal:
            yield from self._reduce_metal(scene, volume, spec.corrections.metal.threshold_per_mm)
        if spec.refine:
            if self._metal:
                scan, measured = (replace(each, edit=self._metal.bridged) for each in (scan, measured))
            if is_cut_off:
                continued((yield from scan.reaching(scene.radius_mm).reconstructed(scene.grid)), volume)
            misfit = Misfit(measured, self._angles_rad, scene, sample, measured.as_measured("point").sample(_FEW_VIEWS))
            del sample, volume
            yield from refine(scene, misfit, flat, spec.refine, lambda volume: self._show(scene, volume))
        self._metal = None

    def _reduce_metal(self, scene: Scene, volume: Image, threshold_per_mm: float | None) -> Steps[None]:
        """Leaves `volume` without the metal."""
        found = metal.Metal(scene, volume, threshold_per_mm)
        self.found = {"threshold_per_mm": found.threshold_per_mm}
        if is_too_much := found.is_there and found.hides_too_much(self._scan.sample(_FEW_VIEWS)):
            self._warn(
                "metal_not_reduced",
                f"What is above {found.threshold_per_mm:g}/mm hides most of the object, so too few rays are left to "
                "replace those through it. It is not corrected.",
            )
        if is_too_much or not found.is_there:
            self.rounds = self._rounds_made = METAL_ROUNDS
            return
        self._metal = found
        for number in range(METAL_ROUNDS):
            if number:
                found.learn(volume)
            continued((yield from replace(self._scan, edit=found.bridged).reconstructed(scene.grid)), volume)
            self._show(scene, volume.copy())

    def _show(self, scene: Scene, volume: Image) -> None:
        if self._metal:
            self._metal.put_back(volume)
        with self._analytic.lock:
            self._rounds_made += 1
            if self._rounds_made > self.rounds:
                self._shown, self.rounds = (scene, volume), self._rounds_made
