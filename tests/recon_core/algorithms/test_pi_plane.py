"""`pi_plane` against a slow reference that builds each voxel's PI-line and tilted plane."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.optimize import brentq

from recon_client.simulator.motion import steady, surging
from recon_client.simulator.phantoms import disks
from recon_core.projectors.direct.wedge import DirectWedge
from tests.support.helical import helical_spec, helix, turned
from tests.support.scans import cone_of, relative_difference

DETECTOR = {"columns": 160, "rows": 32, "pixel_u_mm": 2.0, "pixel_v_mm": 3.4}
SPEC = helical_spec("pi_plane", 80, DETECTOR, size=(3, 3, 3), voxel=(31, 27, 5), center=(4, -3, 2))
CONE, R, D = cone_of(SPEC), 500, 850
DEGREES = np.arange(-330, 330, 1.0)


class SoftDisks:
    """Blurred on the detector, since the reference samples other angles and would alias otherwise."""

    def project(self, cone, angle_deg):
        return gaussian_filter(disks(85).moved(0, 0, 1).project(cone, angle_deg), (0.8, 2), mode="nearest")


PHANTOM = SoftDisks()


def reference(point, views, motion):
    x, y, z = point

    def source(angle):
        return np.array([R * np.cos(angle), R * np.sin(angle), motion(np.degrees(angle) - 33)])

    def ray(eta):
        side = y * np.cos(eta) - x * np.sin(eta)
        half_chord = np.sqrt(R**2 - side**2)
        return side, np.arcsin(side / R), half_chord, half_chord - x * np.cos(eta) - y * np.sin(eta)

    def chord_height(eta):
        _, fan, half_chord, depth = ray(eta)
        near, far = source(eta + fan)[2], source(eta + np.pi - fan)[2]
        return near + (far - near) * depth / (2 * half_chord)

    first = brentq(lambda eta: chord_height(eta) - z, -4, 2)
    ends = source(first + ray(first)[1]), source(first + np.pi - ray(first)[1])
    normal = np.cross(ends[1] - ends[0], source(first + np.pi / 2) - ends[0])
    spacing = CONE.pixel_u_mm * R / D
    offsets, total = (np.arange(156) - 77.5) * spacing, 0
    lags = np.subtract.outer(np.arange(156), np.arange(156))
    kernel = 2 / (np.pi**2 * spacing * (1 - 4 * lags**2))
    for eta in first + (np.arange(360) + 0.5) * np.pi / 360:
        side, fan, _, depth = ray(eta)
        own = source(eta + fan)
        v_mm, fans = D * (z - own[2]) / depth, np.arcsin(offsets / R)
        at = np.degrees(eta + fans) - 33 - DEGREES[0], np.full(156, v_mm / 3.4 + 15.5), D * fans / 2 + 79.5
        filtered = kernel @ map_coordinates(views, at, order=1, mode="nearest")
        tilt = (own - ends[0]) @ normal / np.linalg.norm(normal) / np.linalg.norm(own - point)
        total += np.sqrt(1 - tilt**2) * np.interp(side, offsets, filtered) * np.pi / 360
    return total


@pytest.mark.parametrize("motion", [steady(64, 0), surging(51, 28, 0)], ids=["steady", "surging"])
def test_it_agrees_with_the_reference(motion):
    views = np.array([PHANTOM.project(replace(CONE, source_z_mm=motion(deg)), 33 + deg) for deg in DEGREES], float)
    result = helix(SPEC, DEGREES, motion, phantom=PHANTOM)
    at = [(k, j, i) for k in (0, 1, 2) for j, i in ((0, 0), (1, 1), (2, 0))]
    expected = [
        reference(np.array([result.grid.axis_mm(2 - n)[index[2 - n]] for n in range(3)]), views, motion) for index in at
    ]
    assert np.ptp(expected) > 0.003
    other = helix(SPEC | {"algorithm": "wfbp"}, DEGREES, motion, phantom=PHANTOM)
    ours_hu, other_hu = (
        50_000 * np.abs(each.volume[tuple(np.transpose(at))] - expected).max() for each in (result, other)
    )
    assert ours_hu < 3 < other_hu / 2


@pytest.mark.parametrize("algorithm", ["pi_plane", "wfbp"])
@pytest.mark.parametrize("slice_mm", [1, 5, 11])
def test_the_permute_paths_equal_the_portable_one(algorithm, slice_mm, monkeypatch):
    spec = helical_spec(algorithm, size=(20, 20, 3), voxel=(8, 8, slice_mm))
    fast = helix(spec, turned(-400, 400), steady(30, 0)).volume
    monkeypatch.setattr(DirectWedge, "permutes", False)
    assert relative_difference(helix(spec, turned(-400, 400), steady(30, 0)).volume, fast) < 1e-5
