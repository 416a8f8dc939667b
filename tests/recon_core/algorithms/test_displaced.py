import pytest

from recon_client.simulator.phantoms import Ellipsoid, Phantom, shepp_logan
from recon_core import Reconstruction
from tests.support.scans import TURN, make_spec, project, reconstruct, relative_difference

HEAD = shepp_logan(100).moved(30, -20)


def displaced(side=1, rows=12, shape="flat", **more):
    detector = {"columns": 130, "offset_u_mm": 117 * side, "rows": rows, "shape": shape}
    return make_spec(detector, **{"size": (90, 90, 3)} | more)


@pytest.mark.parametrize(("algorithm", "limit_hu"), [("displaced", 1), ("fdk", 1), ("displaced_flip", 10)])
@pytest.mark.parametrize(("shape", "rows"), [("flat", 12), ("flat", 1), ("curved", 12), ("curved", 1)])
@pytest.mark.parametrize(("side", "sense"), [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_an_off_center_head(algorithm, limit_hu, shape, rows, side, sense):
    result = reconstruct(displaced(side, rows, shape, algorithm=algorithm), 111 + sense * TURN, phantom=HEAD)
    assert result.error_hu(HEAD, z_mm=0) < limit_hu
    assert result.warnings == {}


@pytest.mark.parametrize("shape", ["flat", "curved"])
def test_far_from_the_source_plane_it_beats_wangs_weights(shape):
    def error_hu(algorithm):
        spec = displaced(rows=50, shape=shape, algorithm=algorithm, center=(0, 0, -60))
        spec["scanner"]["detector"]["offset_v_mm"] = -100
        return reconstruct(spec, phantom=HEAD).error_hu(HEAD)

    assert error_hu("displaced") < 0.6 * error_hu("fdk")


@pytest.mark.parametrize("overlap_pixels", [10, 30, 70, 108])
@pytest.mark.parametrize("voxel_mm", [0.4, 3])
def test_any_overlap_and_voxel_size(overlap_pixels, voxel_mm):
    detector = {"columns": 110 + overlap_pixels, "offset_u_mm": 1.1 * (110 - overlap_pixels)}
    result = reconstruct(make_spec(detector, voxel=voxel_mm, center=(5, 0, 0), algorithm="displaced"), phantom=HEAD)
    assert result.error_hu(HEAD, z_mm=0) < 1.5


def test_the_coarse_term_reaches_the_rim_of_the_field():
    rod = Phantom((Ellipsoid((0, 0, 0), (154, 154, 1e5), 0.02),))
    result = reconstruct(displaced(rows=40, size=(330, 3, 21), voxel=(1, 1, 3)), phantom=rod)
    in_field = result.volume != 0
    assert 0.5 < in_field.mean() < 0.9
    assert result.error_hu(rod, where=in_field, margin_mm=8) < 3


def test_a_preview_is_not_shaded():
    rod, spec = Phantom((Ellipsoid((0, 0, 0), (120, 120, 1e5), 0.02),)), displaced()
    reconstruction = Reconstruction(spec)
    for angle, view in zip(TURN[:236], project(spec, TURN, rod), strict=False):
        reconstruction.add_view(view, angle)
    assert reconstruction.read()[1, 30:60, 30:60].mean() == pytest.approx(0.02, rel=0.01)


def test_the_result_depends_on_neither_start_nor_direction():
    forward, backward = (reconstruct(displaced(), angles).volume for angles in (TURN, 99 - TURN))
    assert relative_difference(forward, backward) < 1e-4
