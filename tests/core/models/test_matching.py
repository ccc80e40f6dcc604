import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pdcomp.core.models.matching import POOL, Footing, Luck, Matching


def drawn(model, at, count=400):
    rng, shape = np.random.default_rng(1), (count, len(at))
    weights = rng.standard_exponential((count, len(model.y)))
    blur = rng.normal(size=(count, len(model.y) + len(at)))
    luck = Luck(weights, rng.random(shape), rng.normal(size=shape), blur)
    return model.draw(
        np.broadcast_to(at, (count, *at.shape)), np.zeros(shape), Footing(), luck
    )


def test_a_draw_is_the_prediction_plus_a_quantile_of_the_residuals():
    # No regressor varies: the mean is 3, and each row has leverage 1 / 4.
    model = Matching(np.zeros((4, 1)), np.zeros(4), np.array([6.0, 1, 2, 3]))
    u, none = np.array([[0.1, 0.3, 0.6, 0.9]]), np.zeros((1, 4))
    luck = Luck(np.ones((1, 4)), u, none, np.zeros((1, 8)))
    found = model.draw(np.zeros((1, 4, 1)), none, Footing(), luck)
    assert_allclose(found[0], 3 + np.array([-2, -1, 0, 3]) / np.sqrt(0.75))


def test_on_normal_data_the_range_is_the_textbook_prediction_interval():
    rng, at = np.random.default_rng(0), np.linspace(-2, 2, 50)[:, None]
    x = rng.normal(size=(300, 1))
    y = 2 * x[:, 0] + rng.normal(size=300)
    fit = stats.linregress(x[:, 0], y)
    misses = drawn(Matching(x, np.zeros(300), y), at) - fit.intercept - fit.slope * at.T
    reach = stats.t.ppf(0.95, 298) * np.std(y - fit.slope * x[:, 0], ddof=2)
    assert_allclose(np.quantile(misses, [0.05, 0.95]), [-reach, reach], rtol=0.1)


def test_the_spread_and_the_zeros_are_those_of_like_rows():
    rng, x = np.random.default_rng(0), np.repeat([0.0, 1.0], 5 * POOL)
    y = np.where(
        x, rng.normal(20, 3, len(x)), rng.random(len(x)) * (rng.random(len(x)) < 0.5)
    )
    model = Matching(10 * x[:, None], np.zeros(len(x)), y, (0, np.inf))
    low, high = drawn(model, np.array([[0.0], [10.0]]), 1000).T
    assert low.min() == 0 and low.max() < 2 and high.std() > 2.5
    assert np.mean(low == 0) == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize("shared", [0, 0.6])
def test_the_correlation_within_blocks(shared):
    rng, block = np.random.default_rng(0), np.arange(4000) // 8
    y = rng.normal(0, shared**0.5, 500)[block] + rng.normal(
        0, (1 - shared) ** 0.5, 4000
    )
    model = Matching(np.zeros((4000, 1)), np.zeros(4000), y)
    assert model.correlation(block) == pytest.approx(shared, abs=0.05)


def test_with_the_amounts_for_masses_the_mean_is_a_ratio_estimate():
    # The logarithms of the ratios 2, 1 / 2 and 1 have mean 0, so the fit is the offset.
    guess, amount = np.array([1.0, 2, 5]), np.array([2.0, 1, 5])
    model = Matching(np.zeros((3, 1)), np.log(guess), np.log(amount), mass=guess)
    u, none = (np.arange(8)[None] + 0.5) / 8, np.zeros((1, 8))
    luck = Luck(None, u, none, np.zeros((1, 11)))
    found = model.draw(np.zeros((1, 8, 1)), none + np.log(10), Footing(), luck)
    assert np.exp(found).mean() == pytest.approx(10 * amount.sum() / guess.sum())
