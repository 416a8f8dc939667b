"""Faults that must not spread or pass, and odd but sound scans that must not be called invalid."""

import numpy as np
import pytest

from recon_client.simulator.motion import steady
from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_core.contract.patching import merged
from tests.support.helical import helical_spec, shots, turned
from tests.support.scans import make_spec, relative_difference
from tests.support.untidy import FAN, RAW, ROW, STEPS, error, run, seen, tidy_error, views


def noisy(frames, sigma=0.005):
    return frames + np.random.default_rng(0).normal(0, sigma, np.shape(frames))


def counts(line_integrals, air=2e4, dark=0):
    return (np.random.default_rng(1).poisson(air * np.exp(-line_integrals)) + dark).astype("u2")


def lit_by(air):
    return FAN | {"signal": {"kind": "intensity", "air": air}}


@pytest.mark.parametrize("where", [np.s_[30, 0, 20], np.s_[30]], ids=["pixel", "frame"])
def test_one_flash_does_not_make_the_later_views_look_dark(where):
    frames = counts(seen(STEPS), 2000)
    clean = run(lit_by(2000), views(frames, STEPS))
    frames[where] = 60000
    result = run(lit_by(2000), views(frames, STEPS))
    assert (result.is_invalid, relative_difference(result.volume, clean.volume) < 0.1) == (False, True)


def test_frozen_frames_are_left_out_also_with_two_exposures_at_each_angle():
    angles = np.repeat(STEPS, 2)
    frames = noisy(seen(angles))
    frames[600:] = frames[599]
    assert error(run(FAN, views(frames, angles))) < 3 * error(run(FAN, views(noisy(seen(STEPS)), STEPS)))


@pytest.mark.parametrize(("fault", "reason"), [(0, "no beam"), (1, "the same pixels")], ids=["blank", "frozen"])
def test_a_helix_names_blank_and_frozen_frames(fault, reason):
    spec = helical_spec("auto")
    frames, angles, table = zip(*shots(spec, turned(-360, 360), steady(30, 0)), strict=True)
    frames = noisy(np.array(frames))
    frames[171:190] = fault * frames[170]
    places = ({"angle_deg": angle, "table_mm": z_mm} for angle, z_mm in zip(angles, table, strict=True))
    result = run(spec, [("view", pixels, place) for pixels, place in zip(frames, places, strict=True)])
    assert f"171 to 189, with {reason}" in result.warnings["views_left_out"]


def test_a_displaced_detector_on_the_wrong_side_is_named():
    frames = views(noisy(seen(STEPS, make_spec(ROW | {"offset_u_mm": 150}))), STEPS)
    result = run(merged(FAN, {"scanner": {"detector": {"offset_u_mm": -150}}}), frames)
    assert result.is_invalid
    assert float(result.warnings["axis_off_center"].split()[-1][:-1]) == pytest.approx(150, abs=0.2)


@pytest.mark.parametrize("scale", [0.95, 1.02])
def test_angles_of_the_wrong_scale_are_named(scale):
    result = run(FAN, views(noisy(seen(STEPS)), STEPS * scale))
    assert result.is_invalid
    assert float(result.warnings["views_inconsistent"].split("turned ")[1][:5]) == pytest.approx(1 / scale, abs=0.002)


def test_views_that_restate_a_distance_are_checked_too():
    frames = [(*view[:2], view[2] | {"source_axis_mm": 750.1}) for view in views(seen(STEPS), -STEPS)]
    assert "rotation_reversed" in run(FAN, frames).warnings


def test_an_even_object_wider_than_the_field_is_not_taken_for_air():
    wide = Phantom((Ellipsoid((0, 0, 0), (400, 400, 1e6), 0.002), Ellipsoid((20, 0, 0), (30, 30, 1e6), 0.01)))
    assert list(run(lit_by(2e4), views(counts(seen(STEPS, phantom=wide)), STEPS)).warnings) == ["object_truncated"]


def test_few_photons_and_exact_counts_at_the_top_of_their_type_raise_no_alarm():
    assert "air_level_wrong" not in run(lit_by(50), views(counts(0.3 * seen(STEPS), 50), STEPS)).warnings
    assert not run(lit_by(65535), views(np.round(65535 * np.exp(-seen(STEPS))).astype("u2"), STEPS)).warnings


@pytest.mark.parametrize(("kind", "beam"), [("dark", 2e4), ("dark", 2e3), ("flat", 0)])
def test_a_bad_closing_set_is_left_out(kind, beam):
    air = np.zeros((1, 200))
    frames = [("dark", counts(air, 0, 3000)), ("flat", np.full(air.shape, 23000, "u2"))]
    frames += views((3000 + 2e4 * np.exp(-seen(STEPS))).round().astype("u2"), STEPS)
    result = run(RAW, [*frames, (kind, counts(air, beam, 3000))])
    assert (list(result.warnings), error(result) < 1.5 * tidy_error()) == (["calibration_left_out"], True)
    assert not run(RAW, [*frames, frames[1]], keep_views=False).is_invalid
