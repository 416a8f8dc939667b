import numpy as np
import pytest

from recon_client.simulator.phantoms import Ellipsoid, Phantom, shepp_logan
from recon_core import InputError, Reconstruction, ReconWarning
from tests.support.scans import TURN, make_spec, project, reconstruct, relative_difference


@pytest.mark.parametrize("shape", ["flat", "curved"])
@pytest.mark.parametrize("rows", [1, 12])
@pytest.mark.parametrize("sense", [1, -1])
def test_an_off_center_head_is_exact_in_the_source_plane(shape, rows, sense):
    spec = make_spec({"shape": shape, "rows": rows, "offset_u_mm": 3.3})
    result = reconstruct(spec, 47 + sense * TURN)
    assert result.error_hu(z_mm=0) < 1
    assert result.warnings == {}


@pytest.mark.parametrize("name", ["ram-lak", "shepp-logan", "cosine", "hamming", "hann"])
def test_every_filter_keeps_the_gray_values(name):
    assert reconstruct(make_spec(filter=name)).error_hu(z_mm=0, margin_mm=9) < 1.5


@pytest.mark.parametrize("shape", ["flat", "curved"])
def test_a_ball_lands_where_it_is_in_an_anisotropic_off_center_volume(shape):
    detector = {"shape": shape, "rows": 70, "offset_u_mm": -4, "offset_v_mm": 30}
    spec = make_spec(detector, size=(41, 30, 25), voxel=(1.0, 1.5, 2.0), center=(50, -30, 25))
    result = reconstruct(spec, phantom=Phantom((Ellipsoid((53, -27, 28), (10, 10, 10), 0.02),)))
    mass = np.where(result.volume > 0.002, result.volume, 0)
    z, y, x = np.ix_(*(result.grid.axis_mm(axis) for axis in range(3)))
    np.testing.assert_allclose([(mass * at).sum() / mass.sum() for at in (x, y, z)], (53, -27, 28), atol=0.1)
    assert mass.sum() * 3 == pytest.approx(0.02 * 4 / 3 * np.pi * 1000, rel=0.03)


@pytest.mark.parametrize("scale", [1e-3, 1e-5])
def test_micrometer_voxels_are_as_accurate(scale):
    pixel = {"pixel_u_mm": 2.2 * scale, "pixel_v_mm": 2.2 * scale}
    small = make_spec(pixel, voxel=3 * scale, distances=(750 * scale, 1200 * scale))
    views = project(make_spec(), TURN)
    assert relative_difference(reconstruct(small, views=views).volume * scale, reconstruct(make_spec()).volume) < 1e-4


def test_a_microscope_with_high_magnification():
    spec = make_spec(voxel=0.003, distances=(2.5, 4000))
    head = shepp_logan(0.1).moved(0.016, -0.01)
    assert reconstruct(spec, phantom=head).error_hu(head, z_mm=0, margin_mm=0.006) < 1


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("flip_u", "flip_v"), [(False, False), (True, False), (False, True), (True, True)])
def test_frames_are_transposed_first_and_then_flipped(transpose, flip_u, flip_v):
    angles, detector = TURN[::8], {"offset_v_mm": 2}
    views = project(make_spec(detector), angles, shepp_logan(100).moved(16, -10, 70))
    sent = [view[:: -1 if flip_v else 1, :: -1 if flip_u else 1] for view in views]
    spec = make_spec(detector | {"transpose": transpose, "flip_u": flip_u, "flip_v": flip_v})
    volume = reconstruct(spec, angles, [view.T if transpose else view for view in sent]).volume
    np.testing.assert_array_equal(volume, reconstruct(make_spec(detector), angles, views).volume)


def test_a_partial_volume_has_about_the_final_gray_values():
    spec, rod = make_spec(), Phantom((Ellipsoid((0, 0, 0), (80, 80, 900), 0.02),))
    reconstruction = Reconstruction(spec)
    assert not reconstruction.read().any()
    for n, view in enumerate(project(spec, TURN[:100], rod)):
        reconstruction.add_view(view, TURN[n])
        if n in (10, 99):
            assert reconstruction.read()[1, 30:46, 30:46].mean() == pytest.approx(0.02, rel=0.03)


def test_a_view_is_backprojected_once_the_next_gives_its_step():
    reconstruction = Reconstruction(make_spec())
    for angle, view in zip(TURN, project(make_spec(), TURN[:3]), strict=False):
        reconstruction.add_view(view, angle)
    assert reconstruction.read().any()


def test_the_caller_may_reuse_its_buffer():
    spec, angles = make_spec(), TURN[::8]
    reconstruction, buffer = Reconstruction(spec), np.empty((12, 200), "f4")
    for angle, view in zip(angles, project(spec, angles), strict=True):
        buffer[:] = view
        reconstruction.add_view(buffer, angle)
    np.testing.assert_array_equal(reconstruction.finish(), reconstruct(spec, angles).volume)
    with pytest.raises(InputError, match="finished"):
        reconstruction.add_view(buffer, 0)


def test_a_notebook_hears_of_warnings():
    reconstruction = Reconstruction(make_spec())
    for angle in np.radians(TURN):
        reconstruction.add_view(np.zeros((12, 200)), angle)
    with pytest.warns(ReconWarning, match="radians"):
        reconstruction.finish()
