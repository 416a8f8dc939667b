"""Refinement, against exact phantoms and the analytic volume of the same views."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

from recon_client.simulator.phantoms import Ellipsoid, Phantom, board
from recon_core.contract.errors import InputError
from recon_core.contract.patching import merged
from recon_core.planning.planner import make_plan
from tests.support.placed import BODY, parallel, shots, with_scanner
from tests.support.scans import make_spec
from tests.support.untidy import run

DETECTOR = {"columns": 112, "rows": 24, "pixel_u_mm": 2, "pixel_v_mm": 2}
CONE = make_spec(DETECTOR, size=(84, 80, 5), voxel=1.5)
SPARSE, DENSE = np.arange(0, 360, 12.0), np.arange(0, 360, 2.0)
ROD = Phantom((Ellipsoid((5, -4, 0), (50, 42, 1e5), 0.02, 20), Ellipsoid((22, 12, 0), (12, 12, 1e5), 0.01)))


def with_detector(**keys):
    return with_scanner(CONE, detector=keys)


def both(spec, angles, phantom=BODY, photons=1e5, **options):
    random, spec = np.random.default_rng(0), spec | {"signal": {"kind": "intensity", "air": photons}}
    counted = [
        (kind, random.poisson(photons * np.exp(-pixels)).astype("f4"), fields)
        for kind, pixels, fields in shots(spec, angles, phantom, **options)
    ]
    return run(spec, counted), run(spec | {"refine": True}, counted)


@pytest.mark.parametrize(
    ("spec", "angles", "options"),
    [
        pytest.param(CONE, SPARSE, {}, id="sparse"),
        pytest.param(CONE, DENSE, {"photons": 2000}, id="noisy"),
        pytest.param(CONE | {"scan": {"arc_deg": -200}}, -np.arange(0, 201, 8.0), {}, id="short"),
        pytest.param(with_detector(columns=70, offset_u_mm=42), DENSE[::3], {}, id="displaced"),
        pytest.param(with_detector(shape="curved"), SPARSE, {}, id="curved"),
        pytest.param(with_detector(roll_deg=0, rows=1), SPARSE, {"phantom": ROD}, id="fan"),
        pytest.param(with_scanner(CONE, axis_offset_mm=4), SPARSE, {}, id="shifted axis"),
        pytest.param(with_scanner(CONE, source_axis_mm=170, source_detector_mm=240), SPARSE, {}, id="wide fan"),
        pytest.param(with_detector(rows=40), SPARSE, {"moved": lambda pose, _: pose.leaning(5)}, id="leaning"),
        pytest.param(parallel(scan={"arc_deg": 180}), SPARSE / 2, {}, id="parallel"),
        pytest.param(CONE | {"scan": {"order": "any"}}, np.arange(34) * 137.508 % 360, {}, id="golden angle"),
    ],
)
def test_it_more_than_halves_the_error(spec, angles, options):
    plain, refined = both(spec, angles, **options)
    errors = [each.error_hu(options.get("phantom", BODY), 0, margin_mm=4) for each in (plain, refined)]
    assert errors[1] < min(0.4 * errors[0], 15)
    assert refined.warnings.keys() == plain.warnings.keys()
    assert not refined.volume[plain.volume == 0].any()


def test_it_does_a_good_scan_no_harm():
    faint = Phantom((*BODY.parts, Ellipsoid((-10, 14, 0), (4, 4, 4), 0.0002)))
    plain, refined = both(
        make_spec(DETECTOR | {"columns": 224, "pixel_u_mm": 1}, size=(84, 80, 5), voxel=1.5), DENSE, faint, 1e8
    )
    shifts = np.stack(np.meshgrid(*[[-0.5, 0, 0.5]] * 3), -1).reshape(-1, 3)
    truth = np.mean([faint.density(plain.grid, shift) for shift in shifts], axis=0)
    assert np.linalg.norm(refined.volume - truth) < np.linalg.norm(plain.volume - truth)
    is_bead = (faint.density(plain.grid) > BODY.density(plain.grid)) & faint.interior(plain.grid, 1.5)
    assert refined.volume[is_bead].mean() - 0.02 == pytest.approx(0.0002, rel=0.3)


@pytest.mark.parametrize(
    "volume",
    [{}, {"size": {"x": 30, "y": 24}, "center_mm": {"x": 14}}, {"center_mm": {"z": 9}}, {"size": {"z": 24}}],
    ids=["along z", "sideways", "off the plane", "taller than the field"],
)
def test_an_object_past_the_volume_leaves_no_rim(volume):
    plain, refined = both(merged(CONE, {"volume": volume}), DENSE[::2], ROD, 1e7)
    inside = ROD.interior(refined.grid, 4) & (plain.volume != 0)
    errors_hu = (
        50_000 * np.abs(uniform_filter((refined.volume - ROD.density(refined.grid)) * inside, (1, 3, 3)))[inside]
    )
    assert (errors_hu.mean() < 3, errors_hu.max() < 12) == (True, True), (errors_hu.mean(), errors_hu.max())


def test_an_object_past_the_detector_leaves_no_rim():
    plain, refined = both(with_detector(columns=64), DENSE[::2], ROD, 1e7)
    inside = ROD.interior(refined.grid, 4) & (plain.volume != 0)
    rims = [np.max((each.volume - ROD.density(each.grid))[inside]) for each in (plain, refined)]
    assert rims[1] < 0.15 * rims[0]


def test_in_laminography_the_other_layers_balls_fade():
    spec = make_spec({"columns": 96, "rows": 72, "pixel_u_mm": 2, "pixel_v_mm": 2}, size=(64, 64, 20), voxel=1.5)
    results = both(with_scanner(spec, tilt_deg=30), DENSE[::3], board(44))
    own, other = ([np.ptp(each.volume[10, 31:33, x]) for each in results] for x in (slice(28, 36), slice(37, 42)))
    assert (own[1] > 0.7 * own[0], other[1] < 0.5 * other[0]) == (True, True), (own, other)


def test_what_attenuates_less_than_the_flats_stays_negative():
    bubbles = Phantom((Ellipsoid((20, 5, 0), (15, 15, 1e5), -0.01), Ellipsoid((-20, 0, 0), (15, 15, 1e5), 0.01)))
    assert both(CONE, SPARSE, bubbles)[1].volume[2, 40:46, 52:58] == pytest.approx(-0.01, rel=0.05)


def test_strength_sets_the_smoothing_and_nothing_stays_nothing():
    frames = [
        (kind, pixels + np.random.default_rng(n).normal(0, 0.05, pixels.shape), fields)
        for n, (kind, pixels, fields) in enumerate(shots(CONE, DENSE[::2]))
    ]
    noises = [
        run(CONE | {"refine": {"iterations": 4, "strength": each}}, frames).volume[2, 25:35, 45:60].std()
        for each in (0, 0.4, 1)
    ]
    assert noises[0] > 1.5 * noises[1] > 3 * noises[2]
    blank = [(kind, 0 * pixels, fields) for kind, pixels, fields in frames]
    assert not run(CONE | {"refine": True, "corrections": {"metal": True, "beam_hardening": True}}, blank).volume.any()


@pytest.mark.parametrize(
    "wanted", [{"refine": True}, {"corrections": {"metal": True}}, {"corrections": {"beam_hardening": True}}]
)
@pytest.mark.parametrize("scan", [{"kind": "helical", "feed_mm": 20}, {"kind": "continuous"}])
def test_other_scans_are_refused_with_the_reason(wanted, scan):
    with pytest.raises(InputError, match=r"(refine|metal|beam_hardening): .*circular scan"):
        make_plan(CONE | wanted | {"scan": scan})


def test_a_coarse_slices_shape_is_not_taken_for_noise():
    refined = both(make_spec(DETECTOR, size=(16, 16, 1), voxel=8), DENSE, ROD, 1e8)[1]
    assert refined.volume[0, 5:8, 6:9].mean() == pytest.approx(0.02, rel=0.01)
