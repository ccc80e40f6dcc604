"""The banded regression, against the Gaussian process that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdcomp.core.models.varying import VaryingRegression

RNG = np.random.default_rng(0)
X, Z, VARIANCES = RNG.normal(size=(3, 14)), RNG.normal(size=14), np.array([2, 0.5, 0.1])


def test_one_block_is_ridge_regression():
    model = VaryingRegression(X, Z, 14, np.array([0]), np.array([np.inf]))
    ridge = np.linalg.solve(X @ X.T + np.diag(1 / VARIANCES), X @ Z)
    assert_allclose(model.coefficients(VARIANCES, 5.0), [ridge])


def test_blocks_of_two_series_agree_with_the_dense_model():
    first, lag = np.array([0, 4, 5, 9, 11]), np.array([np.inf, 1, 3, np.inf, 2])
    time, series = np.array([0, 1, 4, 0, 2]), np.array([0, 0, 0, 1, 1])
    block = np.searchsorted(first, np.arange(14), side="right") - 1
    alike = (series[:, None] == series) * np.exp(-abs(time[:, None] - time) / 2.5)
    prior = np.kron(alike, np.diag(VARIANCES))
    design = (np.eye(5)[block][..., None] * X.T[:, None]).reshape(14, 15)
    covariance = design @ prior @ design.T + np.eye(14)
    solved = np.linalg.solve(covariance, Z)
    deviance = 14 * np.log(Z @ solved / (Z @ Z)) + np.linalg.slogdet(covariance)[1]

    model = VaryingRegression(X, Z, 14, first, lag)
    assert_allclose(
        model.coefficients(VARIANCES, 2.5).ravel(), prior @ design.T @ solved
    )
    assert model.deviance(VARIANCES, 2.5) == pytest.approx(deviance)
