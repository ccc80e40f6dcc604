import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pdcomp.core.models.normal import Normal, one_factor
from pdcomp.core.workers import Workers

COVARIANCE = 0.7 + 0.3 * np.eye(3)


@pytest.fixture
def no_prior(monkeypatch):
    monkeypatch.setattr("pdcomp.core.models.normal.ROWS_A_VARIABLE", 1e-9)


def fit(low, high, group=None):
    group = np.full(len(low), -1) if group is None else group
    return Normal.fit(low, high, group, group.max() + 1, 1e-6, Workers())


@pytest.mark.usefixtures("no_prior")
def test_one_censored_variable_matches_scipys_most_likely_fit():
    x = np.random.default_rng(0).normal(0.3, 1.2, (300, 1))
    below = x < 0.9  # two thirds, where EM crawls
    normal = fit(np.where(below, -np.inf, x), x.clip(0.9))
    data = stats.CensoredData.left_censored(x.clip(0.9)[:, 0], below[:, 0])
    found = normal.mean[0, 0], np.sqrt(normal.within[0, 0])
    assert_allclose(found, stats.norm.fit(data), atol=1e-3)


def test_the_covariance_is_recovered_without_a_complete_row():
    x = np.random.default_rng(0).multivariate_normal([0] * 3, COVARIANCE, 4000)
    limit = np.zeros(x.shape) - 0.3
    limit[np.arange(4000), np.arange(4000) % 3] = 9
    normal = fit(np.where(x < limit, -np.inf, x), np.maximum(x, limit))
    assert_allclose(normal.within, COVARIANCE, atol=0.1)


@pytest.mark.usefixtures("no_prior")
def test_equal_groups_give_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 1)) + rng.normal(0, 0.7, (30, 4))
    normal = fit(*[x.reshape(-1, 1)] * 2, np.arange(120) // 4)
    within, means = x.var(axis=1, ddof=1).mean(), x.mean(axis=1)
    between = means.var() - within / 4
    assert_allclose([normal.within, normal.between], [[[within]], [[between]]], 1e-3)
    kept = between / (between + within / 4)
    expected = x.mean() + kept * (means - x.mean())
    assert_allclose(normal.of(np.arange(30))[:, 0], expected, atol=1e-3)
    assert_allclose(normal.mean_variance(np.array([0])), kept / 4, rtol=1e-3)


def test_the_leading_factor_on_paper():
    # Its eigenvalue leads by 2.1, spread over 3 variables; 0.9 of that counts.
    assert_allclose(one_factor(4 * COVARIANCE), 4 * (0.63 + 0.37 * np.eye(3)))
