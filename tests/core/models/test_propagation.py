import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from pdcomp.core.models.propagation import Posterior

INF = np.inf
COVARIANCE = 0.6 + 0.4 * np.eye(3)


def settled(low, high):
    low, high = np.array(low, dtype=float), np.array(high, dtype=float)
    return Posterior(low, high).settle(np.zeros(low.shape), np.linalg.inv(COVARIANCE))


def test_one_bound_is_exact():
    # Given two values that sum to 2, the third is N(0.75, 0.55).
    rows = settled([[-INF, 0.5, 1.5]] * 2, [[0, 0.5, 1.5], [INF, 0.5, 1.5]])
    spread = np.sqrt(0.55)
    below = stats.truncnorm(-INF, -0.75 / spread, 0.75, spread)
    assert_allclose(rows.completed[:, 0], [below.mean(), 0.75])
    assert_allclose([rows.centre[:, 0], rows.spread[:, 0]], [[0.75] * 2, [spread] * 2])


def test_several_bounds_are_close_to_rejection_sampling():
    low, high = [-INF, -1, -INF], [-0.5, 0.3, INF]
    x = np.random.default_rng(0).multivariate_normal([0] * 3, COVARIANCE, 400_000)
    kept = x[np.all((x > low) & (x < high), axis=1)]
    rows = settled([low], [high])
    scatter = rows.complete(np.zeros((1, 3)), np.linalg.inv(COVARIANCE))
    assert_allclose(rows.completed[0], kept.mean(axis=0), atol=0.01)
    assert_allclose(scatter, np.cov(kept.T), atol=0.01)


def test_scores_correlate_as_the_unknowns_do():
    rows = settled([[-INF, -INF, 1]] * 20_000, [[INF, INF, 1]] * 20_000)
    scores = rows.scores(np.random.default_rng(0))[:, :2]
    assert_allclose(np.cov(scores.T), [[1, 0.375], [0.375, 1]], atol=0.03)
