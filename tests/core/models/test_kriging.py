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
    points = np.vstack([X, AT])
    joint = correlation(cdist(points, points)) + 0.3 * np.eye(len(points))
    packed = joint[np.triu_indices(len(points))][:, None]
    weights = kriging.simple_weights(packed, len(X))
    assert_allclose(weights.T @ Y, model.fit(X, Y).predict(AT))


def test_ordinary_kriging_solves_the_lagrange_system_with_each_point_left_out():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 9)), rng.normal(size=(2, 8, 3))
    joint = kriging.cauchy(np.abs(x[:, None] - x[..., None])) + 0.1 * np.eye(9)
    weights, misses = kriging.ordinary(joint[:, :-1, :-1], joint[:, :-1, -1], y)

    def solved(covariance, known, wanted):
        system = np.pad(covariance[np.ix_(known, known)], (0, 1), constant_values=1)
        system[-1, -1] = 0
        return np.linalg.solve(system, [*covariance[known, wanted], 1])[:-1]

    for batch, covariance in enumerate(joint):
        np.testing.assert_allclose(weights[batch], solved(covariance, range(8), 8))
        for point in range(8):
            others = np.delete(np.arange(8), point)
            guess = solved(covariance, others, point) @ y[batch, others]
            np.testing.assert_allclose(misses[batch, point], y[batch, point] - guess)


@pytest.mark.parametrize("size", [1, 2, 16, 17, 64, 95])
def test_a_triangle_of_any_size_is_inverted(size):
    x = np.random.default_rng(0).normal(size=(3, 2, size, size))
    lower = np.linalg.cholesky(x @ x.swapaxes(2, 3) + np.eye(size))
    expected = np.linalg.inv(lower)
    assert_allclose(kriging._invert_triangle(lower), expected, atol=1e-12)


def test_without_observations_there_are_no_weights():
    assert kriging.simple_weights(np.ones((1, 5)), 0).shape == (0, 5)
