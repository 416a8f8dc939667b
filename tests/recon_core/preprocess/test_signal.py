import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from recon_core import InputError, Reconstruction
from tests.support.scans import TURN, finished, make_spec, project, reconstruct, relative_difference

VIEWS = project(make_spec(), TURN)
RAW = make_spec(signal={"kind": "intensity"})


def with_air(air):
    return make_spec(signal={"kind": "intensity", "air": air})


@pytest.fixture(scope="module")
def ideal():
    return reconstruct(make_spec()).volume


def test_each_view_uses_the_mean_of_the_latest_darks_and_flats(ideal):
    random, reconstruction = np.random.default_rng(0), Reconstruction(RAW)
    dark, gain = random.uniform(900, 1100, (12, 200)), random.uniform(2e4, 3e4, (12, 200))
    for spread in (-50, 50):
        reconstruction.add_dark(dark + spread)
    for n, view in enumerate(VIEWS):
        if n % 100 == 0:
            gain = gain * 0.8
            for share in (0.9, 1.1):
                reconstruction.add_flat(dark + gain * share)
        reconstruction.add_view(dark + gain * np.exp(-view), TURN[n])
    assert relative_difference(finished(reconstruction).volume, ideal) < 1e-4


def test_a_views_air_replaces_the_sessions_and_includes_the_dark(ideal):
    reconstruction = Reconstruction(with_air(5))
    reconstruction.add_dark(np.full((12, 200), 100))
    for n, view in enumerate(VIEWS):
        reconstruction.add_view(100 + (2000 + n) * np.exp(-view), TURN[n], air=2100 + n)
    assert relative_difference(finished(reconstruction).volume, ideal) < 1e-4


@pytest.mark.parametrize(
    ("dtype", "fault"),
    [("f4", 0), ("f4", -3), ("f4", np.nan), ("f4", np.inf), ("f4", -np.inf), ("u2", 0), ("u2", 65535)],
)
def test_faulty_pixels_are_mended_and_counted(dtype, fault):
    frames = [np.rint(60000 * np.exp(-view)).astype(dtype) for view in VIEWS]
    for frame in frames:
        frame[5:7, 95] = fault
    result = reconstruct(with_air(60000), views=frames)
    assert result.error_hu(z_mm=0) < 1.5
    assert result.warnings["pixels_mended"].startswith("480 pixel(s) in 240 view(s)")


def test_saturated_air_is_not_mistaken_for_hot_pixels():
    frames = [np.minimum(np.rint(65535 * np.exp(-view)), 65535).astype("u2") for view in VIEWS]
    assert reconstruct(with_air(65535), views=frames).error_hu(z_mm=0) < 1


def test_a_dead_row_is_filled_from_its_neighbors():
    frames = [np.where(np.arange(12)[:, None] == 6, np.nan, view) for view in VIEWS]
    assert reconstruct(make_spec(), views=frames).error_hu(z_mm=0) < 1.5


def test_a_frame_with_the_beam_off_counts_as_lost():
    frames = [1000 * np.exp(-view) * (n != 77) for n, view in enumerate(VIEWS)]
    result = reconstruct(with_air(1000), views=frames)
    assert result.error_hu(z_mm=0) < 2
    assert "index 77" in result.warnings["views_unusable"]


@given(st.lists(arrays("f4", (2, 8), elements=st.floats(width=32)), min_size=3, max_size=3), st.booleans())
def test_no_pixel_values_put_nan_in_a_volume(frames, raw):
    spec = make_spec({"columns": 8, "rows": 2}, size=(4, 4, 1), voxel=1, signal={"kind": "intensity"} if raw else {})
    reconstruction = Reconstruction(spec)
    reconstruction.add_flat(np.full((2, 8), 2.0))
    reconstruction.add_view(np.ones((2, 8)), 0)
    reconstruction.add_dark(frames[0])
    reconstruction.add_flat(frames[1])
    for angle in (90, 180, 270):
        reconstruction.add_view(frames[2], angle)
    assert np.isfinite(finished(reconstruction).volume).all()


def test_intensities_without_an_open_beam_are_an_error():
    with pytest.raises(InputError, match=r"signal\.air"):
        reconstruct(RAW, views=VIEWS)


@pytest.mark.parametrize(
    ("spec", "frames", "code"),
    [
        (make_spec(), [5000 * np.exp(-view) for view in VIEWS], "signal_implausible"),
        (with_air(1000), [5000 * np.exp(-view) for view in VIEWS], "signal_implausible"),
        (make_spec({"columns": 100}), [view[:, 50:150] for view in VIEWS], "object_truncated"),
    ],
)
def test_data_that_contradict_the_spec_get_a_warning(spec, frames, code):
    assert code in reconstruct(spec, views=frames).warnings
