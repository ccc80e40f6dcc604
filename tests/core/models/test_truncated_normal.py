import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pdcomp.core.models.truncated_normal import log_mass, moments, quantile


@pytest.mark.parametrize(
    "bounds",
    [(-np.inf, -8), (-np.inf, 0), (-np.inf, 2.5), (-1, 0.5), (9, 10), (3, np.inf)],
)
def test_it_matches_scipy(bounds):
    normal, bounds = stats.truncnorm(*bounds), np.array(bounds, dtype=float)
    assert_allclose(moments(*bounds), normal.stats(), rtol=1e-6)
    assert_allclose(quantile(*bounds, 0.2), normal.ppf(0.2), rtol=1e-9)
    x = normal.median()
    assert_allclose(log_mass(*bounds), stats.norm.logpdf(x) - normal.logpdf(x))


def test_far_out_a_value_lies_just_beyond_its_bound():
    low, high = np.array([500.0, -np.inf]), np.array([np.inf, -500.0])
    for found in moments(low, high)[0], quantile(low, high, 0.5):
        assert np.all((low < found) & (found < high))
        assert_allclose(found, [500, -500], atol=0.04)
