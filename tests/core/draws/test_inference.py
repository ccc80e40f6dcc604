"""What is computed from the draws comes out as it does without gaps."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, quiet, table, warns
from numpy.testing import assert_allclose


def lognormal(count, spread=0.7, seed=0):
    return table(*np.random.default_rng(seed).lognormal(0, spread, (count, 4)))


def log_ratio(frame):
    return np.log(frame["a"] / frame["b"])


def without_a_and_b(frame, lost):
    return frame.assign(a=frame["a"].mask(lost), b=frame["b"].mask(lost))


def over_draws(draws, statistic):
    return np.mean([statistic(one) for _, one in draws.groupby("draw")])


def share_covered(draws, truth):
    by_cell = draws.groupby(level=1)
    return truth.between(by_cell.quantile(0.05), by_cell.quantile(0.95)).mean()


@pytest.mark.parametrize("total", [None, 1])
def test_a_weak_slope_is_not_shrunk(total):
    rng, truth = np.random.default_rng(1), lognormal(1000)
    truth = truth.comp.close() if total else truth
    truth["y"] = log_ratio(truth) + rng.normal(0, 3, 1000)
    frame = without_a_and_b(truth, truth.index % 2 == 0)
    draws = frame.comp.draw(40, covariates=["y"], total=total)

    def slope(one):
        return np.polyfit(log_ratio(one), one["y"], 1)[0]

    assert over_draws(draws, slope) == pytest.approx(slope(frame.dropna()), rel=0.1)


@pytest.mark.parametrize("option", ["by", "covariates"])
def test_a_small_difference_between_groups_is_not_shrunk(option):
    def difference(one):
        return log_ratio(one).groupby(one["g"]).mean().diff()["y"]

    found = []
    for seed in range(12):  # one table is off by 0.04, so their mean by 0.012
        truth = lognormal(300, seed=seed).assign(g=np.tile(["x", "y"], 150))
        truth.loc[truth["g"] == "y", "a"] *= 1.3
        frame = without_a_and_b(truth, truth.index % 8 < 5)
        draws = frame.comp.draw(30, total=None, **{option: ["g"]})
        found.append([difference(draws), difference(frame.dropna())])
    drawn, observed = np.mean(found, axis=0)
    assert drawn == pytest.approx(observed, abs=0.04)


@pytest.mark.parametrize("method", ["jsd", "aitchison", "lm", "local"])
def test_mean_fills_keep_the_sum_of_a_skewed_part(method):
    frame = without_a_and_b(lognormal(600, 1.0), np.arange(600) % 2 == 0)
    filled = frame.comp.impute(method=method, estimate="mean", total=None)
    # The median of these parts is 0.6 times their mean.
    assert_allclose(filled[::2].mean()[:2], frame.mean()[:2], rtol=0.15)


def test_mean_fills_keep_totals_and_bounds():
    truth = lognormal(200).comp.close(100)
    frame = without_a_and_b(truth, truth.index % 3 == 0).assign(
        d=truth["d"].where(truth["d"] > 8)
    )
    filled = frame.comp.impute(estimate="mean", limits={"d": 8})
    assert_allclose(filled.sum(axis=1), 100)
    assert (filled["d"][frame["d"].isna()] < 8).all()


@pytest.mark.parametrize("options", [{"alpha": 0}, {"method": "auto"}])
def test_typical_fills_that_move_a_sum_give_a_warning(options):
    truth = lognormal(800, 0.1).mul([1, 10, 10, 10])
    truth["a"] *= lognormal(800, 1.0, seed=1)["a"]
    truth = truth.comp.close()
    frame = without_a_and_b(truth, truth.index % 2 == 0)
    with warns("fills of 'a' did.*estimate='mean'"):
        assert frame.comp.impute(**options)["a"].sum() < 0.95 * truth["a"].sum()
    frame.comp.impute(**options, estimate="mean")
    frame.comp.draw(2, **options)
    without_a_and_b(truth, truth.index % 20 == 0).comp.impute(**options)


def test_draws_learn_no_trick_from_donors_that_all_tie():
    rng = np.random.default_rng(0)
    truth = lognormal(450, 0.3) * np.where(rng.random((450, 4)) < [0, 0, 0, 0.7], 0, 1)
    frame = truth.copy()
    frame.loc[::3, "b":] = NA
    drawn = frame.comp.draw(20, k=3, alpha=1, total=None)["d"].unstack().iloc[:, ::3]
    assert drawn.mean(axis=None) == pytest.approx(frame["d"].mean(), rel=0.15)


def test_a_site_that_never_measured_a_part_has_a_wide_range():
    rng, site = np.random.default_rng(0), np.arange(480) // 8
    truth = lognormal(480, 0.1) * rng.lognormal(0, 1, (60, 4))[site]
    frame = truth.assign(a=truth["a"].mask(site >= 40), site=site)
    with quiet():
        draws = frame.comp.draw(100, entity="site", total=None)
    assert share_covered(draws["a"].loc[:, 320:], truth["a"][320:]) > 0.75
    logs = np.log(draws["a"]).unstack()
    assert logs[320].corr(logs[321]) > 0.7 > 0.4 > logs[320].corr(logs[400])


def test_a_region_that_never_measured_a_part_has_a_wide_range():
    rng = np.random.default_rng(0)
    place = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"])
    waves = np.sin(place.to_numpy() @ rng.normal(0, 7, (2, 30)) + rng.random(30) * 7)
    truth = lognormal(600, 0.1)
    truth["a"] *= np.exp(waves.sum(axis=1) / 4)
    out = ((place * 2 % 1 - 0.5).abs() < 0.25).all(axis=1)
    frame = truth.assign(a=truth["a"].mask(out)).join(place)
    with quiet():
        draws = frame.comp.draw(100, coordinates=["x", "y"], total=None)
    drawn = draws["a"][np.tile(out, 100)]
    assert share_covered(drawn, truth["a"][out]) > 0.75


def test_the_draws_of_an_outage_go_together():
    walks = np.random.default_rng(2).normal(0, 0.1, (30, 40, 3)).cumsum(axis=1)
    truth = table(*np.exp(walks).reshape(-1, 3))
    truth = truth.assign(site=truth.index // 40, day=truth.index % 40)
    out = (truth["day"] - truth["site"] % 20).between(3, 14)
    frame = truth.assign(a=truth["a"].where(~out, NA))
    draws = frame.comp.draw(100, entity="site", time="day")[np.tile(out, 100)]
    means = draws.groupby(["draw", "site"])["a"].mean()
    assert share_covered(means, truth[out].groupby("site")["a"].mean()) > 0.75


def test_rows_that_only_a_category_describes_have_its_whole_spread():
    truth = lognormal(400, 0.5).comp.close().assign(g=np.tile(["x", "y"], 200))
    frame = truth.copy()
    frame.loc[:99, :"d"] = NA
    with quiet():
        draws = frame.comp.draw(20, covariates=["g"], total=1)
    drawn = log_ratio(draws.loc[(slice(None), slice(99)), :])
    assert drawn.std() == pytest.approx(log_ratio(frame).std(), rel=0.1)


def test_small_rows_that_miss_by_much_do_not_inflate_the_sums_of_large_ones():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(8):
        size = rng.normal(0, 2, (60, 1))
        noise = np.where(size > 0, 0.1, 1.5) * rng.normal(size=(60, 4))
        truth = table(*np.exp(size + noise))
        lost = truth.index % 3 == 0
        frame = truth.assign(a=truth["a"].mask(lost))
        with quiet():
            filled = frame.comp.impute(method="local", estimate="mean", total=None)
        ratios.append(filled["a"][lost].sum() / truth["a"][lost].sum())
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_all_of_a_small_remainder_does_not_become_all_of_a_large_one():
    rng = np.random.default_rng(0)
    rare = rng.random(600) * 0.02 * (rng.random(600) < 0.5)
    large = rng.random(600) * 0.8 * (rng.random(600) < 0.7)
    rest = (1 - rare - large)[:, None] * rng.dirichlet([5, 5], 600)
    truth = table(*np.column_stack([rare, large, rest]))
    lost = truth.index % 2 == 0
    with quiet():
        drawn = without_a_and_b(truth, lost).comp.draw(40, total=1)
    mean = drawn["a"].groupby(level=1).mean()
    assert mean[lost].sum() == pytest.approx(truth["a"][lost].sum(), rel=0.2)
