"""Scans whose source and detector are placed freely."""

import numpy as np
from scipy.ndimage import gaussian_filter

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_client.simulator.poses import Pose
from recon_core import SessionSpec
from recon_core.contract.geometry import ConeGeometry
from recon_core.contract.patching import merged
from tests.support.scans import make_spec
from tests.support.untidy import run

BODY = Phantom(
    (
        Ellipsoid((5, -4, 2), (50, 42, 46), 0.02, 20),
        Ellipsoid((22, 12, 0), (12, 12, 12), 0.01),
        Ellipsoid((-20, -15, 9), (8, 8, 8), 0.02),
    )
)
PANEL = make_spec(
    {"columns": 112, "rows": 100, "pixel_u_mm": 2, "pixel_v_mm": 2}, size=(48, 48, 9), voxel=(2.5, 2.5, 5)
)
TURN = np.arange(0, 360, 2.0)


def with_scanner(spec, **keys):
    return merged(spec, {"scanner": keys})


def parallel(detector=None, **top):
    detector = {"columns": 128, "rows": 12, "pixel_u_mm": 1.1, "pixel_v_mm": 1.1} | (detector or {})
    return make_spec(size=(110, 110, 5), voxel=1.1, **top) | {"scanner": {"beam": "parallel", "detector": detector}}


def shots(spec, angles=TURN, phantom=BODY, moved=None):
    """With `moved`, which takes a pose and the view's index, they have matrices."""
    scanner = SessionSpec.model_validate(spec).scanner
    cone = ConeGeometry.of(scanner)
    for n, angle in enumerate(angles):
        pose = Pose.of(cone, angle, scanner.axis_offset_mm, scanner.tilt_deg)
        pose = moved(pose, n) if moved else pose
        fields = {"matrix": pose.matrix(cone)} if moved else {"angle_deg": float(angle % 360)}
        yield "view", phantom.along(*pose.rays(cone)), fields


def scanned(spec, *arguments, **options):
    return run(spec, shots(spec, *arguments, **options))


def shading_hu(result, phantom=BODY):
    """The error away from edges, without the fine streaks that sampling a sharp edge leaves."""
    inside = phantom.interior(result.grid, 6)
    errors, counts = (
        gaussian_filter(each, (0, 2, 2))
        for each in ((result.volume - phantom.density(result.grid)) * inside, 1.0 * inside)
    )
    return 50_000 * np.sqrt(np.mean((errors[inside] / counts[inside]) ** 2))
