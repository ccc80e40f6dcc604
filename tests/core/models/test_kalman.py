"""The smoother against the joint normal of all rows, written out in full."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_are

from pdcomp.core.models import kalman

SERIES = np.array([0, 0, 0, 0, 1, 2, 2, 2])
LAG = np.array([0, 1, 0, 2.5, 0, 0, 0.3, 4])
FIRST, DRIFT = np.array([[2, 0.8], [0.8, 1]]), np.array([[0.3, -0.1], [-0.1, 0.2]])


def test_the_smoother_matches_the_joint_normal():
    rng = np.random.default_rng(0)
    y, roots = rng.normal(size=(8, 2)), rng.normal(size=(8, 2, 2))
    noise = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(2)
    age = np.concatenate([lag.cumsum() for lag in np.split(LAG, [4, 5])])
    same = np.equal.outer(SERIES, SERIES)
    levels = np.kron(same, FIRST) + np.kron(same * np.minimum.outer(age, age), DRIFT)
    precision = np.linalg.inv(levels + block_diag(*noise))

    def by_row(matrix):
        return np.einsum("titj->tij", matrix.reshape(8, 2, 8, 2))

    found = kalman.smooth(SERIES, LAG, y, noise, FIRST, DRIFT)
    mean, variance = found.level(np.arange(8))
    assert_allclose(mean.ravel(), levels @ precision @ y.ravel())
    assert_allclose(variance, by_row(levels - levels @ precision @ levels))
    assert_allclose(found.u, (precision @ y.ravel()).reshape(8, 2)[found.order])
    assert_allclose(found.D, by_row(precision)[found.order])


def test_a_long_series_settles_where_riccatis_equation_says():
    noise, eye = np.array([[0.02, 0.01], [0.01, 0.3]]), np.eye(2)
    rows = np.zeros(500, dtype=int), np.ones(500), np.zeros((500, 2))
    found = kalman.smooth(*rows, np.tile(noise, (500, 1, 1)), FIRST, DRIFT)
    assert_allclose(found.P[-1], solve_discrete_are(eye, eye, DRIFT, noise))
    assert_allclose(found.N[50], found.N[400])


def test_one_step_finds_the_covariance_of_terms_that_are_seen():
    e = np.random.default_rng(0).normal(size=(50, 2))
    inverse = np.linalg.inv(FIRST)
    u = e @ inverse
    assert_allclose(kalman.reestimated(FIRST, u.T @ u, 50 * inverse), e.T @ e / 50)
