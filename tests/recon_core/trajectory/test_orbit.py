import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon_core.contract.geometry import ConeGeometry
from recon_core.contract.notices import Warnings
from recon_core.trajectory.circular import Orbit
from recon_core.view import View
from tests.support.scans import TURN, make_spec, project, reconstruct, relative_difference

SPEC = make_spec({"rows": 1}, size=(76, 76, 1))
RANDOM = np.random.default_rng(5)
UNEVEN = np.cumsum(np.linspace(0.8, 1.6, 300) * RANDOM.uniform(0.85, 1.15, 300))
TIDY_ENOUGH = {
    "wrapped": (TURN + 200) % 360,
    "wrapped at 180, falling": (180 - TURN + 20) % 360 - 180,
    "far from zero": TURN + 360e6,
    "last repeats first": np.arange(241) * 1.5,
    "overshooting": np.arange(255) * 1.5 + 0.1,
    "uneven": UNEVEN * 361 / UNEVEN[-1],
    "three at each angle": np.repeat(TURN, 3),
    "speeding up": np.r_[np.cumsum(np.linspace(0.05, 1.5, 20)), 15.5 + TURN[1:-10]],
}


@pytest.mark.parametrize("name", TIDY_ENOUGH)
def test_angles_as_gantries_give_them(name):
    result = reconstruct(SPEC, TIDY_ENOUGH[name])
    assert result.error_hu() < 1
    assert result.warnings == {}


@pytest.mark.parametrize("lost", [[1], [70], [239], [0, 239], [30, 31, 150]])
def test_lost_exposures_are_bridged_and_counted(lost):
    result = reconstruct(SPEC, np.delete(TURN, lost))
    assert result.error_hu() < 2.5
    assert f"About {len(lost)} exposure" in result.warnings["views_missing"]


def test_repeats_share_a_step_equally():
    views = project(SPEC, TURN)
    thirds = [view * share for view in views for share in (0.5, 1.6, 0.9)]
    assert relative_difference(reconstruct(SPEC, np.repeat(TURN, 3), thirds).volume, reconstruct(SPEC).volume) < 1e-4


@pytest.mark.parametrize("angles", [np.r_[TURN, TURN + 360.5], np.r_[TURN[:100], TURN[90:]]], ids=["twice", "backing"])
def test_views_that_cannot_be_used_are_named(angles):
    result = reconstruct(SPEC, angles)
    assert result.error_hu() < 1
    assert "views_unused" in result.warnings


@pytest.mark.parametrize("angles", [TURN, -TURN, (TURN + 100) % 360, (TURN + 100) % 360 - 180])
def test_radians_are_recognized(angles):
    assert "angles_in_radians" in reconstruct(SPEC, np.radians(angles), project(SPEC, angles)).warnings


@pytest.mark.parametrize("views", [1, 2, 60])
def test_a_scan_far_shorter_than_announced_says_so(views):
    assert "of the 360 degrees" in reconstruct(SPEC, TURN[:views]).warnings["arc_too_short"]


@given(
    st.floats(-720, 720), st.sampled_from([1, -1]), st.lists(st.floats(0.2, 20) | st.just(0), min_size=5, max_size=80)
)
def test_the_shares_of_a_closed_orbit_make_one_turn(start, sense, steps):
    orbit = Orbit(Warnings(), 1, turns=1)
    cone, values = ConeGeometry(1, 2, 4, 1, 0.1, 0.1), np.zeros((1, 4), "f4")
    angles = np.radians((start + sense * np.cumsum([0, 1, 1, *steps])) % 360)
    triplets = [triplet for angle in angles if (triplet := orbit.add(View(values, cone, angle)))]
    shares = np.array([triplet.step_rad for triplet in triplets + orbit.finish(turns=1)]) * sense
    assert shares.min() > 0
    assert shares.sum() == pytest.approx(2 * np.pi)
