import numpy as np
import pytest

from recon_core.numerics.logarithm import log_ratios


def test_it_is_the_logarithm_over_the_whole_range():
    frame = np.exp(np.random.default_rng(0).uniform(-40, 40, (50, 201))).astype("f4")
    values, is_sound = log_ratios(frame[::-1], None, 3.0)
    assert is_sound
    np.testing.assert_allclose(values, np.log(3 / frame[::-1].astype(float)), rtol=3e-7, atol=2e-7)


@pytest.mark.parametrize(
    ("pixel", "dark", "flat"),
    [
        (0, 0, 9),
        (5, 6, 9),
        (5, 6, 2),
        (5, 2, 2),
        (np.nan, 0, 9),
        (np.inf, 0, 9),
        (5, np.nan, 9),
        (np.uint16(5), 4.5, 9),
    ],
)
def test_what_has_no_logarithm_is_nan(pixel, dark, flat):
    frame = np.array([[pixel, 8]], np.uint16 if isinstance(pixel, np.uint16) else np.float32)
    values, is_sound = log_ratios(frame, np.array([[dark, 4]], "f4"), np.array([[flat, 8]], "f4"))
    assert (is_sound, np.isnan(values[0, 0]), values[0, 1]) == (False, True, 0)
    assert frame.flags.writeable
