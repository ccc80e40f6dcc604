"""The fast idioms give what NumPy's plain ones give."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pdcomp.core.arrays import column_reduce, divide, ranges, row_maxima


@pytest.mark.parametrize("count", [0, 5, 1024, 1055])
@pytest.mark.parametrize("order", "CF")
def test_column_reduce(count, order):
    values = np.asarray(np.random.default_rng(0).random((count, 3)), order=order)
    values[::2, 1], values[:1, 0], values[-1:, 2] = np.nan, -1, -2
    expected = np.fmin.reduce(values, axis=0, initial=9)
    assert_array_equal(column_reduce(np.fmin, values, 9), expected)


def test_divide():
    assert_array_equal(divide(np.array([0, 6, 7, 20]), 7), [[0, 0, 1, 2], [0, 6, 0, 6]])


def test_ranges():
    assert ranges(np.array([5, 9, 0]), np.array([2, 0, 3])).tolist() == [5, 6, 0, 1, 2]


@pytest.mark.parametrize("shape", [(5, 3), (4, 5, 3), (2, 5, 40)])
def test_row_maxima_are_numpys(shape):
    values = np.random.default_rng(0).normal(size=shape)
    assert np.array_equal(row_maxima(values), values.max(axis=-1))
