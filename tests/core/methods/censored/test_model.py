"""The model for values below detection limits, on arrays."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdcomp.core.constraints.meeting import meet
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.model import CensoredModel

NAN = np.nan


def lognormal(rows, parts, seed=0, correlation=0.7):
    rng = np.random.default_rng(seed)
    common = np.sqrt(correlation) * rng.normal(size=(rows, 1))
    return np.exp(common + np.sqrt(1 - correlation) * rng.normal(size=(rows, parts)))


def censor(truth, quantile=0.3, parts=slice(None, None, 2)):
    limit = np.zeros(truth.shape[1])
    limit[parts] = np.quantile(truth, quantile, axis=0)[parts]
    below = (truth < limit) & (truth > 0)
    return np.where(below, NAN, truth), np.where(below, limit, NAN)


class learn:
    """The model of some rows, which fills them given what is left of their totals."""

    def __init__(self, values, limits, group=None):
        group = np.full(len(values), -1) if group is None else group
        facts = {
            "upper": limits,
            "lower": limits * NAN,
            "group": group,
            "n_groups": 200,
        }
        self.rows = Table.of(values, **facts)
        self.model = CensoredModel.fit(self.rows)

    def fill(self, remainder):
        return self.model.fill(*self._given(remainder))[0]

    def draws(self, remainder, m, rng):
        return self.model.draw(*self._given(remainder), m, rng)[:, self.rows.censored]

    def _given(self, remainder):
        totals = np.nansum(self.rows.values, axis=1) + remainder
        return replace(self.rows, totals=totals), Total(given=True)


def unknown(values):
    return np.full(len(values), NAN)


def log_error(truth, filled, limits):
    return np.abs(np.log(filled / truth))[limits > 0].mean()


def fills_and_draws(values, limits, remainder=None, group=None):
    """Check what always holds; return the fill and five draws as whole tables."""
    values, limits = np.array(values, dtype=float), np.array(limits, dtype=float)
    remainder = unknown(values) if remainder is None else np.array(remainder)
    censored = limits > 0
    model = learn(values, limits, group)
    tables = np.repeat(model.fill(remainder)[None], 6, axis=0)
    tables[1:, censored] = model.draws(remainder, 5, np.random.default_rng(0))
    assert_array_equal(tables[0, ~censored], values[~censored])
    single = tables[:, censored].astype(np.float32)
    assert (single > 0).all()
    assert (single < limits[censored].astype(np.float32)).all()
    return tables


def messy(seed=0):
    """A closed table with zeros, other gaps, two limits a part, and groups."""
    rng = np.random.default_rng(seed)
    truth = lognormal(150, 6, seed) * [1, 100, 0.01, 5, 1, 1]
    truth[rng.random(truth.shape) < 0.03] = 0
    truth /= truth.sum(axis=1, keepdims=True)
    halves = censor(truth[:70], 0.3), censor(truth[70:], 0.6)
    values, limits = map(np.vstack, zip(*halves, strict=True))
    values[rng.random(truth.shape) < 0.05] = NAN
    remainder = np.where(np.isnan(values), truth, 0).sum(axis=1)
    return values, limits, remainder, rng.integers(-1, 40, len(truth))


def test_fills_are_the_medians_that_rejection_sampling_finds():
    values, limits = censor(lognormal(5000, 3), parts=slice(0, 2))
    values[0], limits[0] = [NAN, NAN, 1.0], [0.6, 0.9, NAN]
    # Given a third log of 0, the others have mean 0 and covariance S - 0.7 ** 2.
    rng = np.random.default_rng(1)
    sample = np.exp(rng.multivariate_normal([0, 0], 0.21 + 0.3 * np.eye(2), 200_000))
    kept = sample[(sample < [0.6, 0.9]).all(axis=1)]
    filled = learn(values, limits).fill(unknown(values))
    assert_allclose(filled[0, :2], np.median(kept, axis=0), rtol=0.03)


@pytest.mark.parametrize("quantile", [0.1, 0.6])
@pytest.mark.parametrize("closed", [False, True])
def test_beats_substitution(quantile, closed):
    truth = lognormal(400, 12, correlation=0.9) ** np.linspace(-2, 2, 12)
    if closed:
        truth /= truth.sum(axis=1, keepdims=True)
    values, limits = censor(truth, quantile)
    filled = fills_and_draws(values, limits)[0]
    assert log_error(truth, filled, limits) < 0.9 * log_error(
        truth, 0.65 * limits, limits
    )


def test_groups_help():
    group = np.arange(1600) % 200
    truth = lognormal(1600, 4) ** 0.3 * lognormal(200, 4, 1, correlation=0)[group]
    truth *= lognormal(1600, 4, 2, correlation=0) ** 0.3
    values, limits = censor(truth)
    grouped, pooled = (
        log_error(truth, learn(values, limits, g).fill(unknown(values)), limits)
        for g in (group, None)
    )
    assert grouped < 0.85 * pooled


def test_a_part_with_few_detected_values_takes_the_plain_rule():
    values = lognormal(8, 3)
    limits = np.full(values.shape, NAN)
    values[2:, 0], limits[2:, 0] = NAN, 0.2
    values[0, 1], limits[0, 1] = NAN, 0.5
    assert_array_equal(learn(values, limits).model.modelled, [False, True, True])
    assert_allclose(fills_and_draws(values, limits)[0, 2:, 0], 0.13, rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        ([[NAN, 2.0]], [[1.0, NAN]]),
        ([[NAN, NAN]], [[1.0, 3.0]]),
        ([[1.0, NAN]], [[NAN, NAN]]),
        ([[0.0, NAN]] * 4, [[NAN, 1.0]] * 4),
        ([[1.0, 1.0]] * 4 + [[NAN, 1.0]], [[NAN, NAN]] * 4 + [[1.0, NAN]]),
        ([[1.0, 2.0]] * 4 + [[NAN, 0.0]], [[NAN, NAN]] * 4 + [[1e-20, NAN]]),
        ([[1.0, 2.0]] * 4 + [[NAN, NAN]], [[NAN, NAN]] * 4 + [[1e20, NAN]]),
        (np.empty((0, 2)), np.empty((0, 2))),
    ],
)
@pytest.mark.parametrize("remainder", [NAN, -1.0, 1e-17, 0.5, 1e30])
def test_degenerate_tables(values, limits, remainder):
    fills_and_draws(values, limits, np.full(len(values), remainder))


def test_more_parts_than_rows():
    truth = lognormal(12, 40)
    values, limits = censor(truth, parts=slice(None))
    filled = fills_and_draws(values, limits, group=np.arange(12) % 3)[0]
    assert abs(np.log(filled / truth)[limits > 0].mean()) < 0.25


def test_totals_are_met_and_leave_room_for_other_gaps():
    values, limits, remainder, group = messy()
    censored = limits > 0
    shared = (np.isnan(values) & ~censored).any(axis=1)
    sums = np.where(censored, fills_and_draws(values, limits, remainder, group), 0)
    sums = sums.sum(axis=2)
    alone, shared = censored.any(axis=1) & ~shared, censored.any(axis=1) & shared
    assert alone.any() and shared.any()
    assert_allclose(sums[:, alone] - remainder[alone], 0, atol=1e-12)
    assert (sums[:, shared] < remainder[shared]).all()


@pytest.mark.parametrize("share", [1e-3, 0.999, 1 - 1e-6])
def test_extreme_remainders_are_met(share):
    values, limits = censor(lognormal(60, 6) * np.logspace(-6, 3, 6))
    remainder = share * np.nansum(limits, axis=1)
    tables = fills_and_draws(values, limits, remainder)
    # The totals are near 1e3, so a remainder is known to about 1e-11. One that is
    # smaller still leaves the row full without its non-detects.
    for table in tables:
        assert_allclose(
            table.sum(axis=1, where=limits > 0), remainder, rtol=1e-9, atol=1e-10
        )


def test_limits_win_over_a_total_that_they_cannot_reach():
    values, limits = censor(lognormal(60, 4))
    model = learn(values, limits)
    remainder = 1.001 * np.nansum(limits, axis=1)
    assert_array_equal(model.fill(remainder), model.fill(unknown(values)))


@pytest.mark.parametrize("share", [-0.1, 0.0])
def test_limits_win_over_a_total_that_leaves_no_room(share):
    values, limits = censor(lognormal(60, 4))
    model = learn(values, limits)
    remainder = share * np.nansum(limits, axis=1)
    filled, free = (model.fill(r) for r in (remainder, unknown(values)))
    assert ((filled > 0) & (filled < limits))[limits > 0].all()
    most = np.maximum(-remainder, 0.005 * (np.nansum(values, axis=1) + remainder))
    expected = np.minimum(free.sum(axis=1, where=limits > 0), most)
    # A row that is full without its small non-detects leaves them as they are.
    small = (limits <= 0.1 * np.nansum(values, axis=1, keepdims=True)) & (share == 0)
    rows = ~small.any(axis=1)
    assert_allclose(filled.sum(axis=1, where=limits > 0)[rows], expected[rows], 1e-6)
    assert_allclose(filled[small], free[small])


def test_a_trace_part_does_not_pay_for_a_major_one():
    upper = np.array([[100, 0.01]])
    rows = Table.of(upper * NAN, upper=upper, lower=upper * NAN)
    values, met = meet(rows, upper / 2, np.ones((1, 2)), Total(20.0))
    assert met.all()
    assert_allclose(values, [[19.995, 0.005]], rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_order_and_units_do_not_matter(unit):
    values, limits, remainder, group = messy()
    remainder[::2] = NAN
    expected = learn(values, limits, group).fill(remainder)
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(values))
    cells = np.ix_(rows, rng.permutation(6))
    renamed = np.where(group < 0, -1, 99 - group)[rows]
    model = learn(values[cells] * unit, limits[cells] * unit, renamed)
    assert_allclose(model.fill(remainder[rows] * unit) / unit, expected[cells], 1e-9)


def test_draws_cover_the_censored_values():
    truth = lognormal(1500, 6)
    values, limits = censor(truth)
    draws = learn(values, limits).draws(unknown(values), 200, np.random.default_rng(0))
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    hidden = truth[limits > 0]
    # Draws do not know that the tail beyond the limit is lognormal too, as it is here.
    assert 0.88 < ((low < hidden) & (hidden < high)).mean() < 0.95


def test_draws_carry_the_error_of_the_parameters():
    values, limits = censor(lognormal(100, 3), 0.8, slice(0, 1))
    draws = learn(values, limits).draws(unknown(values), 400, np.random.default_rng(0))
    logs = np.log(draws)
    if_independent = logs.var(axis=0).sum()
    assert logs.sum(axis=1).var() > 2 * if_independent


def test_draws_in_a_row_are_correlated():
    truth = lognormal(500, 3, correlation=0.95)
    values, limits = censor(truth)
    values[0], limits[0] = NAN, [50, NAN, 50]
    draws = learn(values, limits).draws(unknown(values), 300, np.random.default_rng(0))
    assert np.corrcoef(np.log(draws[:, :2]).T)[0, 1] > 0.8


@pytest.mark.parametrize("side", ["limits", "lower"])
def test_the_mean_is_that_of_the_draws_and_free_of_chance(side):
    truth = pd.DataFrame(lognormal(150, 3), columns=list("abc"))
    limit = 0.5 if side == "limits" else 2.0
    hidden = truth["a"] < limit if side == "limits" else truth["a"] > limit
    df = truth.assign(a=truth["a"].mask(hidden))
    options = {"k": 3, "alpha": 1, "total": None, side: {"a": limit}}
    draws = df.comp.draw(800, **options)["a"].unstack().loc[:, hidden]
    mean = df.comp.impute(estimate="mean", **options)["a"]
    assert np.all(np.abs(mean[hidden] - draws.mean()) < 4 * draws.sem())
    sums = draws.sum(axis=1)
    assert abs(mean[hidden].sum() - sums.mean()) < 2.5 * sums.sem()
    assert draws.nunique().min() > 700
    again = df[::-1].comp.impute(estimate="mean", random_state=5, **options)["a"]
    assert_allclose(again[::-1], mean, rtol=1e-9)


def test_draws_between_limits_do_not_pile_up_at_them():
    truth = pd.DataFrame(lognormal(200, 3), columns=list("abc"))
    df = truth.assign(a=truth["a"].mask(truth["a"] < 0.6))
    draws = df.comp.draw(50, k=3, alpha=1, limits={"a": 0.6}, lower={"a": 0.2})["a"]
    assert draws[draws < 0.6].between(0.2001, 0.5999).mean() > 0.995


def test_a_small_gap_is_drawn_with_the_large_censored_part_that_shares_its_total():
    truth = pd.DataFrame(lognormal(400, 4, correlation=0) ** 0.4 * [50, 30, 18, 2])
    truth = truth.comp.close(24)
    rows = truth[0] < 9.5
    df = truth.copy()
    df.loc[rows, [0, 3]] = NAN
    draws = df.comp.draw(100, k=3, alpha=1, limits={0: 9.5})
    assert_allclose(draws.sum(axis=1), 24)
    low, high = draws[3].unstack().quantile([0.05, 0.95]).to_numpy()
    assert 0.75 < truth[3].between(low, high)[rows].mean() < 0.98


def test_hundreds_of_parts_take_no_matrix_of_pairs():
    truth = lognormal(30, 1500, correlation=0.9) ** np.linspace(-2, 2, 1500)
    values, limits = censor(truth, 0.2, slice(None, None, 50))
    tracemalloc.start()
    filled = fills_and_draws(values, limits)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1500**2
    plain = log_error(truth, 0.65 * limits, limits)
    assert log_error(truth, filled, limits) < 0.8 * plain
