import numpy as np
from numpy.testing import assert_allclose

from pdcomp.core.models.kernel_regression import nadaraya_watson


def test_values_worked_on_paper():
    among = np.array([[9.0, 3, 1], [3, 9, 1], [1, 1, 9]])
    y = np.array([[0.0], [4], [8]])
    weights, misses = nadaraya_watson(among, np.array([2.0, 1, 1]), y)
    assert_allclose(weights, [0.5, 0.25, 0.25])
    assert_allclose(misses[:, 0], [0 - 5, 4 - 2, 8 - 2])
