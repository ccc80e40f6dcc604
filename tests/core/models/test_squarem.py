import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from pdcomp.core.models.squarem import root, squarem
from pdcomp.core.workers import Workers


def test_a_slow_iteration_reaches_its_fixed_point_in_few_steps():
    rates, calls = np.array([0.99, 0.9, 0.5]), []

    def step(x):
        calls.append(x)
        return rates * x + (1 - rates) * [1, 2, 3]

    assert_allclose(squarem(step, np.zeros(3), 1e-8, Workers()), [1, 2, 3], atol=1e-5)
    assert len(calls) < 150  # plain steps take 1,375


def test_the_linkage_example_of_dempster_laird_and_rubin():
    def step(p):
        unseen = 125 * p / (2 + p)
        return (unseen + 34) / (unseen + 18 + 20 + 34)

    found = squarem(step, np.array([0.5]), 1e-12, Workers())
    assert_allclose(found, (15 + np.sqrt(53809)) / 394)  # of 197 p**2 - 15 p - 68 = 0


def test_the_root_matches_scipy():
    x = np.random.default_rng(0).normal(size=(9, 4))
    assert_allclose(root(x.T @ x), sqrtm(x.T @ x))
