"""Shifted axes, leaning orbits and tilted beams."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_core import InputError, Reconstruction
from recon_core.contract.patching import merged
from recon_core.planning.planner import make_plan
from tests.support.placed import BODY, PANEL, TURN, parallel, scanned, shading_hu, shots, with_scanner
from tests.support.scans import make_spec, reconstruct, relative_difference
from tests.support.untidy import run

NEAR = make_spec(
    {"columns": 80, "rows": 20, "pixel_u_mm": 2, "pixel_v_mm": 2}, size=(48, 48, 1), voxel=2.5, distances=(150, 300)
)
ROD = Phantom((Ellipsoid((5, -4, 0), (36, 30, 1e6), 0.02, 20), Ellipsoid((15, 8, 0), (9, 9, 1e6), 0.01)))


def leaning(degrees):
    return lambda pose, _: pose.leaning(degrees)


@pytest.mark.parametrize(
    ("offset_mm", "detector", "arc_deg"),
    [(28, {}, 360), (-28, {"offset_u_mm": -4}, 360), (28, {"rows": 1}, 360), (3, {"columns": 150}, 250)],
)
def test_a_shifted_axis(offset_mm, detector, arc_deg):
    spec = with_scanner(NEAR | {"scan": {"arc_deg": arc_deg}}, axis_offset_mm=offset_mm, detector=detector)
    result = scanned(spec, np.arange(0, min(arc_deg + 1, 360), 1.0))
    assert (result.warnings, shading_hu(result) < 2) == ({}, True)


def test_a_shifted_axis_before_a_curved_detector():
    """Its rays are those of a scanner with a longer radius, a turned angle and a detector that slid along its arc."""
    spec = with_scanner(NEAR, axis_offset_mm=28, detector={"shape": "curved"})
    turn = np.arctan2(28, 150)
    same = with_scanner(spec, axis_offset_mm=0, source_axis_mm=np.hypot(150, 28), detector={"offset_u_mm": -300 * turn})
    frames = [BODY.project(make_plan(same).cone, angle - np.degrees(turn)) for angle in range(360)]
    assert shading_hu(reconstruct(spec, range(360), frames)) < 2


def test_a_shifted_axis_that_is_called_a_detector_offset_is_named():
    frames = shots(with_scanner(NEAR, axis_offset_mm=24), np.arange(360.0), ROD)
    result = run(with_scanner(NEAR, detector={"offset_u_mm": -48}), frames)
    assert (result.is_invalid, "axis_offset_mm of 24 " in result.warnings["axis_off_center"]) == (True, True)
    assert scanned(with_scanner(NEAR, detector={"offset_u_mm": -48}), np.arange(360.0), ROD).warnings == {}


@pytest.mark.parametrize("spec", [with_scanner(NEAR, axis_offset_mm=20), with_scanner(PANEL, tilt_deg=30)])
def test_the_detectors_own_offset_is_still_found(spec):
    reconstruction = Reconstruction(with_scanner(spec, detector={"offset_u_mm": "auto"}), keep_views=True)
    for _, pixels, fields in shots(with_scanner(spec, detector={"offset_u_mm": 5})):
        reconstruction.add_view(pixels, **fields)
    reconstruction.finish()
    assert reconstruction.spec.scanner.detector.offset_u_mm == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize(("lean_deg", "arc_deg"), [(1, 360), (-8.6, 360), (45, 360), (8.6, 210), (-2, -210)])
def test_a_leaning_orbit_is_about_as_right_as_a_level_one(lean_deg, arc_deg):
    spec, angles = PANEL | {"scan": {"arc_deg": arc_deg}}, np.sign(arc_deg) * TURN[: abs(arc_deg) // 2 + 1] + 25
    level, result = scanned(spec, angles), scanned(spec, angles, moved=leaning(lean_deg))
    assert not result.is_invalid
    assert shading_hu(result) < shading_hu(level) + 1.5


def test_a_leaning_orbit_with_a_displaced_detector_is_redone_by_fdk():
    result = scanned(with_scanner(PANEL, detector={"columns": 70, "offset_u_mm": 42}), moved=leaning(5))
    assert (result.algorithm, result.is_invalid, shading_hu(result) < 5) == ("fdk", False, True)


@pytest.mark.parametrize(
    "moved", [leaning(20), lambda pose, _: replace(pose, source_mm=np.add(pose.source_mm, (0, 0, 60)))]
)
def test_the_field_is_what_every_view_measured_and_a_loss_is_named(moved):
    spec = merged(PANEL, {"scanner": {"detector": {"rows": 60}}, "volume": {"size": {"z": 25}}})
    frames = list(shots(spec, phantom=ROD, moved=moved))
    result = run(spec, frames)
    z, y, x = np.meshgrid(*map(result.grid.axis_mm, range(3)), indexing="ij")
    points = np.array([fields["matrix"] for *_, fields in frames]) @ np.stack([x, y, z, np.ones_like(x)]).reshape(4, -1)
    inside_pixels = np.minimum(
        56 - np.abs(points[:, 0] / points[:, 2] - 55.5), 30 - np.abs(points[:, 1] / points[:, 2] - 29.5)
    )
    margins, is_kept = inside_pixels.min(axis=0), result.volume.ravel() != 0
    assert is_kept[(margins > 0.01) & (np.hypot(x, y).ravel() < 69)].all()
    assert (margins[is_kept].min() > -0.01, "field_narrowed" in result.warnings) == (True, True)


def _fdk_in_the_gantrys_frame(frames, spec, points_mm):
    """The plain formula, on the real detector, times the tilt's cosine."""
    scanner, tilt = spec["scanner"], np.radians(spec["scanner"]["tilt_deg"])
    radius, distance = scanner.get("source_axis_mm", 1e9), scanner.get("source_detector_mm", 1e9)
    (rows, columns), pixel = frames[0][1].shape, scanner["detector"]["pixel_u_mm"] * radius / distance
    u, v = (np.arange(columns) - (columns - 1) / 2) * pixel, (np.arange(rows)[:, None] - (rows - 1) / 2) * pixel
    taps = 2 / (np.pi**2 * pixel * (1 - 4 * np.subtract.outer(range(columns), range(columns)) ** 2))
    total, (x, y, z) = 0, points_mm
    for _, pixels, fields in frames:
        cos, sin = np.cos(np.radians(fields["angle_deg"])), np.sin(np.radians(fields["angle_deg"]))
        level = x * cos + y * sin
        zoom = radius / (radius - level * np.cos(tilt) - z * np.sin(tilt))
        at = [(z * np.cos(tilt) - level * np.sin(tilt)) * zoom - v[0, 0], (y * cos - x * sin) * zoom - u[0]]
        filtered = pixels * radius / np.sqrt(radius**2 + u**2 + v**2) @ taps
        total = total + zoom**2 * map_coordinates(filtered, np.array(at) / pixel, order=1)
    return total * np.pi / len(frames) * np.cos(tilt)


