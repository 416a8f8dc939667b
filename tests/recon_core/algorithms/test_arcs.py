import numpy as np
import pytest

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from tests.support.scans import TURN, make_spec, reconstruct, relative_difference


def arc_spec(arc_deg, detector=None, **more):
    return make_spec(detector, scan={"arc_deg": arc_deg}, **more)


@pytest.mark.parametrize("algorithm", ["fdk", "arc", "arc_rows"])
@pytest.mark.parametrize(("shape", "rows"), [("flat", 12), ("flat", 1), ("curved", 12), ("curved", 1)])
@pytest.mark.parametrize("arc_deg", [204, -204, 310])
def test_a_short_scan_of_an_off_center_head(algorithm, shape, rows, arc_deg):
    spec = arc_spec(arc_deg, {"shape": shape, "rows": rows, "offset_u_mm": 7}, algorithm=algorithm)
    result = reconstruct(spec, np.linspace(290, 290 + arc_deg, abs(arc_deg) + 1) % 360)
    assert result.error_hu(z_mm=0) < 1
    assert result.warnings == {}


@pytest.mark.parametrize("algorithm", ["arc", "arc_rows"])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_super_short_scan_is_exact_inside_its_chord_and_says_so(algorithm, sense):
    result = reconstruct(arc_spec(176 * sense, algorithm=algorithm), sense * np.linspace(-88, 88, 265))
    assert result.error_hu(z_mm=0, where=result.grid.axis_mm(2) > 36) < 1
    assert "26.2 mm" in result.warnings["outside_chord"]


@pytest.mark.parametrize("shape", ["flat", "curved"])
@pytest.mark.parametrize("sense", [1, -1])
def test_chens_formula_gives_the_share_of_planes_that_meet_the_arc(shape, sense):
    """Inside a ball every plane contributes equally, so an exact method returns its density times that share."""
    detector = {"shape": shape, "columns": 110, "rows": 110, "pixel_u_mm": 3, "pixel_v_mm": 3}
    spec = arc_spec(
        230 * sense, detector, algorithm="arc", distances=(250, 400), size=(2, 2, 1), voxel=50, center=(0, 0, 45)
    )
    angles = 20 + sense * np.arange(231.0)
    volume = reconstruct(spec, angles, phantom=Phantom((Ellipsoid((4, -3, 10), (75,) * 3, 0.02),))).volume
    normals = np.random.default_rng(0).normal(size=(200_000, 3))
    sources = normals[:, :2] @ (250 * np.stack([np.cos(np.radians(angles[::5])), np.sin(np.radians(angles[::5]))]))
    for j, i in np.ndindex(2, 2):
        level = normals @ (50 * i - 25, 50 * j - 25, 45)
        share = np.mean((sources.min(1) <= level) & (level <= sources.max(1)))
        assert share < 0.985
        assert volume[0, j, i] / 0.02 == pytest.approx(share, abs=0.003)


@pytest.mark.parametrize("algorithm", ["fdk", "arc", "arc_rows"])
def test_an_arc_run_backward_gives_the_same_volume_whatever_sign_was_announced(algorithm):
    angles, spec = np.arange(40.0, 245), arc_spec(204, algorithm=algorithm)
    assert relative_difference(reconstruct(spec, angles).volume, reconstruct(spec, angles[::-1]).volume) < 1e-4


def test_a_c_arm_that_speeds_up_and_slows_down():
    result = reconstruct(arc_spec(204), 102 - 102 * np.cos(np.linspace(0, np.pi, 300)))
    assert result.error_hu(z_mm=0) < 1
    assert result.warnings == {}


@pytest.mark.parametrize("algorithm", ["displaced", "displaced_flip", "arc", "arc_rows"])
def test_every_algorithm_honors_the_filter_as_fdk_does(algorithm):
    wire = Phantom((Ellipsoid((0, 0, 0), (1.2, 1.2, 99), 1),))
    angles = np.arange(205.0) if "arc" in algorithm else TURN

    def softening(algorithm):
        specs = (arc_spec(angles[-1], size=(1, 1, 1), algorithm=algorithm, filter=name) for name in ("hann", "ram-lak"))
        return np.divide(*(reconstruct(spec, angles, phantom=wire).volume.item() for spec in specs))

    assert softening(algorithm) == pytest.approx(softening("fdk"), abs=0.02)
    assert softening("fdk") < 0.7
