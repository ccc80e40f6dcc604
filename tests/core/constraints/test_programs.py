from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pdcomp.core.constraints.programs import (
    Give,
    controlled_rounding,
    least_change,
    nearest_cells,
)
from pdcomp.core.models.calibration import Cells, Sums

TWO_WAY = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])


def sums(weights, values):
    weights, none = sparse.csr_array(np.array(weights, float)), np.zeros(len(values))
    return Sums(weights, np.array(values, float), none, none.astype(int))


def cells(start, high):
    start = np.array(start, float)
    return Cells(start, 0 * start, np.array(high, float), 1 + 0 * start)


def test_the_cheapest_sum_gives_way():
    stated = sums([[1, 0], [0, 1], [1, 1]], [3, 4, 9])
    give = Give.either_way(np.arange(3), np.inf, np.array([5, 1, 5]))
    assert_allclose(nearest_cells(cells([1, 1], [9, 9]), stated, give), [3, 6])


def test_the_least_change_moves_the_cell_that_two_sums_share_up_to_its_bound():
    stated = sums([[1, 1, 0], [0, 1, 1]], [5, 5])
    assert_allclose(least_change(cells([1, 1, 1], [9, 3, 9]), stated), [2, 3, 2])


@pytest.mark.parametrize("seed", range(8))
def test_rounding_is_the_nearest_of_all_that_keep_the_sums(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(3, 3))
    noise -= noise.mean(axis=0)
    x = rng.integers(5, 50, 9) + (noise - noise.mean(axis=1, keepdims=True)).ravel()
    values = (TWO_WAY @ x).round()
    every = np.floor(x) + np.array(list(product([0, 1], repeat=9)))
    every = every[(every @ TWO_WAY.T == values).all(axis=1)]
    give = Give.either_way(np.arange(6), np.inf, 100)
    found = controlled_rounding(x, 1 - 2 * (x % 1), sums(TWO_WAY, values), give)
    assert found.tolist() == every[np.abs(every - x).sum(axis=1).argmin()].tolist()


def test_where_no_rounding_keeps_all_sums_the_cheapest_is_missed():
    triangle = sums([[1, 1, 0], [0, 1, 1], [1, 0, 1]], [1, 1, 1])
    give = Give.either_way(np.arange(3), np.inf, np.array([100, 100, 10]))
    found = controlled_rounding(np.full(3, 0.5), np.full(3, 0.1), triangle, give)
    assert found.tolist() == [0, 1, 0]
