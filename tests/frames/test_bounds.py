"""``lower=`` and ``limits=`` in their forms, and what is said when they look wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, quiet, table, warns
from numpy.testing import assert_allclose

from pdcomp import CompositionError

CLOSED = 100 * correlated(150)
OPEN = CLOSED.mul(np.random.default_rng(1).lognormal(0, 0.4, 150), axis=0)
LIMIT = OPEN["a"].quantile(0.25)
CENSORED = OPEN.assign(a=OPEN["a"].mask(OPEN["a"] < LIMIT))


@pytest.mark.parametrize("method", ["jsd", "local", "aitchison", "lm", "auto"])
@pytest.mark.parametrize("truth", [CLOSED, OPEN], ids=["closed", "open"])
def test_fills_and_draws_lie_between_their_bounds(truth, method):
    frame = hide(truth, 0.2)
    lower = (0.8 * truth[["a", "b"]]).where(frame.isna())
    limits = (1.1 * truth[["b", "c"]]).where(frame.isna())
    options = {"lower": lower, "limits": limits, "method": method}
    with quiet():
        results = frame.comp.impute(**options), frame.comp.draw(2, **options).loc[1]
    for result in results:
        assert result.notna().all(axis=None)
        assert not (result[["a", "b"]] < lower).any(axis=None)
        assert not (result[["b", "c"]] > limits).any(axis=None)
        if truth is CLOSED:
            assert_allclose(result.sum(axis=1), 100)


def test_values_above_the_range_are_filled_above_it():
    top = OPEN["a"].quantile(0.85)
    high = OPEN["a"] > top
    filled = OPEN.assign(a=OPEN["a"].mask(high)).comp.impute(lower={"a": top})["a"]
    assert (filled[high] > top).all()
    assert filled[high].mean() == pytest.approx(OPEN["a"][high].mean(), rel=0.15)


def test_a_lower_bound_above_its_limit():
    with pytest.raises(CompositionError, match="No value lies between"):
        CENSORED.comp.impute(lower={"a": 3}, limits={"a": 2})


def test_the_least_value_and_a_column_serve_as_limits():
    least = CENSORED["a"].min()
    expected = CENSORED.comp.impute(limits={"a": least})
    assert CENSORED.comp.impute(limits="min").equals(expected)
    filled = CENSORED.assign(lod=least).comp.impute(limits={"a": "lod"})
    assert filled.drop(columns="lod").equals(expected)


def test_limits_that_reach_no_cell():
    with warns("no cell|no gap|no missing"):
        CENSORED.comp.impute(limits={"b": 1})


def test_limits_out_of_step_after_a_sort():
    limits = CENSORED[["a"]].isna().mul(LIMIT).replace(0, NA)
    with warns("sorted or renumbered"):
        CENSORED.sort_values("b", ignore_index=True).comp.impute(limits=limits)


def test_a_limit_that_is_implausible_for_a_gap():
    frame, row = CENSORED.copy(), OPEN["a"].idxmax()
    frame.loc[row, "a"] = NA
    with warns(rf"\({row}\)"):
        frame.comp.impute(limits={"a": LIMIT})


def test_no_sample_is_invented_from_limits_alone():
    frame = OPEN.copy()
    frame.loc[3] = NA
    with warns(r"\(3\): left unfilled"):
        assert frame.comp.impute(limits=1).loc[3].isna().all()


def test_a_part_that_is_almost_all_censored():
    limit = OPEN["a"].quantile(0.9)
    with warns("80%"):
        OPEN.assign(a=OPEN["a"].mask(OPEN["a"] < limit)).comp.impute(
            limits={"a": limit}
        )


def test_a_reference_that_measured_the_part_lifts_that_doubt():
    limit = OPEN["a"].quantile(0.9)
    frame = OPEN.assign(a=OPEN["a"].mask(OPEN["a"] < limit))[:100]
    filled = frame.comp.impute(limits={"a": limit}, reference=OPEN[100:])
    assert filled.notna().all(axis=None)


def test_explain_says_that_censored_cells_have_their_own_model():
    result = CENSORED.comp.explain(limits={"a": LIMIT}, method="lm")
    assert "own model" in repr(result)


def test_evaluate_scores_censoring_beside_the_usual_substitutes():
    errors = OPEN.comp.evaluate(censor=0.2).summary.iloc[:, 0]
    assert len(errors) == 3
    assert errors.iloc[0] < errors.iloc[1:].min()


def test_durations_are_parts():
    hours = table([8, 8, 8], [9, 7, 8], [8, NA, 10]).apply(pd.to_timedelta, unit="h")
    filled = hours.comp.impute(total=pd.Timedelta("24h"))
    assert filled.loc[2, "b"] == pd.Timedelta("6h")
    assert filled.dtypes.equals(hours.dtypes)


def test_a_parsed_table_brings_both_bounds():
    top = round(OPEN["b"].quantile(0.9), 1)
    text = OPEN.round(3).astype(str)
    text.loc[OPEN["a"] < LIMIT, "a"] = f"<{LIMIT:.3f}"
    text.loc[OPEN["b"] > top, "b"] = f">{top}"
    parsed = text.comp.parse()
    filled = parsed.impute()
    assert filled.equals(parsed.explain().data)
    assert filled.equals(
        parsed.data.comp.impute(limits=parsed.limits, lower=parsed.lower)
    )
    for result in (filled, parsed.draw(2).loc[1]):
        assert (result["a"][OPEN["a"] < LIMIT] <= LIMIT + 1e-3).all()
        assert (result["b"][OPEN["b"] > top] >= top).all()


def test_evaluate_says_when_old_limits_tilt_it_toward_a_substitute():
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(size=(500, 3)))
    frame[0] = frame[0].where(frame[0] > 1)
    with warns("A substitute came first"):
        study = frame.comp.evaluate(censor=0.2, limits={0: 1})
    assert study.summary.index[0] == "0.65 x limit"
