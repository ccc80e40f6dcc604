"""Simple kriging, against scikit-learn's Gaussian processes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pdcomp.core.models import kriging

processes = pytest.importorskip("sklearn.gaussian_process")

RNG = np.random.default_rng(0)
X, Y, AT = RNG.normal(size=(37, 2)), RNG.normal(size=(37, 2)), np.zeros((1, 2))


@pytest.mark.parametrize(
    ("correlation", "smoothness"), [(kriging.exponential, 0.5), (kriging.matern, 1.5)]
)
def test_weights_match_scikit_learn(correlation, smoothness):
    kernel = processes.kernels.Matern(np.sqrt(2 * smoothness), nu=smoothness)
    model = processes.GaussianProcessRegressor(kernel, alpha=0.3, optimizer=None)
    among = correlation(cdist(X, X)) + 0.3 * np.eye(len(X))
    weights = kriging.simple_weights(among[None], correlation(cdist(AT, X)))
    assert_allclose(weights @ Y, model.fit(X, Y).predict(AT))
