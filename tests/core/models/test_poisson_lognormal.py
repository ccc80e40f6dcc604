import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pdcomp.core.models import unseen
from pdcomp.core.models.components import Effects
from pdcomp.core.models.poisson import Normal, tilt
from pdcomp.core.models.poisson_lognormal import PoissonLognormal, Term
from pdcomp.core.workers import Workers


def on_a_grid(count, mean, variance, top=20):
    """The posterior of z, by brute force."""
    z = np.linspace(-45, top, 400_001)
    logs = stats.norm.logpdf(z, mean, variance**0.5) + count * z - np.exp(z)
    density = np.exp(logs - logs.max())
    return z, density / density.sum()


def one(mean, variance, size=1, dtype=float):
    return Normal(np.full(size, mean, dtype), np.full(size, variance, dtype))


def simulated(rank, rows=300, parts=30, noise=0.3):
    rng = np.random.default_rng(rank)
    z = rng.normal(size=(rows, rank)) @ rng.normal(0, 0.8, (rank, parts))
    z += rng.normal(0.5, 1, parts) + rng.normal(0, 0.7, (rows, 1))
    z += rng.normal(0, noise**0.5, z.shape)
    return rng.poisson(np.exp(z)).astype(float), z


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("count", [0, 1, 7, 100_000])
@pytest.mark.parametrize(("mean", "variance"), [(-9, 1), (-1, 0.01), (0, 2), (4, 1)])
def test_the_derivatives_match_a_plain_integral(count, mean, variance, dtype):
    z, p = on_a_grid(count, mean, variance)
    shift = p @ z - mean
    expected = shift / variance, (variance - p @ (z - p @ z) ** 2) / variance**2
    found = tilt(np.full(1, count, dtype), one(mean, variance, dtype=dtype))
    assert_allclose(np.ravel(found), expected, rtol=0.02)


@pytest.mark.parametrize("count", [1e6, 4e9])
def test_a_huge_count_fixes_its_rate_in_single_precision_too(count):
    g, h = tilt(np.full(1, count, np.float32), one(10, 2, dtype=np.float32))
    assert_allclose([g[0], h[0]], [(np.log(count) - 10) / 2, 1 / 2], rtol=0.01)


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_it_finds_the_rank_and_the_noise_and_knows_its_errors(rank):
    counts, z = simulated(rank)
    model, _ = PoissonLognormal.fit(counts, [], Workers())
    assert model.rank == rank
    assert np.median(model.noise) == pytest.approx(0.3, rel=0.15)
    mean, variance = model.predict(counts, []).cells
    errors = (z - mean) / np.sqrt(variance)
    assert abs(errors.mean()) < 0.15
    assert errors.std() == pytest.approx(1, abs=0.1)


def test_a_gap_in_the_largest_part_does_not_make_a_row_look_shallow():
    counts, _ = simulated(0)
    counts[:, 0] = np.random.default_rng(0).poisson(5 * counts.sum(axis=1))
    model, _ = PoissonLognormal.fit(counts, [], Workers())
    gappy = counts.copy()
    gappy[:, 0] = np.nan
    whole, rest = (model.predict(x, []).cells.mean[:, 1:] for x in (counts, gappy))
    assert abs(np.mean(whole - rest)) < 0.15  # by the sums alone it would be 1.8


def test_scores_share_the_errors_of_their_row_part_and_group():
    # Each of size, level, group and noise has a variance of 1.
    parts = Effects(np.ones((2, 2)), np.tile(np.diag([1.0, 0]), (2, 1, 1)))
    model = PoissonLognormal(parts, np.ones(2), (one(0, 1, (3, 2)),))
    rows = Normal(np.tile([1.0, 0], (3, 1)), np.tile([0, 1.0], (3, 1)))
    terms, rng = [Term(np.array([0, 0, 1]), np.ones((3, 1)))], np.random.default_rng(0)
    scores = [model.scores(rows, terms, rng).ravel() for _ in range(4000)]
    first = np.cov(scores, rowvar=False)[0]
    assert_allclose(first, [1, 0.25, 0.5, 0, 0.25, 0], atol=0.06)


@pytest.mark.parametrize(("mean", "variance"), [(-12, 9), (-1, 0.01), (0, 2), (5, 0.5)])
def test_a_zeros_means_and_draws_match_a_plain_integral(mean, variance):
    z, p = on_a_grid(0, mean, variance, top=0)
    for power in (0.5, 1):
        expected = (p @ np.exp(power * z)) ** (1 / power)
        found = unseen.power_mean(one(mean, variance), power)
        assert_allclose(found, expected, rtol=1e-3)
    rng = np.random.default_rng(0)
    drawn = unseen.draw(one(mean, variance, 4000), rng.standard_normal(4000), rng)
    uniform = np.interp(np.log(drawn), z, p.cumsum())
    assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_the_zeros_rates_are_lowered_to_the_number_of_ones():
    zeros = one(-1, 1, 30_000)
    shift = unseen.good_turing_shift(zeros, ones=2000, twos=900)
    mass = unseen.power_mean(unseen.lowered(zeros, shift), 1).sum()
    assert mass == pytest.approx(2000, rel=0.01)
    assert unseen.good_turing_shift(zeros, ones=20_000, twos=900) == 0
    assert unseen.good_turing_shift(zeros, ones=3, twos=900) == 0  # they were removed
