"""Cycles, on series whose season is known."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, quiet
from numpy.testing import assert_allclose

PARTS = list("abc")
NOISE = 0.03
FLOOR = NOISE * np.sqrt(2 / np.pi)  # the mean absolute error of a perfect model
OPTIONS = {"time": "when", "parts": PARTS, "total": None, "n_jobs": 1}


def shape(turns):
    angle = 2 * np.pi * (np.asarray(turns)[:, None] + [0, 0.3, 0.55])
    return 0.4 * np.sin(angle) + 0.15 * np.cos(2 * angle)


def series(logs, when, seed=0, **more):
    logs = logs + np.random.default_rng(seed).normal(0, NOISE, logs.shape)
    return pd.DataFrame(np.exp(logs), columns=PARTS).assign(when=when, **more)


def months(count=120, trend=0.0, seed=0):
    t, when = np.arange(count), pd.date_range("2000", periods=count, freq="MS")
    return series(shape(t / 12) + trend * t[:, None], when, seed)


def outage(truth, rows):
    frame = truth.copy()
    frame.loc[rows, PARTS] = NA
    return frame


def miss(truth, rows, **options):
    with quiet():
        filled = outage(truth, rows).comp.impute(**OPTIONS | options)
    return np.log(filled[PARTS] / truth[PARTS]).loc[rows].abs().mean(axis=None)


RUNS = [*range(30, 38), *range(75, 84)]


def test_a_strong_trend_does_not_spoil_the_season():
    truth = months(trend=0.05)
    assert miss(truth, RUNS) < 1.5 * FLOOR
    assert miss(truth, RUNS, cycles=None) > 8 * FLOOR


def test_uneven_dates():
    days = np.sort(np.random.default_rng(1).choice(2200, 150, replace=False))
    when = pd.Timestamp("2010") + pd.to_timedelta(days, unit="D")
    assert miss(series(shape(days / 365.25), when), RUNS) < 1.5 * FLOOR


def test_a_day_and_a_week_at_once():
    t, when = np.arange(840), pd.date_range("2024", periods=840, freq="h")
    truth = series(shape(t / 24) + shape(t / 168 + 0.2) / 2, when)
    assert miss(truth, range(400, 470)) < 1.5 * FLOOR


def test_a_shape_that_drifts():
    """Over the series its peak moves by half a turn, so its mean shape fits no end."""
    t = np.arange(360)
    truth = series(shape(t / 12 + t / 720), t)
    assert miss(truth, [*range(20, 29), *range(325, 334)], cycles=12) < 2 * FLOOR


def test_a_period_in_plain_numbers_need_not_be_whole():
    depth = np.arange(120) * 0.5
    truth = series(shape(depth / 3.7), depth)
    assert miss(truth, RUNS, cycles=3.7) < 1.5 * FLOOR
    assert miss(truth, RUNS) > 5 * FLOOR


def test_entities_in_opposite_seasons_keep_their_own():
    site, t = np.divmod(np.arange(240), 60)
    truth = series(shape(t / 12 + site / 2) + site[:, None], t, site=site)
    assert miss(truth, RUNS, entity="site", cycles=12) < 2 * FLOOR


def test_a_short_series_borrows_the_shape_of_others():
    """No two sites have a date in common, and none spans a whole turn."""
    site, t = np.divmod(np.arange(240), 8)
    t = t + 23 * site
    truth = series(shape(t / 12) + np.sin(site)[:, None], t, site=site)
    rows = [*range(3, 8), *range(83, 88), *range(160, 165)]
    assert miss(truth, rows, entity="site", cycles=12) < 2 * FLOOR


def test_a_random_walk_has_no_cycle():
    when = pd.date_range("2020", periods=800, freq="D")
    walk = np.random.default_rng(2).normal(0, 0.05, (800, 3)).cumsum(axis=0)
    frame = outage(series(walk, when), RUNS)
    with quiet():
        fills = [frame.comp.impute(cycles=c, **OPTIONS) for c in ("auto", None)]
    pd.testing.assert_frame_equal(*fills)


def test_row_order_origin_and_units_change_nothing():
    frame = outage(months(96).assign(when=np.arange(96)), RUNS)
    moved = frame.assign(when=2.5 * frame["when"] - 1e4, **1000 * frame[PARTS])
    moved = moved.sample(frac=1, random_state=0)
    options = OPTIONS | {"k": 40, "method": "local"}
    expected = frame.comp.impute(cycles=12, **options)[PARTS]
    filled = moved.comp.impute(cycles=30, **options).sort_index()[PARTS]
    assert_allclose(filled / 1000, expected, rtol=1e-6)


def test_odd_rows_and_parts_do_no_harm():
    """A constant part, one that was seldom measured, tied times and a lost time."""
    truth = months().assign(d=2.0, e=[1.0, 1.1, 0.9] + [NA] * 117)
    truth.loc[10, "when"], truth.loc[50, "when"] = truth.loc[11, "when"], pd.NaT
    truth.loc[10, PARTS] = truth.loc[11, PARTS]
    truth.loc[RUNS, "d"] = NA
    assert miss(truth, RUNS, parts=list("abcde")) < 2 * FLOOR


def test_a_reference_gives_its_season_to_later_rows():
    truth = months()
    new = truth[108:].assign(a=NA, b=NA, c=NA)
    filled = new.comp.impute(reference=truth[:108], **OPTIONS)
    assert np.log(filled[PARTS] / truth[PARTS]).abs().mean(axis=None) < 1.5 * FLOOR


def test_explain_says_what_each_cycle_was_worth():
    t, when = np.arange(800), pd.date_range("2020", periods=800, freq="D")
    frame = outage(series(shape(t / 7), when), RUNS)
    gain = frame.comp.explain(**OPTIONS).tuning.context["gain"]
    assert list(gain.index) == ["time", "cycle week", "cycle year"]
    assert gain["cycle week"] > 0.7 and gain["cycle year"] == 0


def test_draws_follow_the_season_and_cover_an_outages_mean():
    rows, covered = range(100, 118), []
    for seed in range(4):
        walk = np.random.default_rng(seed + 9).normal(0, 0.03, (240, 3)).cumsum(axis=0)
        truth = months(240, seed=seed)
        truth[PARTS] *= np.exp(walk)
        with quiet():
            drawn = outage(truth, rows).comp.draw(30, **OPTIONS)
        logs = np.log(
            drawn[PARTS].to_numpy().reshape(30, 240, 3) / truth[PARTS].to_numpy()
        )[:, rows]
        assert np.abs(logs.mean(axis=0)).mean() < 0.1  # a line is off by 0.3
        means = logs.mean(axis=1)
        covered += list(np.abs(means.mean(axis=0)) < 2 * means.std(axis=0))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.13)
