"""``scale=`` and ``aggregates=``, with ``impute`` and ``draw``."""

import numpy as np
import pytest
from helpers import NA, correlated, error, hide, table, warns
from numpy.testing import assert_allclose

from pdcomp import CompositionError, ImputationWarning

TRUTH = 100 * correlated(120)
GAPS, PARTS = hide(TRUTH, 0.3, 4), list(TRUTH)
METHODS = ["jsd", "local", "lm", "auto"]


@pytest.mark.parametrize("method", METHODS)
def test_a_column_in_another_unit_is_filled_in_that_unit(method):
    mixed = GAPS.assign(f=GAPS["f"] * 1e4)
    filled = mixed.comp.impute(method=method, scale={"f": 1e-4})
    assert filled.where(mixed.notna()).equals(mixed)
    expected = GAPS.comp.impute(method=method)
    assert_allclose(filled.assign(f=filled["f"] / 1e4), expected, rtol=1e-6)


def test_a_limit_is_in_its_columns_unit():
    mixed = TRUTH.assign(f=TRUTH["f"] * 1e4)
    limit = mixed["f"].quantile(0.2)
    low = mixed["f"] < limit
    mixed["f"] = mixed["f"].mask(low)
    filled = mixed.comp.impute(scale={"f": 1e-4}, limits={"f": limit})
    assert_allclose(filled["f"][low], 1e4 * TRUTH["f"][low])


@pytest.mark.parametrize(
    ("scale", "kind"),
    [({"f": 0}, ValueError), ({"z": 2}, CompositionError), (1e-4, TypeError)],
)
def test_bad_scales(scale, kind):
    with pytest.raises(kind, match="scale"):
        GAPS.comp.impute(scale=scale)


def test_a_weighted_sum_on_paper():
    frame = table([2, NA, 50], [NA, 10, 50], [1, 1, 50], t=[11, 12, NA])
    filled = frame.comp.impute(total=None, aggregates={"t": {"a": 1, "b": 0.9}})
    assert_allclose(filled[["a", "b"]], [[2, 10], [3, 10], [1, 1]])


AGGREGATES = {
    "plain": {"x": {"a": 1, "b": 1, "c": 1}},
    "weighted": {"x": {"a": 1, "b": 0.9}},
    "nested": {"x": {"a": 1, "b": 1}, "y": {"x": 1, "c": 1}},
    "overlapping": {"x": {"a": 1, "b": 1}, "y": {"b": 1, "c": 1}},
}


def summed(frame, aggregates):
    frame = frame.copy()
    for name, members in aggregates.items():
        frame[name] = sum(weight * frame[part] for part, weight in members.items())
    return frame[list(aggregates)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("aggregates", AGGREGATES.values(), ids=AGGREGATES)
def test_fills_and_draws_meet_subtotals_and_the_total(aggregates, method):
    frame = GAPS.join(summed(TRUTH, aggregates))
    options = {"method": method, "aggregates": aggregates}
    filled, drawn = frame.comp.impute(**options), frame.comp.draw(2, **options)
    for result in (filled, drawn):
        assert_allclose(summed(result, aggregates), result[list(aggregates)], rtol=1e-6)
        assert_allclose(result[PARTS].sum(axis=1), 100, rtol=1e-6)
    alone = GAPS.comp.impute(method=method)
    assert error(TRUTH, filled[PARTS], GAPS) < error(TRUTH, alone, GAPS)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("counted", [True, False], ids=["in another part", "nowhere"])
def test_members_stay_below_a_subtotal_that_has_unlisted_ones(method, counted):
    share = np.random.default_rng(0).uniform(0.1, 0.9, len(GAPS)) if counted else 1
    frame = GAPS.assign(x=TRUTH["a"] + TRUTH["b"] + share * TRUTH["f"])
    frame = frame if counted else frame.drop(columns="f")
    filled = frame.comp.impute(method=method, aggregates={"x": ["a", "b", ...]})
    rest = frame["x"] - filled["a"] - filled["b"]
    assert (rest >= 0).all()
    last = filled["f"] if counted else rest
    assert_allclose(filled[list("abcde")].sum(axis=1) + last, 100, rtol=1e-6)


def test_a_typing_error_costs_only_its_own_row():
    frame = GAPS.assign(x=TRUTH["a"] + TRUTH["b"])
    frame.loc[120] = [30, NA, NA, 10, 10, 10, 3]
    with warns(r"1 row \(120\): left unfilled, as the observed cells or the bounds"):
        filled = frame.comp.impute(aggregates={"x": ["a", "b"]})
    assert filled.loc[120].equals(frame.loc[120])
    assert filled[:120].notna().all(axis=None)


def test_a_censored_member_keeps_its_limit_and_its_subtotal():
    limit = TRUTH["a"].quantile(0.3)
    low = TRUTH["a"] < limit
    frame = TRUTH.assign(x=TRUTH["a"] + TRUTH["b"])
    frame.loc[low, ["a", "b", "c"]] = np.nan
    filled = frame.comp.impute(limits={"a": limit}, aggregates={"x": ["a", "b"]})
    assert (filled["a"][low] <= limit).all()
    assert_allclose(filled["a"] + filled["b"], frame["x"])
    assert_allclose(filled[PARTS].sum(axis=1), 100)


def test_a_limit_on_a_subtotal_holds_for_its_members():
    frame = TRUTH.assign(x=TRUTH["a"] + TRUTH["b"])
    limit = frame["x"].quantile(0.2)
    low = frame["x"] < limit
    frame.loc[low, ["a", "b", "c", "x"]] = NA
    options = {"aggregates": {"x": ["a", "b"]}}
    for call in (frame.comp.impute, lambda **kw: frame.comp.draw(1, **kw).loc[0]):
        result = call(limits={"x": limit}, **options)
        assert (result["x"][low] < limit).all()
        assert_allclose(result["x"], result["a"] + result["b"])
    with warns("bounds of subtotals may be broken"):
        frame.comp.impute(lower={"x": limit}, **options)


def test_a_unit_is_not_converted_twice():
    frame = GAPS.assign(f=1e4 * GAPS["f"], x=TRUTH["e"] + TRUTH["f"])
    with pytest.raises(CompositionError, match="converted twice"):
        frame.comp.impute(scale={"f": 1e-4}, aggregates={"x": {"e": 1, "f": 1e-4}})
    with pytest.warns(ImputationWarning, match="'f' in another unit"):
        frame[PARTS].comp.impute(scale={"f": 1e-4}, reference=TRUTH)
