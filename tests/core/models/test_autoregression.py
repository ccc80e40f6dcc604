"""Whitening, against generalized least squares on the whole covariance matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdcomp.core.models.autoregression import Whitening

# Uneven times, a tie, and a series of one row.
TIME = np.array([0, 1, 1, 2.5, 7, 3, 0, 4, 4.2])
SERIES = np.array([0, 0, 0, 0, 0, 1, 2, 2, 2])
LAG = np.where(np.diff(SERIES, prepend=-1), np.inf, np.diff(TIME, prepend=0))


def dense(sill, range_):
    """The precision that is left once the means are estimated, and its log term."""
    same = SERIES[:, None] == SERIES
    covariance = same * sill * np.exp(-abs(TIME[:, None] - TIME) / range_) + np.eye(9)
    inverse, means = np.linalg.inv(covariance), np.eye(3)[SERIES]
    gram = means.T @ inverse @ means
    left = inverse - inverse @ means @ np.linalg.solve(gram, means.T @ inverse)
    return left, np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]


@pytest.mark.parametrize("level", [(3, 2), (0.01, 0.1), (1e4, 1e5)])
def test_products_and_deviance_are_those_of_the_dense_model(level):
    columns = np.random.default_rng(0).normal(size=(4, 9))
    whiten, (precision, log_det) = Whitening(LAG, *level), dense(*level)
    white, y = whiten(columns), columns[0]
    assert_allclose(white @ white.T, columns @ precision @ columns.T, rtol=1e-6)
    assert whiten.deviance(y) == pytest.approx(6 * np.log(y @ precision @ y) + log_det)
