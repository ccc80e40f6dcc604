"""Detection limits, through the accessor."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, error, quiet, table, warns
from numpy.testing import assert_allclose

from pdcomp import CompositionError

CLOSED = correlated()
OPEN = CLOSED.mul(np.random.default_rng(0).lognormal(size=300), axis=0)


def censor(truth):
    limits = truth[["a", "c"]].quantile(0.25)
    return truth.mask(truth < limits.reindex(truth.columns)), limits


@pytest.mark.parametrize("truth", [CLOSED, OPEN, CLOSED.round(4)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_fills_and_draws_lie_under_the_limits_beside_other_gaps(truth, dtype):
    frame, limits = censor(truth)
    frame.loc[::7, ["d", "e"]] = NA
    frame.loc[::11, "f"] = NA
    frame = frame.astype(dtype)
    draws = frame.comp.draw(4, limits=limits, k=5, alpha=0)
    for filled in (frame.comp.impute(5, 0, limits=limits), draws.loc[0], draws.loc[3]):
        assert filled.where(frame.notna()).equals(frame)
        assert (filled > 0).all(axis=None)
        for part, limit in limits.items():
            assert filled.loc[frame[part].isna(), part].max() < limit
        if truth is CLOSED:
            assert_allclose(filled.sum(axis=1), 1, rtol=1e-6)


def test_the_model_beats_a_share_of_the_limit():
    frame, limits = censor(OPEN)
    filled = frame.comp.impute(limits=limits)
    assert error(OPEN, filled, frame) < 0.6 * error(
        OPEN, frame.fillna(0.65 * limits), frame
    )


def test_limits_by_cell_tell_censored_from_missing():
    frame, by_part = censor(OPEN)
    limits = frame.isna().where(frame.isna()).astype(float) * by_part
    large = OPEN["a"].idxmax()
    frame.loc[large, "a"] = NA
    result = frame.comp.explain(limits=limits[::-1])
    assert result.data.loc[large, "a"] > 5 * by_part["a"]
    assert result.rows.loc[large, ["status", "method"]].tolist() == ["imputed", "jsd"]
    assert set(result.rows.drop(large)["status"]) == {"censored"}


def test_from_parse_and_a_true_zero_stays():
    text = OPEN.round(4).astype(str).assign(name="x")
    text.loc[OPEN["a"] < 0.03, "a"] = "<0.03"
    text.loc[0, ["a", "b"]] = ["0", "n.a."]
    data, limits = text.comp.parse()
    filled = data.comp.impute(limits=limits)
    assert filled.loc[0, "a"] == 0 and filled.notna().all(axis=None)
    assert (
        filled.loc[text["a"] == "<0.03", "a"]
        .between(0, 0.03, inclusive="neither")
        .all()
    )


def test_a_limit_wins_over_a_total():
    frame = CLOSED.copy()
    frame.loc[0, "a"] = NA
    with warns(r"1 row \(0\): unable to meet both"):
        assert 0 < frame.comp.impute(limits={"a": 1e-4}).loc[0, "a"] < 1e-4


def test_a_part_that_is_never_detected():
    with warns("0.65 times an upper limit"):
        assert_allclose(
            OPEN.assign(a=NA).comp.impute(limits={"a": 2}, total=None)["a"], 1.3
        )


def test_a_reference_informs_the_model():
    frame, limits = censor(OPEN)
    rows = frame[frame["a"].isna()][:5]
    filled = rows.comp.impute(limits=limits, reference=OPEN.drop(rows.index))
    assert_allclose(filled["a"], OPEN.loc[rows.index, "a"], rtol=0.6)


@pytest.mark.parametrize(
    ("limits", "kind", "message"),
    [
        ([0.1], TypeError, "limits must be a number, a Series"),
        ({"z": 1}, CompositionError, "limits= names columns that the table lacks: 'z'"),
        ({"b": -1}, CompositionError, "limit of 'b' must be a positive number.*not -1"),
        (pd.DataFrame({"b": ["x", "y"]}), CompositionError, "Limits must be numbers"),
        (
            pd.DataFrame({"b": [0, 0]}),
            CompositionError,
            "limit of 0.0 at row 1, column 'b'",
        ),
        (pd.DataFrame({"b": [1]}), CompositionError, "limits lacks the rows 1"),
    ],
)
def test_bad_limits(limits, kind, message):
    with pytest.raises(kind, match=message):
        table([1, 2, 3], [1, NA, 3]).comp.impute(limits=limits)


def test_one_limit_for_all_parts():
    frame = OPEN.mask(OPEN < 0.01)
    by_part = frame.comp.impute(limits=dict.fromkeys(frame, 0.01))
    assert frame.comp.impute(limits=0.01).equals(by_part)


def test_a_limit_far_above_the_part_does_not_raise_the_fill():
    frame = OPEN[:20].copy()
    frame.loc[5, "a"] = NA
    with quiet():
        low = frame.comp.impute(limits={"a": 50}).loc[5, "a"]
    with warns("far above every detected value"):
        high = frame.comp.impute(limits={"a": 5000}).loc[5, "a"]
    assert high == pytest.approx(low, rel=0.05)
    assert high == pytest.approx(OPEN.loc[5, "a"], rel=0.5)


def test_censored_major_parts_keep_a_noisy_total():
    truth = CLOSED.mul(np.random.default_rng(0).normal(100, 0.1, 300), axis=0)
    frame, limits = censor(truth)
    sums = frame.comp.draw(20, limits=limits).sum(axis=1)
    assert sums.between(99.3, 100.7).all()
    assert sums.groupby(level=1).std()[frame["a"].isna()].min() > 0.01


def test_a_reference_in_other_units_is_not_dropped_in_silence():
    frame, limits = censor(OPEN)
    with warns("modelled without it"):
        frame.comp.impute(limits=limits, reference=OPEN * 1000)


def test_a_large_limit_in_a_full_row_warns_and_adds_no_more_than_rounding():
    frame = CLOSED.drop(columns="a").comp.close().assign(a=NA)
    with warns("unable to meet both"):
        filled = frame.comp.impute(limits={"a": 0.4}, total=1)
    assert_allclose(filled["a"], 0.005)
