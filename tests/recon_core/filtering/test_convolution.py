import numpy as np
import pytest

from recon_core.filtering.convolution import convolved, response_of


@pytest.mark.parametrize("columns", [2, 3, 8, 15, 16, 17, 33, 64, 100, 257, 672])
@pytest.mark.parametrize("count", [1, 7, 16, 37])
def test_it_is_the_direct_convolution_of_each_row_alone(columns, count):
    random = np.random.default_rng(columns)
    rows, taps = random.normal(size=(count, columns - count % 2)).astype("f4"), random.normal(size=2 * columns - 1)
    response = response_of(np.fft.ifftshift(taps), columns)
    result = convolved(rows, response)
    truth = [np.convolve(row, taps)[columns - 1 :][:columns] for row in rows]
    np.testing.assert_allclose(result, truth, atol=3e-6 * np.sqrt(columns) * 3)
    assert np.array_equal(convolved(rows[-1:], response), result[-1:])
