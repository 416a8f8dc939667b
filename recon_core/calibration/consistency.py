"""A circular scan checks itself: opposite rays have to agree. Where they do not, it tries the usual mistakes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from recon_core.calibration.sinogram import AxisFit, Sinogram, as_axis_offset_mm, central_rows
from recon_core.contract.geometry import TURN, ConeGeometry, Image
from recon_core.contract.notices import Patch, ScanWarning, Warnings, invalid, note
from recon_core.plan import Plan
from recon_core.view import View

_BINS, _LEVEL_DEG = 72, 5
_LOOKS = (12, 60)
"""It looks when this many bins of angle have their opposite measured too: after 210 and 330 degrees of a turn."""
_MOST_VIEWS, _VIEWS_COMPARED = 1440, 90
_SUSPICIOUS, _BETTER, _CLEARLY_BETTER = 2.0, 0.8, 0.5
_FEATURELESS, _MATCHED = 0.5, 0.05
_NOTED_SCALE, _NOTED_YAW = 0.004, 0.02
_NOTED_PIXELS, _INVALID_PIXELS = 0.7, 1.5
_DOUBTFUL, _DOUBTFUL_MISMATCH = 25.0, 0.01
"""Like `_SUSPICIOUS`, over what noise and sampling explain. Measured scans that are right reach 3."""


class ConsistencyCheck:
    def __init__(self, plan: Plan, measured: ConeGeometry, warn: Warnings) -> None:
        """`measured` is the detector without the columns that a correction has added."""
        cone, self._plan, self._warn = plan.cone, plan, warn
        kept = np.flatnonzero(np.abs(cone.u_mm - measured.offset_u_mm) < measured.columns * measured.pixel_u_mm / 2)
        self._columns = slice(int(kept[0]), int(kept[-1]) + 1)
        self._cone = replace(cone, columns=len(kept), offset_u_mm=float(cone.u_mm[kept].mean()))
        self._rows: list[Image] = []
        self._crossing: list[Image] = []
        """What would be the central row, were the frames transposed."""
        self._angles_rad: list[float] = []
        self._bins: set[int] = set()
        self._seen, self._stride, self._paired_bins, self._looks = 0, 1, 0, 0
        self._seen_at_look = 0
        self._said: str | None = None
        self._is_tilted = abs(plan.spec.scanner.tilt_deg) > (_LEVEL_DEG if central_rows(cone) else 0)
        """No row that sees the object then has an opposite. The sum of them all nearly has, and shows the axis."""

    def add(self, views: Sequence[View]) -> None:
        for view in views:
            rows = slice(None) if self._is_tilted else central_rows(view.cone)
            if self._is_as_planned(view.cone) and rows:
                self._seen += 1
                if self._seen % self._stride == 0:
                    self._keep(view, rows)

    def finish(self) -> None:
        if self._seen > self._seen_at_look:
            self._look()

    def _is_as_planned(self, cone: ConeGeometry) -> bool:
        plan = self._plan.cone
        if cone == plan:
            return True
        distances = {name: getattr(plan, name) for name in ("source_axis_mm", "source_detector_mm")}
        is_near = all(math.isclose(getattr(cone, name), mm, rel_tol=1e-3) for name, mm in distances.items())
        is_level = abs(cone.source_z_mm - plan.source_z_mm) < 0.01 * plan.row_mm
        return is_near and is_level and replace(cone, source_z_mm=plan.source_z_mm, **distances) == plan

    def _keep(self, view: View, rows: slice) -> None:
        values = view.values[:, self._columns]
        self._rows.append(values[rows].mean(axis=0))
        if values.shape[0] == values.shape[1]:
            self._crossing.append(values[:, rows].mean(axis=1))
        self._angles_rad.append(view.angle_rad)
        if len(self._rows) > _MOST_VIEWS:
            self._rows, self._crossing, self._angles_rad = (
                self._rows[1::2],
                self._crossing[1::2],
                self._angles_rad[1::2],
            )
            self._stride *= 2
        if (new := int(view.angle_rad % TURN / TURN * _BINS) % _BINS) not in self._bins:
            self._bins.add(new)
            self._paired_bins += 2 * ((new + _BINS // 2) % _BINS in self._bins)
        if self._looks < len(_LOOKS) and self._paired_bins >= _LOOKS[self._looks]:
            self._looks += 1
            self._look()

    def _look(self) -> None:
        self._seen_at_look = self._seen
        if len(set(self._angles_rad)) < 16:
            return
        with np.errstate(all="ignore"):
            finding = self._finding(Sinogram.of(self._rows, self._angles_rad, self._cone))
        self._warn(self._said or "", "")
        self._said = finding.code if finding else None
        if finding:
            self._warn.add(finding)

    def _finding(self, sinogram: Sinogram) -> ScanWarning | None:
        every, cone = len(sinogram.values) // _VIEWS_COMPARED + 1, self._cone
        given = sinogram.at(cone.offset_u_mm, 1, every)
        if sinogram.seam is not None or self._is_tilted:
            fit = sinogram.fit(1)
            is_clear = fit.mean_square < _CLEARLY_BETTER * given.mean_square and fit.mismatch < _MATCHED
            return self._off_axis(fit) if is_clear else None
        floor = sinogram.roughness + 1e-5 * sinogram.variance
        if math.isinf(given.mismatch) or not floor > 0:
            return None
        chance = 1 - min(5 / math.sqrt(given.pairs), 0.5)
        if shifted := self._axis_shifted(sinogram, chance, every):
            return shifted
        # A small offset hides in the noise of the whole, and still shows as a slope.
        beside = [
            sinogram.at(cone.offset_u_mm + side * 2 * _NOTED_PIXELS * cone.pixel_u_mm, 1, every) for side in (-1, 1)
        ]
        if (
            given.mean_square < _SUSPICIOUS * floor
            and min(each.mean_square for each in beside) > chance * given.mean_square
        ):
            return self._elsewhere(sinogram, floor, every) if given.mismatch > _FEATURELESS else None
        forward, backward = sinogram.fit(1, every), sinogram.fit(-1, every)
        best, is_near = (
            min(forward, backward, key=lambda fit: fit.mismatch),
            abs(forward.offset_u_mm - cone.offset_u_mm) < cone.columns * cone.pixel_u_mm / 4,
        )
        if not (is_near and forward.mean_square < _SUSPICIOUS * floor):
            if self._fits_transposed(best.mismatch * (_CLEARLY_BETTER if is_near else 1), every):
                return self._transposed()
            if best is backward and backward.mean_square < min(
                _CLEARLY_BETTER * forward.mean_square, _DOUBTFUL * floor
            ):
                return self._reversed(backward)
            if misscaled := self._misscaled(_CLEARLY_BETTER * min(forward.mean_square, given.mean_square), every):
                return misscaled
        if forward.mean_square > _DOUBTFUL * floor and forward.mismatch > _DOUBTFUL_MISMATCH:
            is_hopeless = forward.mean_square > 4 * _DOUBTFUL * floor or forward.mismatch > 5 * _DOUBTFUL_MISMATCH
            return (invalid if is_hopeless else note)(
                "views_inconsistent",
                f"Opposite rays disagree (a mismatch of {forward.mismatch:.2g}), whatever the offset or the direction. "
                "Check the angles and the distances, and whether the object moved.",
            )
        return self._off_axis(forward) if forward.mean_square < chance * given.mean_square else None

    def _axis_shifted(self, sinogram: Sinogram, chance: float, every: int) -> ScanWarning | None:
        """A flat detector behind a shifted axis does not face it, which one that is shifted itself does."""
        cone, scanner = self._cone, self._plan.spec.scanner
        if cone.curved or scanner.axis_offset_mm or abs(cone.offset_u_mm) < _NOTED_YAW * cone.source_detector_mm:
            return None
        plain, shifted = (
            each.fit_near(cone.offset_u_mm, 2 * cone.pixel_u_mm, 1, every, pixels=0.02)
            for each in (sinogram, replace(sinogram, is_axis_shifted=True))
        )
        if not (shifted.mean_square < min(chance, _BETTER) * plain.mean_square and shifted.mismatch < _MATCHED):
            return None
        offset_mm = as_axis_offset_mm(scanner, scanner.detector.assumed_offset_u_mm)
        return invalid(
            "axis_off_center",
            "Opposite rays agree better if the axis is shifted, and not the detector: an axis_offset_mm of "
            f"{offset_mm:g} in place of the offset_u_mm.",
            {"scanner": {"axis_offset_mm": offset_mm, "detector": {"offset_u_mm": 0.0}}},
        )

    def _elsewhere(self, sinogram: Sinogram, floor: float, every: int) -> ScanWarning | None:
        """Rays that see nothing agree too, as when a displaced detector's offset has the wrong sign."""
        if sinogram.variance < _DOUBTFUL * floor:
            return None
        fit = sinogram.fit(1, every)
        return self._off_axis(fit) if fit.mean_square < _SUSPICIOUS * floor and fit.mismatch < _MATCHED else None

    def _misscaled(self, to_beat: float, every: int) -> ScanWarning | None:
        """As when the last view repeats the first, and the step was worked out as if it did not."""
        angles_rad = np.unwrap(self._angles_rad)

        def mean_square(scale: float) -> float:
            sinogram = Sinogram.of(self._rows, list(angles_rad * scale), self._cone)
            return sinogram.at(self._cone.offset_u_mm, 1, every).mean_square

        scale = min(np.arange(0.88, 1.125, 0.01), key=mean_square)
        scale = min(scale + np.arange(-0.006, 0.007, 0.001), key=mean_square)
        if abs(scale - 1) < _NOTED_SCALE or not mean_square(scale) < to_beat:
            return None
        overrides = self._plan.spec.overrides
        patch = {"overrides": {"angle_scale": float(f"{overrides.angle_scale * scale:.4g}")}}
        return (invalid if abs(scale - 1) > 2 * _NOTED_SCALE else note)(
            "views_inconsistent",
            f"Opposite rays agree best if the scanner turned {scale:.3f} times as far as the angles say.",
            patch if np.allclose(angles_rad, self._angles_rad) else None,
        )

    def _fits_transposed(self, to_beat: float, every: int) -> bool:
        if not self._crossing:
            return False
        crossing = Sinogram.of(self._crossing, self._angles_rad, self._cone)
        fit = min((crossing.fit(sense, every) for sense in (1, -1)), key=lambda fit: fit.mismatch)
        is_consistent = fit.mean_square < _DOUBTFUL * (crossing.roughness + 1e-5 * crossing.variance)
        return is_consistent and fit.mismatch < to_beat

    def _offset_patch(self, fit: AxisFit) -> tuple[float, Patch]:
        """The shift in pixels, and the patch for it if it matters."""
        detector, shift_mm = self._plan.spec.scanner.detector, fit.offset_u_mm - self._cone.offset_u_mm
        unit_mm = max(self._cone.pixel_u_mm, min(self._plan.grid.voxel_mm[1:]) / self._cone.to_axis / 2)
        patch = {"scanner": {"detector": {"offset_u_mm": float(f"{detector.assumed_offset_u_mm + shift_mm:.5g}")}}}
        return shift_mm / unit_mm, patch if abs(shift_mm) > _NOTED_PIXELS * unit_mm else {}

    def _off_axis(self, fit: AxisFit) -> ScanWarning | None:
        shift, patch = self._offset_patch(fit)
        if not patch:
            return None
        pixels = (fit.offset_u_mm - self._cone.offset_u_mm) / self._plan.spec.scanner.detector.pixel_u_mm
        text = (
            f"The rotation axis is {abs(pixels):.1f} pixels from where the spec puts it, which doubles edges. "
            "If it is the detector that is shifted, opposite rays agree for an offset_u_mm of "
            f"{patch['scanner']['detector']['offset_u_mm']:g}."
        )
        return (invalid if abs(shift) > _INVALID_PIXELS else note)("axis_off_center", text, patch)

    def _reversed(self, fit: AxisFit) -> ScanWarning:
        overrides = self._plan.spec.overrides
        patch = {
            "overrides": {"angle_scale": -overrides.angle_scale, "angle_offset_deg": 0.0 - overrides.angle_offset_deg}
        }
        return invalid(
            "rotation_reversed",
            "The views fit the opposite rotation: either the angles have the wrong sign, or flip_u is wrong. The patch "
            "turns the angles round. If flip_u was at fault, its volume is sharp but mirrored.",
            patch | self._offset_patch(fit)[1],
        )

    def _transposed(self) -> ScanWarning:
        return invalid(
            "frames_transposed",
            "The object turns about the frames' rows, not their columns, so detector.transpose is wrong.",
            {"scanner": {"detector": {"transpose": not self._plan.spec.scanner.detector.transpose}}},
        )