@pytest.mark.parametrize("tilt_deg", [4, -30, 60])
@pytest.mark.parametrize("spec", [PANEL, parallel({"rows": 128})], ids=["cone", "parallel"])
def test_laminography_is_fdk_in_the_gantrys_frame(spec, tilt_deg):
    volume = {"size": {"x": 40, "y": 40, "z": 20}, "voxel_mm": 1.1, "center_mm": {"x": 10}}
    # Row extension adds nothing to this object, and turns Hu's term off.
    spec = with_scanner(spec | {"volume": volume, "corrections": {"row_extension": True}}, tilt_deg=tilt_deg)
    frames = list(shots(spec))
    result = run(spec, frames)
    points = np.meshgrid(*map(result.grid.axis_mm, range(3)), indexing="ij")[::-1]
    inside = BODY.interior(result.grid, 5)
    errors = gaussian_filter((result.volume - _fdk_in_the_gantrys_frame(frames, spec, points)) * inside, 1.5)[inside]
    assert (result.warnings, 50_000 * np.sqrt(np.mean(errors**2)) < 0.8) == ({}, True)


def test_a_tilt_in_the_spec_equals_its_matrices():
    spec = with_scanner(PANEL, tilt_deg=20, axis_offset_mm=3, detector={"offset_v_mm": 9})
    plain, by_matrix = scanned(spec), scanned(spec, moved=lambda pose, _: pose)
    both = (plain.volume != 0) & (by_matrix.volume != 0)
    assert both.sum() > 0.99 * np.count_nonzero(plain.volume)
    assert np.sqrt(np.mean((plain.volume - by_matrix.volume)[both] ** 2)) < 2e-4


@pytest.mark.parametrize(
    ("patch", "words"),
    [
        ({"scan": {"kind": "helical", "feed_mm": 9}}, "tilted gantry"),
        ({"scan": {"arc_deg": 220}}, "needs a full turn"),
        ({"scanner": {"detector": {"offset_u_mm": 80}}}, "tilted by at most 10"),
        ({"scanner": {"detector": {"rows": 1}}}, "more than one row"),
        ({"scanner": {"tilt_deg": 75, "detector": {"rows": 200}}}, "over 80 degrees"),
        ({"scanner": {"tilt_deg": 0, "axis_offset_mm": 90}}, "axis_offset_mm: at 90"),
    ],
)
def test_refusals(patch, words):
    with pytest.raises(InputError, match=words):
        make_plan(merged(with_scanner(PANEL, tilt_deg=30), patch))


@pytest.mark.parametrize("shape", ["flat", "curved"])
def test_hus_term_cuts_the_sag_and_does_not_depend_on_the_slab(shape):
    spec = make_spec(
        {"rows": 30, "offset_v_mm": 99, "shape": shape}, size=(76, 76, 3), voxel=(3, 3, 1), center=(0, 0, 60)
    )
    without, result = reconstruct(spec | {"corrections": {"row_extension": True}}), reconstruct(spec)
    assert result.error_hu() < 0.5 * without.error_hu()
    assert (
        relative_difference(reconstruct(merged(spec, {"volume": {"size": {"z": 1}}})).volume, result.volume[1:2]) < 1e-5
    )


def test_truncated_rows_get_no_hu_term(monkeypatch):
    spec = make_spec({"columns": 60, "rows": 30, "offset_v_mm": 99}, size=(20, 20, 1), center=(0, 0, 60))
    result = reconstruct(spec)
    monkeypatch.setattr("recon_core.algorithms.circular.fdk.Fdk._takes_hu_term", lambda *_: False)
    assert relative_difference(result.volume, reconstruct(spec).volume) < 1e-4


def test_laminography_names_a_wrong_offset_and_serves_a_displaced_one():
    true = with_scanner(PANEL, tilt_deg=25, detector={"offset_u_mm": 22, "rows": 140})
    right = scanned(true)
    assert (right.algorithm, right.is_invalid, "axis_off_center" in right.warnings) == ("fdk", False, False)
    assert "axis_off_center" in run(with_scanner(true, detector={"offset_u_mm": 14}), shots(true)).warnings
