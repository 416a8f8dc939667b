"""A sharp, small object for faults that a smooth head would hide, and a way to send it any list of frames."""

from functools import cache

import numpy as np

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_core.reconstruction import Reconstruction
from tests.support.scans import finished, make_spec, project

BEADS = Phantom(
    (
        Ellipsoid((5, -4, 0), (85, 70, 1e6), 0.02, 20),
        *(Ellipsoid((x, y, 0), (4, 4, 40), 0.06) for x, y in ((55, 20), (-40, 35), (10, -50), (-60, -25))),
    )
)
ROW = {"rows": 1, "columns": 200}
FAN = make_spec(ROW, size=(140, 140, 1), voxel=1.375)
RAW = FAN | {"signal": {"kind": "intensity"}}
STEPS = np.arange(360.0)


def seen(angles, spec=FAN, phantom=BEADS):
    return np.array(project(spec, angles, phantom))


def views(frames, angles):
    return [("view", pixels, {"angle_deg": float(angle)}) for pixels, angle in zip(frames, angles, strict=True)]


def run(spec, shots, keep_views=True):
    """Each shot is (kind, pixels) or (kind, pixels, fields)."""
    reconstruction = Reconstruction(spec, keep_views=keep_views)
    for kind, pixels, *fields in shots:
        getattr(reconstruction, f"add_{kind}")(pixels, **dict(*fields))
    return finished(reconstruction)


def scan(angles, spec=FAN, **more):
    return run(spec | more, views(seen(angles, spec), np.mod(angles, 360)))


def error(result):
    return result.error_hu(BEADS, margin_mm=4)


@cache
def tidy_error():
    return error(scan(STEPS))
