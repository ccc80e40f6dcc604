"""Batched ridge regression, against scikit-learn and refitting without each row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdcomp.core.models.ridge import Ridge

linear_model = pytest.importorskip("sklearn.linear_model")


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("columns", [3, 20], ids=["primal", "dual"])
def test_matches_scikit_learn(columns, intercept):
    rng = np.random.default_rng(0)
    x, y = rng.normal(1, 1, (2, 9, columns)), rng.normal(2, 1, (2, 9, 2))
    at, weights = rng.normal(size=(2, 4, columns)), rng.uniform(0.2, 2, (2, 9))
    weights[0, 3], penalty = 0, np.array([0.3, 5])
    ours = Ridge.fit(x, y, penalty, weights, intercept=intercept)
    for i in range(2):
        model = linear_model.Ridge(penalty[i], fit_intercept=intercept)
        model.fit(x[i], y[i], weights[i])
        assert_allclose(ours.slopes[i], model.coef_.T)
        assert_allclose(ours.predict(at)[i], model.predict(at[i]))
        assert_allclose(ours.weights(at)[i] @ y[i], model.predict(at[i]))
        for row in range(9):
            model.fit(x[i], y[i], weights[i] * (np.arange(9) != row))
            assert_allclose(ours.held_out[i, row], (y[i] - model.predict(x[i]))[row])


def test_one_design_serves_a_grid_of_penalties():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(9, 3)), rng.normal(size=(9, 1))
    grid = Ridge.fit(x, y, np.array([1.0, 10.0]))
    assert_allclose(grid.held_out[1], Ridge.fit(x, y, 10.0).held_out)


def test_a_lone_row_predicts_itself():
    fit = Ridge.fit(np.array([[1.0, 2.0]]), np.array([[5.0]]), 1.0)
    assert fit.predict(np.zeros((1, 2))) == 5
    assert fit.held_out == 0
