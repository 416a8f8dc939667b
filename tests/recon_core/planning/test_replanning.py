"""What `auto` picks, and scans that do not keep to their plan."""

import numpy as np
import pytest

from recon_core import InputError, Reconstruction
from recon_core.planning.planner import make_plan
from tests.support.scans import TURN, make_spec, project, reconstruct

DISPLACED = {"columns": 130, "offset_u_mm": 117}


@pytest.mark.parametrize(
    ("detector", "scan", "algorithm"),
    [
        ({"offset_u_mm": 13}, {}, "fdk"),
        ({"offset_u_mm": -13}, {"arc_deg": -205}, "arc_rows"),
        ({"columns": 32, "offset_u_mm": 11}, {"arc_deg": 205}, "arc_rows"),
        ({}, {"arc_deg": 359}, "fdk"),
        ({}, {"arc_deg": -330, "views": 12}, "fdk"),
        ({}, {"arc_deg": 330, "views": 331}, "arc_rows"),
        ({}, {"arc_deg": 370}, "fdk"),
        (DISPLACED, {}, "displaced"),
        (DISPLACED, {"arc_deg": -355}, "displaced"),
    ],
)
def test_auto_picks_by_geometry(detector, scan, algorithm):
    assert make_plan(make_spec(detector, scan=scan)).algorithm == algorithm


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        (make_spec(DISPLACED, scan={"arc_deg": 220}), "only in a full circular turn"),
        (make_spec({"offset_u_mm": 215}), "2.3 pixels past the axis"),
        (make_spec(scan={"arc_deg": 150}), "no point of the field"),
        (make_spec(scan={"arc_deg": 0}), "no point of the field"),
        (make_spec(scan={"arc_deg": 190}, algorithm="fdk"), "200.8; 'arc_rows' can"),
        (make_spec(scan={"arc_deg": 220}, algorithm="displaced"), "'arc_rows' can"),
        (make_spec(algorithm="arc"), "'fdk' can"),
    ],
)
def test_what_cannot_be_reconstructed_is_refused(spec, said):
    with pytest.raises(InputError, match=said):
        make_plan(spec)


@pytest.mark.parametrize(
    ("spec", "code"),
    [
        (make_spec({"offset_u_mm": 205}), "overlap_small"),
        (make_spec({"offset_u_mm": 50}, scan={"arc_deg": 220}), "long_side_unused"),
        (make_spec(scan={"arc_deg": 190}), "outside_chord"),
    ],
)
def test_what_can_be_in_part_is_warned_of_from_the_start(spec, code):
    assert [each.code for each in make_plan(spec).notices if each.code != "voxels_coarse"] == [code]


@pytest.mark.parametrize(
    ("announced", "asked", "angles", "used"),
    [
        (360, "auto", TURN[:160], "arc_rows"),
        (360, "fdk", -TURN[:160], "fdk"),
        (210, "auto", np.arange(205.0), "arc_rows"),
        (204, "arc", np.arange(220.0), "arc"),
        (204, "auto", TURN, "fdk"),
        (204, "arc", TURN, "fdk"),
        (360, "auto", np.r_[0.5, 0, 1 + TURN], "fdk"),
    ],
)
def test_a_scan_off_its_plan_is_redone(announced, asked, angles, used):
    result = reconstruct(make_spec(scan={"arc_deg": announced}, algorithm=asked), angles)
    assert (result.algorithm, "scan_off_plan" in result.warnings) == (used, True)
    assert result.error_hu(z_mm=0) < 1


@pytest.mark.parametrize(
    ("announced", "angles"), [(360, TURN[::20]), (360, TURN[3:-3]), (360, 50 - TURN[:-5]), (350, np.arange(0, 360, 10))]
)
def test_a_sparse_turn_or_one_that_lost_views_at_its_start_is_a_full_turn(announced, angles):
    assert reconstruct(make_spec(scan={"arc_deg": announced}), angles).algorithm == "fdk"


def test_a_displaced_detector_stopped_early_is_named_as_not_valid():
    assert "not valid" in reconstruct(make_spec(DISPLACED), TURN[:200]).warnings["arc_too_short"]


def test_without_its_views_a_notebook_gets_an_error_and_the_remedy():
    reconstruction = Reconstruction(make_spec())
    for angle, view in zip(TURN, project(make_spec(), TURN[:161]), strict=False):
        reconstruction.add_view(view, angle)
    with pytest.raises(InputError, match="arc_deg = 240"):
        reconstruction.finish()
