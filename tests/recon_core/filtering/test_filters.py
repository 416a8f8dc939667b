import numpy as np
import pytest

from recon_core.filtering.row_filters import hilbert_filter, ramp_filter

# Each window at a quarter of a cycle per pixel, worked out by hand.
GAINS = {"ram-lak": 1, "shepp-logan": 0.90032, "cosine": 0.70711, "hamming": 0.54, "hann": 0.5}
WAVE = np.cos(np.pi / 2 * np.arange(1001))[None].astype("f4")


@pytest.mark.parametrize("name", GAINS)
def test_a_wave_is_scaled_by_its_frequency_and_the_window(name):
    assert ramp_filter(WAVE, name)[0, 500] == pytest.approx(0.25 * GAINS[name], rel=1e-3)


@pytest.mark.parametrize("name", GAINS)
def test_a_difference_and_a_hilbert_transform_make_the_same_filter(name):
    assert hilbert_filter(np.diff(WAVE), name)[0, 500] / (2 * np.pi) == pytest.approx(0.25 * GAINS[name], rel=2e-3)


def test_the_curved_kernel_is_the_closed_form():
    impulse, lags, step = np.eye(1, 80, dtype="f4"), np.arange(1, 80), 0.015
    expected = np.where(lags % 2, -((step / (np.pi * np.sin(lags * step))) ** 2), 0)
    np.testing.assert_allclose(ramp_filter(impulse, "ram-lak", step)[0, 1:], expected, atol=1e-7)
