"""Views that bring their own distances and offsets."""

import numpy as np
import pytest

from tests.support.scans import TURN, make_spec, reconstruct

WIDE = {"columns": 260, "rows": 16}
DISPLACED = {"columns": 150, "offset_u_mm": -125, "rows": 16}


def egg(angle):
    return {"source_axis_mm": 400 + 45 * np.cos(np.radians(angle)) + 15 * np.sin(np.radians(3 * angle))}


def wandering(offset_u_mm):
    def own(angle):
        wave = np.sin(np.radians(2 * angle))
        return {"source_detector_mm": 1200 + 40 * wave, "offset_u_mm": offset_u_mm + 3 * wave, "offset_v_mm": 4 * wave}

    return own


@pytest.mark.parametrize("shape", ["flat", "curved"])
@pytest.mark.parametrize("sense", [1, -1])
def test_an_orbit_with_no_symmetry_is_exact_in_its_plane(shape, sense):
    result = reconstruct(make_spec(WIDE | {"shape": shape}, distances=(400, 700)), sense * TURN, own=egg)
    assert result.error_hu(z_mm=0) < 1
    assert (list(result.warnings), result.is_invalid) == (["field_narrowed"], False)  # where the source is nearest


def test_a_displaced_detector_on_such_an_orbit_is_redone_with_fdk():
    result = reconstruct(make_spec(DISPLACED, distances=(400, 700)), own=egg)
    assert (result.algorithm, list(result.warnings)) == ("fdk", ["orbit_not_circular", "field_narrowed"])
    assert result.error_hu(z_mm=0) < 1.5


def test_an_arc_that_is_not_circular_gets_a_warning():
    spec = make_spec(WIDE, distances=(400, 700), scan={"arc_deg": 240})
    assert "orbit_not_circular" in reconstruct(spec, np.arange(241.0), own=egg).warnings


@pytest.mark.parametrize(
    ("algorithm", "detector", "arc_deg"),
    [
        ("fdk", WIDE, 360),
        ("fdk", WIDE, 210),
        ("arc_rows", WIDE, 210),
        ("fdk", DISPLACED, 360),
        ("displaced", DISPLACED, 360),
    ],
)
def test_the_detector_may_move_by_view(algorithm, detector, arc_deg):
    spec = make_spec(detector, algorithm=algorithm, scan={"arc_deg": arc_deg})
    result = reconstruct(spec, np.arange(arc_deg + 1.0), own=wandering(detector.get("offset_u_mm", 0)))
    assert result.error_hu(z_mm=0) < 1.5
    assert result.warnings == {}


def test_what_a_view_misses_leaves_the_field():
    result = reconstruct(make_spec(), own=lambda angle: {"offset_u_mm": 200} if angle % 90 < 8 else {})
    assert "field_narrowed" in result.warnings
    assert not result.volume[:, result.grid.radii_mm > 20].any()
