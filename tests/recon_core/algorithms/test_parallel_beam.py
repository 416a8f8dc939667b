import numpy as np
import pytest

from recon_client.simulator.motion import steady
from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_core import InputError, Reconstruction
from recon_core.contract.patching import merged
from recon_core.numerics.compiler import HAS_PERMUTES
from recon_core.planning.planner import make_plan
from tests.support.placed import BODY, parallel, scanned, shading_hu, shots, with_scanner
from tests.support.scans import relative_difference
from tests.support.untidy import run

HALF, HALF_TURN = np.arange(0, 180, 1.0), {"arc_deg": 180}
GOLDEN = np.arange(300) * 111.246 % 180


@pytest.mark.parametrize(
    ("angles", "scan"),
    [
        (HALF, {"arc_deg": 179}),
        (40 - HALF, {"arc_deg": -180}),
        (np.arange(-90, 90.5), HALF_TURN),
        (np.arange(183.0), {"arc_deg": 182}),
        (np.arange(221.0), {"arc_deg": 220}),
        (np.arange(360.0), {}),
        (GOLDEN, HALF_TURN | {"order": "any"}),
    ],
    ids=["less a step", "falling", "closed", "overshooting", "220", "full", "golden"],
)
def test_any_arc_from_half_a_turn_on_is_right_and_says_nothing(angles, scan):
    result = scanned(parallel({"offset_u_mm": 1.4}, scan=scan), angles)
    assert (result.algorithm, result.warnings) == ("fdk", {})
    assert shading_hu(result) < 1.5


def test_a_half_turn_needs_no_second_pass_and_is_merged():
    spec = parallel(scan=HALF_TURN)
    fast, exact = (run(spec | {"backprojection": name}, shots(spec, HALF), False) for name in ("fast", "exact"))
    assert (fast.warnings, exact.warnings) == ({}, {})
    assert (1e-4 < relative_difference(fast.volume, exact.volume) < 0.1) == HAS_PERMUTES


@pytest.mark.parametrize(("announced", "angles"), [(360, HALF), (180, np.arange(360.0))])
def test_another_arc_than_announced_is_redone(announced, angles):
    result = scanned(parallel(scan={"arc_deg": announced}), angles)
    assert ("scan_off_plan" in result.warnings, result.is_invalid, shading_hu(result) < 1.5) == (True, False, True)


def test_a_half_turn_that_stops_early_is_invalid():
    result = scanned(parallel(scan=HALF_TURN), HALF[:140])
    assert ("arc_too_short" in result.warnings, result.is_invalid) == (True, True)


@pytest.mark.parametrize("placed", [{"detector": {"offset_u_mm": -28}}, {"axis_offset_mm": -28}])
def test_a_full_turn_with_the_axis_near_one_edge(placed):
    result = scanned(with_scanner(parallel({"columns": 76}), **placed), np.arange(360.0))
    assert (result.warnings, shading_hu(result) < 1.5) == ({}, True)


def test_nanometers_give_the_same_volume():
    spec = parallel(scan=HALF_TURN)
    frames = list(shots(spec, HALF))
    tiny = merged(
        parallel({"pixel_u_mm": 1.1e-6, "pixel_v_mm": 1.1e-6}, scan=HALF_TURN), {"volume": {"voxel_mm": 1.1e-6}}
    )
    assert relative_difference(run(tiny, frames).volume / 1e6, run(spec, frames).volume) < 1e-4


@pytest.mark.parametrize("angles", [HALF, np.arange(0, 180.1, 3), 300 - HALF, np.arange(0, 360, 2.0)])
def test_the_axis_is_found(angles):
    random, spec = np.random.default_rng(0), parallel({"offset_u_mm": 4.7}, scan={"arc_deg": angles[-1] - angles[0]})
    reconstruction = Reconstruction(with_scanner(spec, detector={"offset_u_mm": "auto"}), keep_views=True)
    for _, pixels, fields in shots(spec, angles):
        reconstruction.add_view(random.normal(pixels, 0.02), **fields)
    reconstruction.finish()
    assert reconstruction.spec.scanner.detector.offset_u_mm == pytest.approx(4.7, abs=0.11)


