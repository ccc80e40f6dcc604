"""``margins=`` and ``integers=``, through the accessor."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, table, warns
from numpy.testing import assert_allclose

from pdcomp import CompositionError

PARTS = list("abcde")
FIXED = {"k": 3, "alpha": 1}


def regions(seed=0, count=12, years=4):
    rng = np.random.default_rng(seed)
    own = rng.normal(np.log([900, 500, 300, 200, 100]), 0.5, (count, 1, 5))
    values = np.exp(own + rng.normal(0, 0.1, (count, years, 5))).reshape(-1, 5)
    index = pd.MultiIndex.from_product(
        [range(count), range(2001, 2001 + years)], names=["region", "year"]
    )
    return pd.DataFrame(values, index, PARTS)


def suppressed(truth, seed=0):
    """Three cells in four rows of ten."""
    rng = np.random.default_rng([seed, 1])
    cells = rng.random(truth.shape).argsort(axis=1) < 3
    return truth.mask(cells & (rng.random((len(truth), 1)) < 0.4))


def published(truth):
    return {"total": truth.sum(axis=1), "margins": truth.groupby("year").sum(), **FIXED}


def assert_adds_up(filled, truth, down=PARTS):
    assert_allclose(filled[PARTS].sum(axis=1), truth.sum(axis=1), rtol=1e-11)
    by_year = (frame[down].groupby("year").sum() for frame in (filled, truth))
    assert_allclose(*by_year, rtol=1e-11)


TRUTH = regions().round()
GAPS = suppressed(TRUTH)


def test_sums_that_settle_the_gaps_worked_on_paper():
    frame = table([NA, NA, 5], [NA, 4, NA], [1, 1, 8], [3, 3, 4], [2, 2, 6])
    margins = {"a": 11, "b": 13, "c": 26}
    filled = frame.comp.impute(total=10, margins=margins, **FIXED)
    assert_allclose(filled[:2], [[2, 3, 5], [3, 4, 3]])


def test_margins_bring_the_fills_nearer_the_truth():
    blind = GAPS.comp.impute(total=TRUTH.sum(axis=1), **FIXED)
    filled = GAPS.comp.impute(**published(TRUTH))
    assert np.abs(filled - TRUTH).sum().sum() < 0.9 * np.abs(blind - TRUTH).sum().sum()


def test_row_order_column_order_and_units_do_not_matter():
    truth = regions()
    frame, order = suppressed(truth), np.random.default_rng(0).permutation(len(truth))
    other = (frame.iloc[order, ::-1] * 1e-4).comp.impute(**published(truth * 1e-4))
    filled = frame.comp.impute(**published(truth))
    assert_allclose(other.loc[frame.index, PARTS] * 1e4, filled, rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("integers", [False, True])
def test_fills_means_and_draws_keep_margins_subtotals_and_bounds(seed, integers):
    truth = regions(seed).round()
    gaps = suppressed(truth, seed)
    lower = (truth // 50 * 50).where(gaps.isna())[["a", "e"]]
    options = published(truth) | {"lower": lower, "limits": lower + 49}
    options |= {"aggregates": {"bcd": list("bcd")}, "integers": integers}
    frame = gaps.assign(bcd=truth[list("bcd")].sum(axis=1))
    draws = frame.comp.draw(3, **options)
    singles = [frame.comp.impute(**options, estimate=e) for e in ("typical", "mean")]
    for filled in (*singles, draws.loc[0], draws.loc[2]):
        assert_adds_up(filled, truth)
        assert_allclose(filled[list("bcd")].sum(axis=1), frame["bcd"], rtol=1e-11)
        inside = filled[["a", "e"]] - lower
        assert not ((inside < 0) | (inside > 49)).any(axis=None)
        assert filled.where(frame.notna()).astype(float).equals(frame)
        assert (filled % 1 == 0).all(axis=None) == integers
    assert not draws.loc[0].equals(draws.loc[2])


@pytest.mark.parametrize("down", [True, False])
def test_a_whole_fill_is_next_to_the_fraction_and_integer_columns_stay(down):
    options = published(TRUTH) | ({} if down else {"margins": None})
    whole = GAPS.astype("Int32").comp.impute(**options, integers=True)
    assert (whole.dtypes == "Int32").all()
    assert (np.abs(whole - GAPS.comp.impute(**options)) < 1).all(axis=None)
    assert (whole.sum(axis=1) == options["total"]).all()


@pytest.mark.parametrize("integers", [False, True])
def test_margins_that_cross_and_one_for_all_rows(integers):
    margins = [TRUTH.groupby(key).sum() for key in ("year", "region")] + [TRUTH.sum()]
    options = published(TRUTH) | {"margins": margins, "integers": integers}
    filled = GAPS.comp.impute(**options)
    assert_adds_up(filled, TRUTH)
    assert_allclose(filled.groupby("region").sum(), margins[1])


def test_groups_of_donors_need_not_be_those_of_the_margins():
    halves = TRUTH.index.get_level_values("region") % 2
    assert_adds_up(GAPS.comp.impute(by=halves, **published(TRUTH)), TRUTH)


@pytest.mark.parametrize("integers", [False, True])
def test_gaps_that_stay_keep_their_share_of_the_margins(integers):
    options = published(TRUTH) | {"integers": integers}
    where = GAPS.isna().assign(a=False)
    every, some = (GAPS.comp.impute(**options, where=w) for w in (None, where))
    assert_allclose(some, every.assign(a=GAPS["a"]))
    draws = GAPS.comp.draw(2, **options, where=where)
    assert_allclose(draws.loc[1].groupby("year").sum()["b"], options["margins"]["b"])


def test_a_run_too_long_to_fill_keeps_its_share_too():
    frame = TRUTH.copy()
    frame.loc[[3], ["a", "b"]] = frame.loc[[(5, 2002), (7, 2002)], ["a", "c"]] = NA
    options = {"total": TRUTH.sum(axis=1), "margins": TRUTH.groupby("year").sum()}
    options |= {"entity": "region", "time": "year", "method": "local"}
    filled = frame.comp.impute(**options, max_gap=2, integers=True)
    assert filled.isna().sum().tolist() == [4, 4, 0, 0, 0]
    assert filled["c"].groupby("year").sum().equals(options["margins"]["c"])


def test_a_margin_of_a_subtotal_or_of_the_total_binds_the_members():
    frame = TRUTH.assign(ab=TRUTH["a"] + TRUTH["b"], all=TRUTH.sum(axis=1))
    margins = frame.groupby("year").sum()[["b", "ab", "all"]]
    frame.loc[(0, 2001), ["a", "b", "ab", "c"]] = NA
    options = {"aggregates": {"ab": ["a", "b"]}, "total": "all", "margins": margins}
    assert_allclose(frame.comp.impute(**options, **FIXED)[PARTS], TRUTH)


def test_a_part_in_another_unit_has_its_margin_in_that_unit():
    margins = TRUTH.assign(e=TRUTH["e"] * 1000).groupby("year").sum()
    options = published(TRUTH) | {"margins": margins, "scale": {"e": 1e-3}}
    filled = GAPS.assign(e=GAPS["e"] * 1000).comp.impute(**options)
    assert_adds_up(filled.assign(e=filled["e"] / 1000), TRUTH)


@pytest.mark.parametrize("with_total", [True, False])
def test_a_row_that_was_suppressed_whole_comes_from_the_margins(with_total):
    frame, options = TRUTH.copy(), published(TRUTH)
    frame.loc[(2, 2003)] = NA
    options |= {} if with_total else {"total": None}
    result = frame.comp.explain(**options)
    assert "from_margins" in result.rows["status"].item()
    assert_allclose(result.data, TRUTH)
    assert_allclose(frame.comp.draw(2, **options).loc[1], TRUTH)


def test_rows_that_stay_unfilled_take_what_the_margin_leaves():
    truth = TRUTH.copy()
    truth.loc[[(0, 2001), (1, 2001)]] *= 30
    frame = truth.copy()
    frame.loc[[(0, 2001), (1, 2001)]] = frame.loc[(5, 2001), "a"] = NA
    with warns("every part is missing"):
        blind = frame.comp.impute(total=None, **FIXED)
    with warns("5 margins cannot be checked"):
        filled = frame.comp.impute(**published(truth) | {"total": None})
    assert_allclose(filled, blind, rtol=0.1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("integers", [False, True])
def test_totals_that_were_rounded_apart_are_no_conflict(seed, integers):
    truth = regions(seed, 30) / 10
    total, margins = truth.sum(axis=1).round(), truth.groupby("year").sum().round()
    frame = suppressed(truth.round(), seed)
    filled = frame.comp.impute(total=total, margins=margins, integers=integers, **FIXED)
    rows = frame.isna().any(axis=1)
    assert_allclose(filled.sum(axis=1)[rows], total[rows])
    # The rows fix each year's sum, and the margins miss by no more than that takes.
    off = filled.groupby("year").sum() - margins
    assert_allclose(off.abs().sum(axis=1), off.sum(axis=1).abs(), atol=1e-6)
    assert off.abs().max(axis=None) <= 5


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("wrong", [0, 10**6])
def test_a_margin_that_cannot_hold_is_named_and_the_others_hold(wrong, integers):
    options = published(TRUTH) | {"integers": integers}
    options["margins"].loc[2002, "c"] = wrong
    with warns(rf"^1 margin cannot hold.*'c' in year=2002 \(sum .*, margin {wrong}\)"):
        filled = GAPS.comp.impute(**options)
    assert_adds_up(filled, TRUTH)
    with warns("^1 margin cannot hold"):
        assert_adds_up(GAPS.comp.draw(2, **options).loc[1], TRUTH)


@pytest.mark.parametrize(
    ("frame", "margins", "message"),
    [
        (TRUTH, {"a": 5}, r"1 margin without a gap.*'a' \(sum \d+, margin 5\)"),
        (GAPS, GAPS.sum(), r"not this table's own sum\(\)"),
        (GAPS, {"a": NA}, "margins= reached no cell"),
        (
            GAPS,
            TRUTH.groupby("year").sum().rename({2001: 201}),
            "no row for the table's 2001.*none for its 201",
        ),
    ],
)
def test_margins_that_seem_to_be_a_mistake(frame, margins, message):
    with warns(message):
        frame.comp.impute(total=None, margins=margins, **FIXED)


@pytest.mark.parametrize(
    ("margins", "kind", "message"),
    [
        (5, TypeError, "must be a Series by part"),
        ({"z": 1}, CompositionError, "columns that the table lacks: 'z'"),
        ({"a": -1}, CompositionError, "Margins.*negative"),
        ({"a": "(D)"}, CompositionError, "Margins must be numbers"),
        (TRUTH[:2].reset_index(drop=True), CompositionError, "must be named after"),
        (TRUTH.droplevel(0), CompositionError, "several rows for 2001"),
        (TRUTH.loc[0].rename(str), CompositionError, "none of the table's groups"),
    ],
)
def test_bad_margins(margins, kind, message):
    with pytest.raises(kind, match=message):
        GAPS.comp.impute(margins=margins, **FIXED)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (GAPS / 2, {}, "whole numbers in the parts"),
        (GAPS, {"total": 5000.5}, "a whole total, not 5000.5"),
        (GAPS, {"total": TRUTH.sum(axis=1) + 0.5}, "whole totals"),
        (GAPS, {"margins": TRUTH.sum() + 0.5}, "whole margins"),
        (GAPS, {"scale": {"a": 2}}, "all parts in one unit"),
        (GAPS, {"lower": 1.2, "limits": 1.8}, "a whole number between"),
        (GAPS.assign(s=0.5), {"aggregates": {"s": ["a", "b"]}}, "whole subtotals"),
        (GAPS.assign(s=NA), {"aggregates": {"s": {"a": 0.5}}}, "whole weights"),
    ],
)
def test_what_whole_numbers_could_not_meet(frame, options, message):
    with pytest.raises(CompositionError, match=f"integers=True needs {message}"):
        frame.comp.impute(integers=True, **options, **FIXED)


def test_a_whole_number_below_a_limit_is_the_limit_only_if_a_sum_makes_it():
    truth = (TRUTH / 25).round()
    frame = truth.assign(e=truth["e"].mask(truth["e"] < 4))
    options = {"limits": {"e": 4}, "integers": True}
    filled = frame.comp.draw(10, total=None, **options)["e"].unstack("draw")
    assert filled[frame["e"].isna()].max(axis=None) == 3
    truth.loc[frame["e"].isna().idxmax(), "e"] = 4
    assert_allclose(frame.comp.impute(total=truth.sum(axis=1), **options), truth)


def test_sums_that_no_whole_numbers_meet_are_reported():
    frame = table([NA, NA, NA, 5], [1, 1, 1, 5], [2, 2, 2, 5], [3, 3, 3, 9])
    pairs = {name: list(name) for name in ("ab", "bc", "ac")}
    frame = frame.assign(**dict.fromkeys(pairs, (3, 2, 4, 6)))
    with warns(r"1 row \(0\): rounded so that a sum is off"):
        filled = frame.comp.impute(aggregates=pairs, total=None, integers=True, **FIXED)
    assert filled.loc[0, list("abc")].isin([1, 2]).all()


def test_a_misspelt_total_is_named_before_its_column_is_doubted():
    with pytest.raises(CompositionError, match="total= names columns.*lacks: 'all'"):
        GAPS.assign(All=TRUTH.sum(axis=1)).comp.impute(total="all")


def test_a_gap_that_rounding_may_have_hidden_is_not_doubted():
    frame = (TRUTH / 5).round().assign(e=3.0)
    total = frame.sum(axis=1)
    frame.loc[(0, 2001), "e"], total[0, 2001] = NA, total[0, 2001] - 3
    frame.loc[(1, 2001), "a"] = NA
    filled = frame.comp.impute(total=total, parts=PARTS, **FIXED)
    assert filled.loc[(0, 2001), "e"] == 0


def test_a_zero_that_a_subtotal_forces_is_not_doubted():
    truth = TRUTH.copy()
    truth.loc[(0, 2001), ["d", "e"]] = truth.loc[(1, 2002), "c"] = 0
    frame = truth.mask(truth == 0).assign(cde=truth[list("cde")].sum(axis=1))
    options = published(truth) | {"aggregates": {"cde": list("cde")}}
    assert_allclose(frame.comp.impute(**options)[PARTS], truth)
    assert_allclose(frame.comp.impute(**options | {"margins": None})[PARTS], truth)
