"""Censored cells of skewed parts, and of entities that are sampled again and again."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from pdcomp.core.engine import Fitted
from pdcomp.core.methods.censored import series
from pdcomp.core.methods.censored.model import CensoredModel

PARTS = list("abcd")
WELLS = {"entity": "well", "time": "year"}


def panel(wells=60, years=8, trend=0.0, seed=0):
    rng = np.random.default_rng(seed)
    well, year = np.divmod(np.arange(wells * years), years)
    level = 0.8 * rng.normal(size=(wells, 4)) + 0.6 * rng.normal(size=(wells, 1))
    slope = rng.normal(0, trend, (wells, 4))
    logs = (
        level[well] + slope[well] * year[:, None] + rng.normal(0, 0.2, (len(well), 4))
    )
    return pd.DataFrame(np.exp(logs), columns=PARTS).assign(well=well, year=year)


def censored(truth, hidden=None, limit=0.6):
    """The accessor and its options."""
    hidden = truth[PARTS] < limit if hidden is None else hidden
    frame = truth.assign(**truth[PARTS].mask(hidden))
    limits = (hidden * limit).where(hidden)
    return frame.comp, {
        "parts": PARTS,
        "limits": limits,
        "total": None,
        "k": 3,
        "method": "local",
    }


def errors(truth, hidden=None, limit=0.6, **context):
    comp, options = censored(truth, hidden, limit)
    with quiet():
        filled = comp.impute(**options, **context)
    return np.log(filled[PARTS] / truth[PARTS]).to_numpy()[options["limits"].notna()]


def error(*args, **options):
    return np.abs(errors(*args, **options)).mean()


def test_a_background_level_keeps_fills_from_going_too_low():
    truth = panel(3000, 1)
    truth[PARTS] += 0.4
    # A normal of the plain logs puts them about 0.17 too low.
    assert -0.13 < np.median(errors(truth, limit=0.9)) < 0.02


@pytest.mark.parametrize("context", [{}, WELLS])
def test_wells_that_share_a_floor_are_filled_close_to_it(context):
    truth = panel()
    noise = np.random.default_rng(1).lognormal(0, 0.03, (len(truth), 4))
    truth[PARTS] = (1 + truth[PARTS] ** 1.5) * noise
    assert error(truth, limit=1.25, **context) < 0.15


@pytest.mark.parametrize("trend", [0, 0.12])
def test_series_cut_the_error_by_a_fifth_below_one_limit(trend):
    # Sixty wells are few: from seed to seed, the ratio runs from 0.76 to 0.82.
    panels = [panel(trend=trend, seed=seed) for seed in range(3)]
    assert sum(error(p, **WELLS) for p in panels) < 0.8 * sum(map(error, panels))


def test_time_follows_a_trend():
    truth = panel(trend=0.3)
    hidden = (truth[PARTS] < 50).mul(truth.index % 3 == 0, axis=0)
    timed = error(truth, hidden, 50, **WELLS)
    assert timed < 0.3 and timed < 0.6 * error(truth, hidden, 50, entity="well")


def test_an_entity_that_says_nothing_costs_little():
    truth = panel(480, 1).assign(well=np.arange(480) // 8, year=np.arange(480) % 8)
    assert error(truth, **WELLS) < 1.03 * error(truth)


def test_order_units_and_blocks_do_not_matter(monkeypatch):
    truth = panel(20).astype({"well": float, "year": float})
    truth.loc[::7, "year"], truth.loc[::11, "well"] = np.nan, np.nan
    truth["year"] //= 2
    comp, options = censored(truth)
    expected = comp.impute(**options, **WELLS)[PARTS]
    monkeypatch.setattr(series, "BLOCK_ENTRIES", 300)
    other = truth.sample(frac=1, random_state=0).assign(year=365 * truth["year"] + 9)
    other[PARTS] *= 1000
    comp, options = censored(other.iloc[:, ::-1], limit=600)
    filled = comp.impute(**options, **WELLS).sort_index()
    assert_allclose(filled[PARTS] / 1000, expected, rtol=1e-9)


def test_draws_cover_and_a_wells_cells_move_together():
    truth = panel()
    comp, options = censored(truth)
    hidden = options["limits"].notna().to_numpy()
    draws = comp.draw(100, **options, **WELLS)[PARTS].to_numpy()
    draws = np.log(draws.reshape(100, -1, 4) / truth[PARTS].to_numpy())
    low, high = np.quantile(draws[:, hidden], [0.05, 0.95], axis=0)
    assert 0.84 < np.mean((low < 0) & (high > 0)) < 0.95
    unseen = draws.reshape(100, 60, 8, 4).transpose(0, 1, 3, 2)
    unseen = unseen[:, hidden.reshape(60, 8, 4).all(axis=1)]
    assert unseen.sum(axis=2).var(axis=0).mean() > 3 * 8 * unseen.var(axis=0).mean()


def one_series(days=600):
    rng = np.random.default_rng(0)
    logs = lfilter([0.3], [1, -0.95], rng.normal(size=(days, 4)), axis=0)
    logs += rng.normal(0, 0.1, logs.shape)
    return pd.DataFrame(np.exp(logs), columns=PARTS).assign(day=range(days))


def test_draws_go_together_in_a_run_of_dates_and_not_between_runs():
    truth = one_series()
    hidden = (truth[PARTS] < 0).assign(a=truth["day"] % 100 // 20 == 2)
    comp, options = censored(truth, hidden, 1000)
    with quiet():
        draws = comp.draw(200, **options, time="day")["a"].unstack()
    together = np.log(draws[[49, 50, 150]]).corr()
    assert together.loc[49, 50] > 0.5 and abs(together.loc[50, 150]) < 0.25


def test_a_long_series_is_cut_evenly_and_never_within_a_visit(monkeypatch):
    monkeypatch.setattr(series, "LONGEST", 3)
    own, time = np.repeat([0, 1, 2], [4, 2, 7]), [1, 2, 3, 4, 1, 2, 1, 2, 3, 3, 4, 5, 6]
    pieces = series._pieces(own, np.array(time, dtype=float))
    assert pieces.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 3, 3, 4, 5, 5]


def test_the_errors_of_levels_have_the_correlations_asked_for():
    kept = np.array([0, 0.9, 0.5, 0.8, 0, 0.6])[:, None] * np.ones(2000)
    wander = series.Wander(np.arange(6), 1 + 0 * kept, kept, np.eye(2000))
    errors = np.cov(wander.added(0 * kept, np.random.default_rng(0)))
    assert_allclose(errors[0], [1, 0.9, 0.45, 0.36, 0, 0], atol=0.07)
    assert_allclose(np.diag(errors), 1, atol=0.1)


def test_new_rows_take_the_level_of_their_well():
    pytest.importorskip("sklearn")
    from pdcomp.sklearn import CompositionalImputer

    truth = panel()
    old, new = truth[truth["year"] > 0], truth[truth["year"] == 0]
    imputer = CompositionalImputer(
        k=3, method="local", parts=PARTS, total=None, limits={"a": 20}, **WELLS
    )
    with quiet():
        filled = np.asarray(imputer.fit(old).transform(new.assign(a=np.nan)))[:, 0]
        stranger = np.asarray(imputer.transform(new.assign(a=np.nan, well=-1)))[:, 0]
    assert np.abs(np.log(filled / new["a"])).mean() < 0.22
    assert 0.5 < np.abs(np.log(stranger / new["a"])).mean() < 1


@pytest.mark.parametrize("later", [1e3, 1e9])
def test_a_date_long_after_the_fit_does_not_send_fills_to_zero(later):
    pytest.importorskip("sklearn")
    from pdcomp.sklearn import CompositionalImputer

    truth = panel(trend=0.1)
    hidden = truth["a"] < 0.6
    frame = truth.assign(a=truth["a"].mask(hidden))
    imputer = CompositionalImputer(
        k=3, method="local", parts=PARTS, total=None, limits={"a": 0.6}, **WELLS
    )
    with quiet():
        late = np.asarray(imputer.fit(frame).transform(frame.assign(year=later)))
        stranger = np.asarray(imputer.transform(frame.assign(well=-1)))
    misses = np.log([late[:, 0] / truth["a"], stranger[:, 0] / truth["a"]])
    of_late, of_stranger = np.abs(misses[:, hidden]).mean(axis=1)
    assert of_late < 1.1 * of_stranger


@pytest.mark.parametrize(
    "change",
    [
        {"well": 0},
        {"year": 3},
        {"well": np.arange(48)},
        {"d": 2.0},
        {"d": 0.1},
        {"d": lambda t: 2 * t["c"]},
        {"d": lambda t: 1 + t["well"]},
        {"b": 0.1, "c": 0.1, "d": 0.1},
    ],
)
@pytest.mark.parametrize("more", [{}, {"by": "half"}, {"coordinates": ["x"]}])
def test_odd_panels_get_fills_within_their_limits(change, more):
    truth = panel(6).assign(half=np.arange(48) % 2, x=np.arange(48) // 8, **change)
    comp, options = censored(truth)
    with quiet():
        filled = comp.impute(**options, **WELLS, **more)[PARTS].to_numpy()
    filled = filled[options["limits"].notna()]
    assert ((filled > 0.005) & (filled < 0.6)).all()


def test_the_fitted_table_is_filled_once_and_as_any_other(monkeypatch):
    comp, options = censored(panel())
    calls, fill, prepare = [], CensoredModel.fill, Fitted.prepare
    monkeypatch.setattr(CensoredModel, "fill", lambda *a: calls.append(1) or fill(*a))
    with quiet():
        once = comp.impute(**options, **WELLS)
        monkeypatch.setattr(Fitted, "prepare", lambda f, rows: prepare(f, rows[:]))
        assert_allclose(comp.impute(**options, **WELLS), once, rtol=1e-12)
    assert len(calls) == 1 + 2
