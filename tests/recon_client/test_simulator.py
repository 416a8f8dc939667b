import numpy as np
import pytest

from recon_client.simulator.phantoms import PHANTOMS, Ellipsoid, Phantom
from recon_client.simulator.poses import Pose
from recon_client.simulator.presets import PRESETS
from recon_client.simulator.scanner import phantom_of, simulated
from recon_core.contract.geometry import ConeGeometry, VolumeGeometry
from recon_core.planning.planner import make_plan


@pytest.mark.parametrize("curved", [False, True])
def test_projections_equal_a_march_along_the_documented_rays(curved):
    cone = ConeGeometry(200, 350, 9, 5, 14, 9, 6, -4, curved, source_z_mm=7)
    angle, turn, center = np.radians(62), np.radians(25), np.array([12, -9, 3])
    e_w, e_u = np.array([np.cos(angle), np.sin(angle), 0]), np.array([-np.sin(angle), np.cos(angle), 0])
    axes = np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    expected = np.zeros((5, 9))
    for i, j in np.ndindex(5, 9):
        u, v = (j - 4) * 14 + 6, (i - 2) * 9 - 4
        ray = 350 * (np.sin(u / 350) * e_u - np.cos(u / 350) * e_w) if curved else u * e_u - 350 * e_w
        ray = ray + np.array([0, 0, v])
        points = 200 * e_w + (0, 0, 7) + np.arange(130, 270, 0.01)[:, None] * ray / np.linalg.norm(ray)
        expected[i, j] = 0.01 * 0.5 * np.sum(np.linalg.norm((points - center) @ axes.T / (40, 18, 11), axis=1) < 1)
    view = Phantom((Ellipsoid(tuple(center), (40, 18, 11), 0.5, 25),)).project(cone, 62)
    assert 0 < np.count_nonzero(expected) < expected.size
    np.testing.assert_allclose(view, expected, atol=0.011)


@pytest.mark.parametrize(("name", "per_mm"), [("shepp-logan", 0.0204), ("clock", 0.02), ("disks", 0.03)])
def test_each_phantoms_density_at_its_center(name, per_mm):
    assert PHANTOMS[name](100).density(VolumeGeometry((1, 1, 1), (1, 1, 1), (0, 0, 0))).item() == pytest.approx(per_mm)


def test_noise_is_poisson_and_repeatable():
    source = simulated(PRESETS["cone"], Phantom(()), photons=400)
    counts = next(source.play()).pixels
    assert (counts.mean(), counts.var()) == pytest.approx((400, 400), rel=0.02)
    np.testing.assert_array_equal(counts, next(source.play()).pixels)


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_can_be_served(name):
    source = simulated(PRESETS[name], phantom_of(PRESETS[name]))
    plan = make_plan(source.spec)
    view = next(item for item in source.play() if hasattr(item, "pixels"))
    assert view.pixels.shape == plan.spec.scanner.detector.frame_shape


def test_a_pose_follows_the_documented_frame():
    cone = ConeGeometry(200, 350, 9, 5, 14, 9, 6, -4, source_z_mm=7)
    phantom = Phantom((Ellipsoid((12, -9, 3), (40, 18, 11), 0.5, 25),))
    np.testing.assert_allclose(phantom.along(*Pose.of(cone, 62).rays(cone)), phantom.project(cone, 62), atol=1e-4)
    assert Pose.of(cone, 90, 10, 30).source_mm == pytest.approx((10, 200 * np.cos(np.pi / 6), 107))