def test_a_wrong_axis_on_a_half_turn_is_named():
    spec = parallel(scan=HALF_TURN)
    result = run(spec, shots(with_scanner(spec, detector={"offset_u_mm": -3.3}), HALF))
    assert (result.is_invalid, "3.0 pixels" in result.warnings["axis_off_center"]) == (True, True)


@pytest.mark.parametrize("algorithm", ["auto", "pi_plane", "assrv"])
def test_a_helical_scan(algorithm):
    spec, table_mm = parallel(scan={"kind": "helical", "feed_mm": 12}, algorithm=algorithm), steady(12, 400)
    frames = []
    for angle in np.arange(0, 800, 1.0):
        ((_, pixels, fields),) = shots(spec, [angle], BODY.moved(0, 0, -table_mm(angle)))
        frames.append(("view", pixels, fields | {"table_mm": table_mm(angle)}))
    result = run(spec, frames)
    assert (result.warnings, shading_hu(result) < 2.5) == ({}, True)


@pytest.mark.parametrize(
    ("patch", "words"),
    [
        ({"scanner": {"source_axis_mm": 500}}, "has no source_axis_mm"),
        ({"scanner": {"beam": "cone"}}, "source_axis_mm is required"),
        ({"scanner": {"detector": {"shape": "curved"}}}, "flat detector"),
        ({"scan": {"arc_deg": 140}}, "needs half a turn"),
        ({"scan": HALF_TURN, "algorithm": "arc_rows"}, "'fdk' can"),
    ],
)
def test_refusals(patch, words):
    with pytest.raises(InputError, match=words):
        make_plan(merged(parallel(), patch))


def test_a_view_cannot_have_a_source():
    with pytest.raises(InputError, match="no source"):
        Reconstruction(parallel()).add_view(np.zeros((12, 128)), 0, source_axis_mm=500)


@pytest.mark.parametrize("zoom", [1, 4], ids=["parallel", "cone"])
def test_paganins_filter_undoes_a_propagated_edge(zoom):
    """A rod's wave goes through Fresnel's integral on a fine grid. A cone scales the distance and the picture."""
    per_mm, ratio, wavelength_mm, distance_mm, pixel_mm = 0.05, 300, 1.23984e-6 / 20, 30, 0.002
    x_mm = (np.arange(4096) - 2047.5) * pixel_mm / 16
    attenuation = per_mm * 2 * np.sqrt(np.maximum(0.15**2 - x_mm**2, 0))
    spread = np.exp(-1j * np.pi * wavelength_mm * distance_mm * np.fft.fftfreq(4096, pixel_mm / 16) ** 2)
    wave = np.fft.ifft(np.fft.fft(np.exp(-attenuation * (1 + 1j * ratio) / 2)) * spread)
    row = (np.abs(wave) ** 2).reshape(256, 16).mean(axis=1)
    detector = {"columns": 256, "rows": 1, "pixel_u_mm": pixel_mm * zoom, "pixel_v_mm": pixel_mm * zoom}
    beam = {"beam": "parallel"} if zoom == 1 else {"source_axis_mm": 40, "source_detector_mm": 160}
    spec = {"scanner": beam | {"detector": detector}, "signal": {"kind": "intensity", "air": 1}}
    phase = {"energy_kev": 20, "distance_mm": distance_mm * zoom, "delta_over_beta": ratio}
    frames = [("view", row, {"angle_deg": angle}) for angle in range(360)]
    plain, filtered = run(spec, frames), run(spec | {"corrections": {"phase": phase}}, frames)
    truth = Phantom((Ellipsoid((0, 0, 0), (0.15, 0.15, 9), per_mm),)).density(filtered.grid)
    beside_the_edge = np.abs(np.abs(filtered.grid.radii_mm - 0.15) - 0.015) < 0.01
    plain_error, error = (np.abs(each.volume - truth)[0, beside_the_edge].max() / per_mm for each in (plain, filtered))
    assert (np.abs(plain.volume).max() > 5 * per_mm, error < 0.08, error < plain_error / 3) == (True, True, True)
