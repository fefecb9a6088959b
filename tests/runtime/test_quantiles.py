import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nlmlearn.noise.sampling import marks_per_block
from nlmlearn.runtime.arrays import quantile, quantiles


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=40), st.floats(0, 1))
def test_quantiles_are_numpys(values, share):
    expected = np.quantile(values, [share, 1])
    np.testing.assert_allclose(quantiles(np.array(values), [share, 1]), expected, atol=1e-7)
    assert quantile(np.array(values), share) == pytest.approx(expected[0], abs=1e-7)


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_marks_are_counted_in_a_whole_colour_block(share):
    marks = share > np.random.default_rng(0).random((8, 8, 3, 5)).T
    np.testing.assert_array_equal(marks_per_block(marks), marks.sum(axis=(1, 2, 3)))
