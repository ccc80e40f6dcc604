import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pdcomp.core.models import warp
from pdcomp.core.workers import Workers

ONLY = np.array(0)


def fit(x, low=-np.inf, high=np.inf):
    lows = np.where(x < low, -np.inf, np.minimum(x, high))
    highs = np.where(x > high, np.inf, np.maximum(x, low))
    return warp.Warp.fit(lows[:, None], highs[:, None], Workers())


def test_one_piece_is_scipys_censored_normal(monkeypatch):
    monkeypatch.setattr(warp, "PIECES", 1)
    x = np.random.default_rng(0).normal(3, 2, 200)
    limit = np.sort(x)[60]
    data = stats.CensoredData.left_censored(x.clip(limit), x < limit)
    mean, deviation = stats.norm.fit(data)
    assert_allclose(fit(x, limit).forward(x, ONLY), (x - mean) / deviation, atol=1e-3)


def test_it_finds_the_slopes_that_made_the_values():
    z = np.random.default_rng(0).normal(size=60_000)
    bend = np.quantile(z[(z > -1) & (z < 2)], 1 / 3)
    x = np.where(z < bend, 1, 2) * (z - bend)
    line = fit(x, -1 - bend, 2 * (2 - bend))
    assert np.std(line.forward(x, ONLY) - z) < 0.02
    assert_allclose(line.back(line.forward(x, ONLY), ONLY), x, atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_does_not_flatten_toward_the_censored_side(sign):
    x = sign * np.exp(np.random.default_rng(0).normal(0, 0.5, 1000))
    below, above = fit(x, np.quantile(x, 0.2)), fit(x, high=np.quantile(x, 0.8))
    assert np.all(np.diff(below.slopes) <= 0) and np.all(np.diff(above.slopes) >= 0)
    short = below if sign > 0 else above
    assert short.slopes.max() > 1.5 * short.slopes.min()


@pytest.mark.parametrize("shape", [np.sign, np.round, np.ones_like])
def test_heaps_of_equal_values_leave_it_rising(shape):
    x = shape(np.random.default_rng(0).normal(size=500))
    x[:50] = -9
    heights = fit(x, -5).forward(np.arange(-9.0, 9), ONLY)
    assert np.isfinite(heights).all() and np.all(np.diff(heights) > 0)
