"""Signs in the line integrals that the spec does not describe the data."""

import numpy as np

from recon_core.contract.geometry import Image
from recon_core.preprocess.correction import Correction, Exposure, Setting
from recon_core.view import View

_EVERY_NTH_VIEW = 8
_OPAQUE = 50.0  # no detector measures a transmission of exp(-50)


class Plausibility(Correction):
    """Looks at the mean row of every few views, and changes nothing."""

    in_order = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._seen = 0
        self._said: set[str] = {"object_truncated"} if self.spec.corrections.row_extension else set()

    def apply(self, view: View, exposure: Exposure) -> View:
        if self._seen % _EVERY_NTH_VIEW == 0:
            self._check(view.values.mean(axis=0)[:: self.setting.cone.long_side])
        self._seen += 1
        return view

    def _check(self, profile: Image) -> None:
        peak = float(profile.max())
        edge = max(float(profile[-2:].mean()), float(profile[:2].mean()) if self.setting.both_edges else 0)
        if np.median(profile) > _OPAQUE and edge > _OPAQUE:
            self._say(
                "signal_implausible",
                f"Line integrals reach {peak:.0f}, which no X-ray beam survives. If the frames hold detector counts, "
                'set signal.kind to "intensity".',
            )
        elif float(profile.min()) < -0.5:
            self._say(
                "signal_implausible",
                f"Line integrals fall to {profile.min():.2f}: the views are much brighter than the open beam. "
                "Check signal.air and the flat frames.",
            )
        elif edge > max(0.2 * peak, 0.1):
            self._say(
                "object_truncated",
                f"The detector's edge reads a line integral of {edge:.2f} where air would read 0. Either the object "
                "is wider than the field of view, which brightens its rim (see corrections.row_extension), or the air "
                "level is too high.",
            )

    def _say(self, code: str, message: str) -> None:
        if code not in self._said:
            self._said.add(code)
            self.warn(code, message)
