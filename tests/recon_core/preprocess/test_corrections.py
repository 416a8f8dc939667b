"""Each test shows an artifact, and then its removal."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_core import InputError, Reconstruction
from recon_core.planning.planner import make_plan
from tests.support.scans import HEAD, TURN, finished, make_spec, project, reconstruct

VIEWS = np.array(project(make_spec(), TURN))
RAW = {"kind": "intensity"}


def error_hu(corrections, frames, dark=None, flat=None, airs=None, **more):
    reconstruction = Reconstruction(make_spec(corrections=corrections, **more))
    if flat is not None:
        reconstruction.add_dark(dark)
        reconstruction.add_flat(flat)
    for n, frame in enumerate(frames):
        reconstruction.add_view(frame, TURN[n], **({} if airs is None else {"air": airs[n]}))
    return finished(reconstruction).error_hu(z_mm=0)


def test_bad_pixels_are_found_from_flats_and_darks():
    dark, gain = np.random.default_rng(0).normal(100, 1, (12, 200)), np.full((12, 200), 3e4)
    gain[5, 80], dark[6, 120] = 300, 900
    frames = dark + gain * np.exp(-VIEWS)
    frames[:, 5, 80], frames[:, 6, 120] = 390, frames[:, 6, 120] + 400
    assert error_hu({}, frames, dark, dark + gain, signal=RAW) > 20
    assert error_hu({"bad_pixels": True}, frames, dark, dark + gain, signal=RAW) < 1


def test_bad_pixels_are_listed_as_sent():
    frames = VIEWS[:, :, ::-1].transpose(0, 2, 1).copy()
    frames[:, 70], frames[:, 111, 5] = 1, 2
    turned = {"detector": {"transpose": True, "flip_u": True}}
    assert error_hu({}, frames, **turned) > 20
    assert error_hu({"bad_pixels": {"rows": [70], "pixels": [[111, 5]]}}, frames, **turned) < 1


def test_outliers_go_and_edges_stay():
    random = np.random.default_rng(1)
    frames = VIEWS - 1.5 * (random.random(VIEWS.shape) < 0.001)
    assert error_hu({}, frames) > 20
    assert error_hu({"outliers": True}, frames) < 3
    assert error_hu({"outliers": True}, VIEWS) == pytest.approx(error_hu({}, VIEWS), abs=0.05)


@pytest.mark.parametrize("flux", [{"air_region": {"rows": [0, 12], "columns": [0, 6]}}, True])
def test_flux_drift(flux):
    output = np.linspace(1, 0.6, 240)
    dark, frames = np.full((12, 200), 50.0), 50 + 1e4 * output[:, None, None] * np.exp(-VIEWS)
    assert error_hu({}, frames, dark, dark + 1e4, 50 + 1e4 * output, signal=RAW) > 10
    assert error_hu({"flux": flux}, frames, dark, dark + 1e4, 50 + 1e4 * output, signal=RAW) < 1


def test_beam_hardening():
    hardened = (np.sqrt(1 + 0.2 * VIEWS) - 1) / 0.1
    assert error_hu({}, hardened) > 100
    assert error_hu({"beam_hardening": {"coefficients": [0, 1, 0.05]}}, hardened) < 1


def test_rings():
    stripes = np.zeros(200)
    stripes[[71, 90, 104, 105, 123]] = 0.04, -0.045, 0.04, 0.04, -0.04
    assert error_hu({"rings": True}, VIEWS + stripes) < error_hu({}, VIEWS + stripes) / 2
    assert error_hu({"rings": True}, VIEWS) < 4


@pytest.mark.parametrize(
    "detector", [{"columns": 110}, {"columns": 72, "offset_u_mm": -42}], ids=["centered", "displaced"]
)
def test_row_extension(detector):
    body = Phantom((Ellipsoid((5, 0, 0), (100, 88, 900), 0.02),))

    def error(corrections):
        result = reconstruct(make_spec(detector, corrections=corrections), phantom=body)
        assert ("object_truncated" in result.warnings) == (not corrections)
        return result.error_hu(body, z_mm=0, where=result.grid.radii_mm < 72)

    assert error({"row_extension": {"length_mm": 80}}) < error({}) / 8


def test_binning_cuts_the_noise_and_keeps_the_geometry():
    detector = {"columns": 401, "rows": 25, "pixel_u_mm": 1.1, "pixel_v_mm": 1.1}
    clean = np.array(project(make_spec(detector), TURN))
    noisy = clean + np.random.default_rng(2).normal(0, 0.02, clean.shape)
    assert error_hu({"binning": True}, noisy, detector=detector) < error_hu({}, noisy, detector=detector) / 3
    assert error_hu({"binning": True}, clean, detector=detector) < 1
    cone = make_plan(make_spec(detector, corrections={"binning": True})).cone
    assert (cone.u_mm[0], cone.v_mm[0]) == pytest.approx((-199.5 * 1.1, -11.5 * 1.1))


BALLS = Phantom(
    (
        Ellipsoid((0, 0, 0), (90, 90, 900), 0.02),
        *(Ellipsoid((x, y, 0), (16, 16, 7), 0.02) for x, y in ((60, 0), (-20, 55), (-30, -45))),
    )
)
TALL = {"rows": 40}


def through(source, center, across, up):
    """A view of BALLS from any source onto any flat detector, and its matrix."""
    rows, columns = np.mgrid[:40, :200]
    corner = center - 2.2 * (99.5 * across + 19.5 * up)
    rays = corner + 2.2 * (columns[..., None] * across + rows[..., None] * up) - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    view = 0
    for part in BALLS.parts:
        start, along = (source - part.center_mm) / part.half_axes_mm, rays / part.half_axes_mm
        a, b = (along**2).sum(-1), along @ start
        view += 2 * part.per_mm * np.sqrt(np.maximum(b**2 - a * (start @ start - 1), 0)) / a
    inverse = np.linalg.inv(np.c_[2.2 * across, 2.2 * up, corner - source])
    return view, np.c_[inverse, -inverse @ source]


def frame_at(angle_deg):
    return Rotation.from_euler("z", angle_deg, degrees=True).as_matrix().T


def scored(reconstruction):
    return finished(reconstruction).error_hu(BALLS, margin_mm=3)


@pytest.mark.parametrize("per_view", [False, True])
def test_roll(per_view):
    told, untold = Reconstruction(make_spec(TALL | {"roll_deg": 0 if per_view else 4})), Reconstruction(make_spec(TALL))
    cos, sin = np.cos(np.radians(4)), np.sin(np.radians(4))
    for angle in TURN:
        e_w, e_u, e_v = frame_at(angle)
        view, _ = through(750 * e_w, -450 * e_w, cos * e_u + sin * e_v, cos * e_v - sin * e_u)
        told.add_view(view, angle, **({"roll_deg": 4} if per_view else {}))
        untold.add_view(view, angle)
    assert (
        scored(told)
        < 1.3 * reconstruct(make_spec(TALL), phantom=BALLS).error_hu(BALLS, margin_mm=3)
        < scored(untold) / 2
    )


@pytest.mark.parametrize("arc_deg", [360, 210])
def test_a_wobbling_c_arm_with_its_matrices_is_within_twice_the_error_of_a_steady_one(arc_deg):
    random, angles, spec = (
        np.random.default_rng(4),
        np.arange(arc_deg + 1.0),
        make_spec(TALL, scan={"arc_deg": arc_deg}),
    )
    told, untold = Reconstruction(spec, keep_views=True), Reconstruction(spec)
    rates, phases = random.uniform(3, 12, 9), random.uniform(0, 7, 9)
    for angle in angles:
        sway = np.sin(rates * np.radians(angle) + phases)
        e_w, e_u, e_v = Rotation.from_rotvec(0.5 * sway[:3], degrees=True).apply(frame_at(angle))
        view, matrix = through(750 * frame_at(angle)[0] + sway[3:6], -450 * e_w + sway[6:], e_u, e_v)
        told.add_view(view, matrix=matrix * random.choice([-3e4, 0.01]))
        untold.add_view(view, angle)
    assert scored(told) < 2 * reconstruct(spec, angles, phantom=BALLS).error_hu(BALLS, margin_mm=3) < scored(untold)


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"matrix": np.ones((3, 4))}, "singular"),
        ({"matrix": np.eye(3, 4)}, "z axis"),
        ({"matrix": np.eye(4)}, "matrix"),
        ({"matrix": np.eye(3, 4) + 1, "roll_deg": 1}, "roll_deg cannot go with it"),
    ],
)
def test_a_bad_matrix_is_refused(fields, said):
    with pytest.raises(InputError, match=said):
        Reconstruction(make_spec()).add_view(HEAD.project(make_plan(make_spec()).cone, 0), **fields)


@pytest.mark.parametrize(
    ("corrections", "said"),
    [
        ({"ring": True}, "did you mean 'rings'"),
        ({"bad_pixels": {"rows": [12]}}, "outside the 12 x 200"),
        ({"beam_hardening": {"coefficients": [1]}}, "coefficients"),
    ],
)
def test_a_bad_correction_is_refused(corrections, said):
    with pytest.raises(InputError, match=said):
        make_plan(make_spec(corrections=corrections))
