"""Signs in the line integrals that the spec does not describe the data."""

import numpy as np

from recon_core.contract.errors import Warn
from recon_core.contract.geometry import Image

_EVERY_NTH_VIEW = 8
_OPAQUE = 50.0  # no detector measures a transmission of exp(-50)


class Plausibility:
    def __init__(self, warn: Warn, *, both_edges: bool, truncation_expected: bool) -> None:
        self._warn, self._both_edges = warn, both_edges
        self._seen = 0
        self._said: set[str] = {"object_truncated"} if truncation_expected else set()

    def check(self, values: Image, long_side: int) -> None:
        self._seen += 1
        if self._seen % _EVERY_NTH_VIEW != 1:
            return
        profile = values.mean(axis=0)[::long_side]
        peak = float(profile.max())
        edge = max(float(profile[-2:].mean()), float(profile[:2].mean()) if self._both_edges else 0)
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
            self._warn(code, message)
