import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pdcomp.core.models.lags import city_block, euclidean


@pytest.mark.parametrize("size", [1, 2, 3, 8, 33])
def test_both_match_scipy(size):
    points = np.random.default_rng(0).normal(size=(4, size, 3))
    assert_allclose(city_block(points), [cdist(x, x, "cityblock") for x in points])
    # The root of a rounding error of 1e-16 stands on the diagonal.
    assert_allclose(euclidean(points), [cdist(x, x) for x in points], atol=1e-7)
