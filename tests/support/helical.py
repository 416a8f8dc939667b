"""A small helical scanner: 12 rows of 2 mm, 180 views a turn."""

from dataclasses import replace

import numpy as np

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_core import Reconstruction
from tests.support.scans import cone_of, finished, make_spec

FEED_MM = 30
STEP_DEG = 2.0
# A rod, a ball that a wrong height would move, and a cone-like body whose outline changes with z.
BODY = Phantom(
    (
        Ellipsoid((6, -4, 0), (80, 70, 1e6), 0.02),
        Ellipsoid((35, 15, 3), (14, 14, 14), 0.01),
        Ellipsoid((-25, -20, 60), (30, 25, 90), 0.005),
    )
)


def helical_spec(algorithm, feed_mm=FEED_MM, detector=None, **more):
    detector = {"shape": "curved", "columns": 96, "rows": 12, "pixel_u_mm": 3.6, "pixel_v_mm": 3.4} | (detector or {})
    more = {"size": (48, 48, 11), "voxel": (4, 4, 2)} | more
    return make_spec(
        detector, distances=(500, 850), scan={"kind": "helical", "feed_mm": feed_mm}, algorithm=algorithm, **more
    )


def shots(spec, degrees, motion, sense=1, phantom=BODY):
    """(pixels, angle, position) for each of the degrees turned."""
    cone = cone_of(spec)
    for deg in degrees:
        angle = (33 + sense * deg) % 360
        yield phantom.project(replace(cone, source_z_mm=motion(deg)), angle), angle, motion(deg)


def turned(first_deg, last_deg):
    return np.arange(first_deg, last_deg, STEP_DEG)


def helix(spec, degrees, motion, sense=1, phantom=BODY, reported=lambda z_mm: z_mm):
    reconstruction = Reconstruction(spec)
    for pixels, angle, z_mm in shots(spec, degrees, motion, sense, phantom):
        reconstruction.add_view(pixels, angle, table_mm=reported(z_mm))
    return finished(reconstruction)
