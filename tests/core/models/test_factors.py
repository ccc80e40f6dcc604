import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdcomp.core.models.factors import Factors
from pdcomp.core.models.propagation import Posterior
from pdcomp.core.workers import Workers


def sample(rows, width=30):
    rng = np.random.default_rng(0)
    common = rng.normal(size=(rows, 2)) @ rng.normal(0, 0.6, (2, width))
    return common + rng.normal(0, rng.uniform(0.4, 0.6, width), (rows, width))


def covariance(model):
    return model.loadings @ model.loadings.T + np.diag(model.unique)


def test_the_covariance_matches_scikit_learn():
    decomposition = pytest.importorskip("sklearn.decomposition")
    x = sample(2000)
    model = Factors.fit(x, x, 1e-5, Workers())
    theirs = decomposition.FactorAnalysis(2, svd_method="lapack").fit(x)
    assert model.loadings.shape == (30, 2)
    assert_allclose(covariance(model), theirs.get_covariance(), atol=0.01)


def test_gaps_are_conditioned_as_under_the_full_covariance():
    x, rng = sample(200), np.random.default_rng(1)
    absent, below = rng.random(x.shape) < 0.1, x < -0.8
    low = np.where(absent | below, -np.inf, x)
    high = np.where(absent, np.inf, x.clip(-0.8))
    model = Factors.fit(low, high, 1e-3, Workers())
    ours = model.condition(low, high, np.full(200, -1))
    precision = np.linalg.inv(covariance(model))
    full = Posterior(low, high).settle(model.mean + 0 * x, precision)
    for name in "completed", "centre", "spread":
        found, expected = (getattr(p, name)[low < high] for p in (ours, full))
        assert_allclose(found, expected, atol=1e-3)
    assert abs((ours.completed - x)[below].mean()) < 0.03
