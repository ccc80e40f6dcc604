import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from pdcomp.core.models.calibration import Cells, Sums, calibrate


def cells(start, variance=1.0, low=0.0, high=np.inf):
    fields = np.broadcast_arrays(start, low, high, variance)
    return Cells(*(field.astype(float) for field in fields))


def sums(weights, values, block=0):
    values = np.array(values, dtype=float)
    weights = sparse.csr_array(np.array(weights, dtype=float))
    return Sums(weights, values, 1e-12 * values, np.zeros(len(values), int) + block)


def two_way(rows, columns):
    across = np.kron(np.eye(rows), np.ones(columns))
    return np.vstack([across, np.kron(np.ones(rows), np.eye(columns))])


def test_a_small_miss_is_shared_by_the_variances():
    x, met = calibrate(cells([1e6, 1e6, 1e6], [1, 3, 0]), sums([[1, 1, 1]], [3e6 + 8]))
    assert met.all()
    assert_allclose(x - 1e6, [2, 6, 0], atol=1e-4)


def test_a_large_miss_worked_on_paper():
    # t = v u / x0 = 3/4 and 4/3 at u = 1, so the factors are 2 and 3.
    x, _ = calibrate(cells([4, 3], [3, 4]), sums([[1, 1]], [17]))
    assert_allclose(x, [8, 9])


def test_small_moves_are_those_of_weighted_least_squares():
    rng, weights = np.random.default_rng(0), two_way(4, 3)
    start, variance = rng.uniform(50, 150, 12), rng.uniform(1, 9, 12)
    values = weights @ (start + rng.normal(0, 1e-3, 12))
    gain = (variance * weights).T @ np.linalg.pinv(variance * weights @ weights.T)
    x, _ = calibrate(cells(start, variance), sums(weights, values))
    assert_allclose(x - start, gain @ (values - weights @ start), atol=1e-7)


def test_large_moves_solve_the_stated_equations_as_scipy_does():
    rng, weights = np.random.default_rng(1), two_way(3, 3)[1:]
    start, variance = rng.uniform(1, 9, (2, 9))
    values = weights @ rng.uniform(1, 9, 9)

    def moved(multipliers):
        t = variance * (multipliers @ weights) * (1 / start + 1 / (10 - start))
        odds = start / (10 - start) * np.exp(np.arcsinh(t))
        return 10 * odds / (1 + odds)

    root = optimize.root(lambda m: weights @ moved(m) - values, np.zeros(5))
    x, _ = calibrate(cells(start, variance, high=10), sums(weights, values))
    assert_allclose(x, moved(root.x), rtol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_sums_that_can_hold_do_so_within_the_bounds_in_any_unit(seed):
    rng, weights = np.random.default_rng(seed), two_way(8, 5)
    truth = rng.lognormal(0, 2, 40)
    low, high = truth * rng.choice([0, 0.5], 40), truth * rng.choice([2, np.inf], 40)
    start = (truth * rng.lognormal(0, 0.7, 40)).clip(1.1 * low, 0.9 * high)
    found = []
    for unit in (1, 1e-9):
        given = cells(start * unit, start**1.5 * unit**2, low * unit, high * unit)
        x, met = calibrate(given, sums(weights, weights @ truth * unit))
        assert met.all()
        found.append(x / unit)
    assert_allclose(weights @ found[0], weights @ truth, rtol=1e-11)
    assert np.all((low < found[0]) & (found[0] < high))
    assert_allclose(*found, rtol=1e-6)


def test_a_sum_at_the_end_of_its_range_puts_its_cells_at_their_bounds():
    given = cells([2, 3, 2, 3], low=1, high=9)
    x, met = calibrate(given, sums([[1, 1, 0, 0], [0, 0, 1, 1]], [18, 2], [0, 1]))
    assert met.all() and x.tolist() == [9, 9, 1, 1]


def test_a_block_that_cannot_hold_does_not_keep_another_from_it():
    weights = [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 1]]
    x, met = calibrate(cells([1, 1, 1, 1]), sums(weights, [3, 4, 6], [0, 0, 1]))
    assert met.tolist() == [False, False, True]
    assert_allclose(x[2:], 3)
