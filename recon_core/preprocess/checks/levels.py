"""Faults that show in what air reads."""

import math
from collections import deque

import numpy as np

from recon_core.contract.geometry import Image
from recon_core.contract.notices import ScanWarning, invalid, note
from recon_core.preprocess.correction import Correction, Exposure, Setting
from recon_core.view import View

_EVERY_NTH_VIEW, _AGREEING_LOOKS = 8, 3
_OPAQUE = 50.0  # no detector measures a transmission of exp(-50)
_AIR_NOTED, _AIR_INVALID, _AIR_IMPLAUSIBLE = 0.07, 0.15, 0.5


class LevelCheck(Correction):
    """Looks at the mean row of every few views. One view proves nothing, so three looks in a row have to agree."""

    keeps_to_rows = True
    in_order = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        cone, self._seen = setting.cone, 0
        self._long_side = -1 if cone.offset_u_mm < setting.spec.scanner.axis_offset_mm / cone.to_axis else 1
        self._findings: deque[ScanWarning | None] = deque(maxlen=_AGREEING_LOOKS)

    def apply(self, view: View, exposure: Exposure) -> View:
        if (self._seen % _EVERY_NTH_VIEW == 0 or self._seen < _AGREEING_LOOKS) and "bytes_swapped" not in self.warn:
            profile = view.values[:: len(view.values) // 32 + 1].mean(axis=0)[:: self._long_side]
            self._findings.append(finding := self._finding(profile, exposure))
            agreeing = sum(bool(each and finding and each.code == finding.code) for each in self._findings)
            # An object may leave the field in only a few views.
            if (
                finding
                and finding.code not in self.warn
                and agreeing >= (2 if finding.code == "object_truncated" else _AGREEING_LOOKS)
            ):
                self.warn.add(finding)
        self._seen += 1
        return view

    def _finding(self, profile: Image, exposure: Exposure) -> ScanWarning | None:
        width = max(len(profile) // 32, 2)
        rims = [profile[-width:], profile[:width]][: 1 + self.setting.both_edges]
        edge, peak = (
            max(float(profile[-2:].mean()), float(profile[:2].mean()) if self.setting.both_edges else 0),
            float(profile.max()),
        )
        lowest = float(np.convolve(profile, np.ones(width) / width, "valid").min())
        levels = [float(rim.mean()) for rim in rims]
        is_flat = max(float(np.ptp(rim)) for rim in rims) + float(np.ptp(levels)) < 0.2 * abs(levels[0])
        noise = float(np.median(np.abs(np.diff(profile, 2)))) / 1.65 if len(profile) > 2 else 0
        # A wide, even object fills the rim as flatly as air would, but for a slight rise inward.
        is_flat = is_flat and not (levels[0] > _AIR_IMPLAUSIBLE and self._rises_inward(profile, 2 * width, noise))
        by_chance = 3 * noise / math.sqrt(width)
        if self.spec.signal.kind == "line_integral":
            if edge > _OPAQUE:
                text = (
                    f"Line integrals reach {peak:.0f}, which no X-ray beam survives. If the frames hold detector "
                    "counts, "
                )
                return invalid(
                    "signal_implausible",
                    text + 'set signal.kind to "intensity".',
                    {"signal": {"kind": "intensity", "air": float(f"{peak:.4g}")}},
                )
            if is_flat and abs(levels[0] - 1) < 0.15 and peak < 1.1 * levels[0] and lowest < 0.95 * levels[0]:
                text = "Air reads 1 and the object less, so the frames hold transmission, not line integrals. "
                return invalid(
                    "signal_implausible",
                    text + 'Set signal.kind to "intensity", with an air of 1.',
                    {"signal": {"kind": "intensity", "air": 1}},
                )
        if lowest < -_AIR_NOTED - by_chance:
            return self._wrong_air(lowest, exposure)
        if is_flat and levels[0] > _AIR_NOTED and lowest > 0.9 * levels[0] and self.spec.signal.kind == "intensity":
            return self._wrong_air(float(np.mean(levels)), exposure)
        if edge > max(0.2 * peak, 0.1, 3 * noise) and not (
            self.spec.corrections.row_extension or "air_level_wrong" in self.warn
        ):
            return note(
                "object_truncated",
                f"The detector's edge reads a line integral of {edge:.2f} where air would read 0. Either the object "
                "is wider than the field of view, which brightens its rim (see corrections.row_extension), or the air "
                "level is too high.",
                {"corrections": {"row_extension": True}},
            )
        return None

    def _rises_inward(self, profile: Image, width: int, noise: float) -> bool:
        if len(profile) < 4 * width:
            return False
        sides = [profile[::-1], profile][: 1 + self.setting.both_edges]
        rise = np.mean([side[width : 2 * width] - side[:width] for side in sides])
        return bool(rise > 1e-4 + 1.5 * noise * math.sqrt(2 / (width * len(sides))))

    def _wrong_air(self, reading: float, exposure: Exposure) -> ScanWarning:
        signal, patch = self.spec.signal, None
        ratio = math.exp(min(-reading, 80))
        if signal.air and exposure.flat_field.flat is None and not exposure.header.air:
            dark = 0.0 if exposure.flat_field.dark is None else float(np.nanmean(exposure.flat_field.dark))
            patch = {"signal": {"air": float(f"{dark + (signal.air - dark) * ratio:.5g}")}}
            remedy = f"signal.air should be about {patch['signal']['air']:g}"
        else:
            remedy = (
                "Check the flats, which may be of another exposure or have the object in them, or give "
                "corrections.flux an air_region"
            )
        text = (
            f"Air reads a line integral of {reading:.2f}, not 0: the views' open beam is {ratio:.3g} times the one "
            f"given. {remedy}."
        )
        code = "signal_implausible" if reading < -_AIR_IMPLAUSIBLE else "air_level_wrong"
        return (invalid if abs(reading) > _AIR_INVALID else note)(code, text, patch)
