from dataclasses import replace

import pytest

from recon_client.simulator.motion import halting, steady
from tests.support import karbeyaz


def test_the_medical_tilt():
    assert karbeyaz.tilt_deg("medical", 30) == pytest.approx(0.684, abs=0.002)


def test_the_slice_width_at_constant_pitch():
    assert karbeyaz.slice_width_mm(steady(30, 0), 0.0) == pytest.approx(1.61, abs=0.03)


@pytest.mark.parametrize(("sense", "curved"), [(1, True), (-1, True), (1, False)])
def test_johns_term_cuts_the_error_of_the_rebinned_data_fourfold(sense, curved):
    assert karbeyaz.john_gain(halting(30, 0, 720), sense, replace(karbeyaz.MEDICAL, curved=curved)) > 4
