"""Batched kriging gives what the textbook's equations give, one solve at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

from pdcomp.core.methods.local import kriging, smoother


def covariances(points):
    """Of the places, and last the query at the origin."""
    x = np.vstack([points, 0 * points[0]]) - points.mean(axis=0)
    x /= np.sqrt(np.square(x[:-1]).sum(axis=1).mean())
    lags = [pdist(x, metric) for metric in ("euclidean", "cityblock")]
    straight, blocks = (squareform(lag / lag.mean()) for lag in lags)
    kernels = [
        (1 + 2 * straight) * np.exp(-2 * straight),
        np.exp(-blocks / 1.3),
        2 * (1 + 0.8 * straight) * np.exp(-0.8 * straight),
    ]
    return [kernel + kriging.TREND * x @ x.T for kernel in kernels]


def weights(covariance, known, wanted):
    system = np.pad(covariance[np.ix_(known, known)], (0, 1), constant_values=1)
    system[-1, -1] = 0
    return np.linalg.solve(system, [*covariance[known, wanted], 1])[:-1]


@pytest.mark.parametrize(("size", "absent"), [(7, 0), (45, 0), (45, 12)])
def test_weights_and_residuals(size, absent):
    rng, used = np.random.default_rng(0), np.arange(size - absent)
    points, y = rng.normal(size=(2, size, 3)), rng.normal(size=(2, size, 2))
    points[:, 1] = points[:, 0]
    even, noise = np.zeros((2, size)), np.full((2, 3, size), smoother.ABSENT)
    even[:, used], noise[..., used] = 1 / len(used), rng.uniform(0.01, 1, len(used))
    found, residuals = kriging.krige(points, even, np.zeros((2, 1)), noise, y)
    for query in range(2):
        for model, covariance in enumerate(covariances(points[query, used])):
            covariance[used, used] += noise[query, model, used]
            expected = np.pad(weights(covariance, used, -1), (0, absent))
            assert_allclose(found[query, model], expected, atol=1e-7)
            for place in used:
                others = np.delete(used, place)
                guess = weights(covariance, others, place) @ y[query, others]
                missed = y[query, place] - guess
                assert_allclose(residuals[query, model, place], missed, atol=1e-7)
