import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, quiet, table, warns
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from pdcomp import CompositionError

DONORS = table([0.4, 0.3, 0.2, 0.1], [0.1, 0.1, 0.2, 0.6], [0.2, 0.5, 0.1, 0.2])
TRUTH = correlated()
RNG = np.random.default_rng(0)
NOISY = TRUTH.mul(RNG.normal(100, 0.5, len(TRUTH)), axis=0)
OPEN = TRUTH.mul(RNG.lognormal(size=len(TRUTH)), axis=0)


def plus(*rows):
    return pd.concat([DONORS, table(*rows)], ignore_index=True)


@pytest.mark.parametrize(
    ("frame", "total"),
    [
        (TRUTH, "exact, 1,"),
        (TRUTH * 24, "exact, 24,"),
        (TRUTH * 1e6, "exact, 1000000,"),
        ((TRUTH * 100).astype("float32"), "exact, 100,"),
        (TRUTH.round(3), "noisy, "),
        (NOISY, "noisy, "),
        (OPEN, "unknown"),
    ],
)
def test_the_total_is_read_from_the_complete_rows(frame, total):
    assert hide(frame).comp.explain(3, 1).total.startswith(total)


def test_a_mistyped_row_does_not_hide_the_total():
    frame = hide(TRUTH * 100)
    frame.loc[300] = [900.0, 10, 10, 10, 10, 10]
    with warns(r"sums of 1 row \(300\) are far"):
        assert frame.comp.explain(3, 1).total.startswith("exact, 100,")


def test_an_unknown_total_scales_by_the_observed_parts():
    filled = plus([8, 6, NA, NA]).comp.impute(1, 1, total=None)
    assert_allclose(filled.iloc[-1], [8, 6, 4, 2])


def test_too_few_complete_rows_to_tell():
    with warns("Too few rows are complete.*total="):
        filled = plus([0.2, 0.15, NA, NA]).iloc[[0, 3]].comp.impute(1, 1)
    assert_allclose(filled.iloc[-1], [0.2, 0.15, 0.1, 0.05])


def test_a_total_by_row():
    frame = plus([4, 3, NA, NA], [4, 3, NA, NA]).assign(whole=[1, 1, 1, 13, NA])
    expected = [[4, 3, 4, 2], [4, 3, 2, 1]]
    for filled in (
        lambda: frame.comp.impute(1, 1, total="whole"),
        lambda: frame.comp.impute(1, 1, total=frame["whole"]),
        lambda: frame.iloc[:, :4].comp.impute(1, 1, total=frame["whole"][::-1]),
    ):
        with warns(r"1 row \(4\): without a total"):
            assert_allclose(filled().iloc[3:, :4], expected)


def test_a_row_over_the_total_that_was_read():
    with warns(r"1 row \(3\): already over the total"):
        result = plus([0.50, 0.31, 0.20, NA]).comp.explain(1, 1)
    assert result.data.iloc[3, 3] == pytest.approx(1.01 / 9)
    assert result.rows["status"].item() == "over_total"


@pytest.mark.parametrize(
    ("row", "fill", "status"),
    [
        ([0.501, 0.3, 0.2, NA], 0, "no_room, rounding_excess"),
        ([0.5, 0.3, 0.2 + 1e-9, NA], 0, "no_room, rounding_excess"),
        ([0.5031416, 0.3, 0.2, NA], NA, "unfilled_over_total"),
        ([0.7, 0.3, 0.1, NA], NA, "unfilled_over_total"),
    ],
)
def test_a_row_over_a_given_total(row, fill, status):
    with warns("total"):
        result = plus(row).comp.explain(total=1)
    assert_allclose(result.data.iloc[3, 3], fill)
    assert result.rows["status"].item() == status


def test_a_row_at_the_total_gets_zeros():
    with warns("at the total already"):
        filled = plus([0.7, 0.1 + 0.2, NA, NA], [0.4, 0.3, NA, NA]).comp.impute(1, 1)
    assert filled.iloc[3, 2:].tolist() == [0, 0]


def test_a_given_total_that_the_complete_rows_contradict():
    with warns("do not sum to the given total"):
        plus([0.4, 0.3, NA, NA]).comp.impute(1, 1, total=100)


@pytest.mark.parametrize("trace", [False, True])
def test_a_noisy_total_is_as_good_as_the_better_of_the_others(trace):
    truth = TRUTH * ([1, 1, 1, 1, 1e-3, 1e-3] if trace else 1)
    truth = truth.comp.close().mul(NOISY.sum(axis=1), axis=0)
    frame = hide(truth, 0.3)
    if trace:
        frame = truth.assign(e=truth["e"][90:], f=truth["f"][90:])
    with quiet():
        auto, exact, unknown = (
            frame.comp.impute(5, 1, total=total).comp.jsd(truth)[:90].mean()
            for total in ("auto", 100, None)
        )
    assert auto < 1.05 * min(exact, unknown) < max(exact, unknown)


@pytest.mark.parametrize("truth", [TRUTH * 100, NOISY])
def test_close_keeps_the_room_of_the_gaps(truth):
    frame = hide(truth)
    closed = frame.comp.close()
    assert_allclose(closed.dropna().sum(axis=1), 1)
    gaps = frame.isna().any(axis=1)
    assert_allclose(closed[gaps], frame[gaps] / 100, rtol=1e-3)
    assert_allclose(closed.comp.impute(5, 0), frame.comp.impute(5, 0) / 100, atol=0.02)


@pytest.mark.parametrize("decimals", [17, 4])
@pytest.mark.parametrize("rows", [0.1, 1 / 300])
def test_close_then_impute_without_a_total_gives_no_zeros(decimals, rows):
    frame = hide(OPEN, rows)
    with warns("close the result again"):
        filled = frame.comp.close().round(decimals).comp.impute(5, 1)
    expected = frame.comp.impute(5, 1).comp.close()
    assert_allclose(filled.comp.close(), expected, atol=1e-12 if decimals > 4 else 0.02)


def test_rows_closed_without_their_gaps_under_a_given_total():
    with warns("without a bound became 0.*total=None"):
        hide(OPEN).comp.close().comp.impute(5, 1, total=1)


def test_close_leaves_an_all_zero_row_and_other_columns():
    frame = pd.DataFrame({"a": [1, 0], "b": [3, 0], "name": ["x", "y"]})
    with warns(r"1 row \(1\): all zero"):
        closed = frame.comp.close(100)
    assert_frame_equal(closed, frame.assign(a=[25.0, 0], b=[75.0, 0]))


@pytest.mark.parametrize(
    ("total", "kind", "message"),
    [
        (0, ValueError, "total must be a number above 0"),
        (np.inf, ValueError, "total must be a number above 0"),
        (True, ValueError, "total must be a number above 0"),
        ([1, 1, 1], TypeError, "total must be 'auto', None"),
        (
            "whole",
            CompositionError,
            "total= names columns that the table lacks: 'whole'",
        ),
        (pd.Series([1, 1]), CompositionError, "total lacks the rows 2"),
        (pd.Series([1, 1], [0, 0]), CompositionError, "duplicated row labels"),
        (
            pd.Series([1, -1, 1]),
            CompositionError,
            "Totals cannot be negative: -1 at row 1",
        ),
        (pd.Series(list("xyz")), CompositionError, "Totals must be numbers"),
    ],
)
def test_a_bad_total(total, kind, message):
    with pytest.raises(kind, match=message):
        DONORS.comp.impute(total=total)


def test_a_row_of_proportions_among_percentages_is_pointed_out():
    frame = NOISY.copy()
    frame.loc[7] = [0.2, 0.1, 0.2, 0.2, NA, NA]
    with warns(r"1 row \(7\).*other units"):
        frame.comp.impute(3, 1)


def test_closing_a_table_without_complete_rows():
    with warns("gaps have no room"):
        closed = hide(TRUTH, rows=1, parts=2).comp.close()
    with warns("close the result again"):
        assert (closed.comp.impute(3, 1) > 0).all(axis=None)
    for reference in (None, TRUTH):
        with warns("without a bound became 0"):
            closed.comp.impute(3, 1, total=1, reference=reference)


def test_one_row_at_a_given_total_among_donors_without_zeros():
    with warns("without a bound became 0"):
        plus([0.5, 0.5, NA, NA]).comp.impute(total=1)


def test_a_complete_row_of_the_table_can_contradict_its_reference():
    frame = table([NA, NA, 0.06, 0.03], [0.12, 0.06, 0.03, 0.03])
    with warns("other units"):
        assert_allclose(
            frame.comp.impute(1, 1, reference=DONORS).iloc[0], [0.12, 0.09, 0.06, 0.03]
        )


def test_a_given_total_that_the_reference_contradicts():
    with warns("reference's complete rows"):
        table([NA, NA, 0.2, 0.1]).comp.impute(1, 1, reference=DONORS, total=2)


@pytest.mark.parametrize("total", ["auto", 1])
def test_an_empty_column_does_not_cost_the_others_their_total(total):
    with warns("No donor has 'notes'"):
        filled = plus([0.45, 0.3, 0.2, NA]).assign(notes=NA).comp.impute(total=total)
    assert filled.loc[3, "d"] == pytest.approx(0.05)


def test_a_fill_that_dwarfs_every_donor_is_pointed_out():
    frame = table([0.01, 0.01, 50, 50], [1, 90, 5, 5], [10, 10, NA, NA])
    with warns("far larger than the donors"):
        frame.comp.impute(1, 1, total=None)


@pytest.mark.parametrize("method", ["jsd", "local"])
def test_a_low_sum_is_not_made_up_by_a_trace_part(method):
    rng = np.random.default_rng(0)
    rows = 100 * rng.dirichlet([600, 300, 95, 5], 80) * rng.normal(1, 0.01, (80, 1))
    with warns(r"\(80\): short of the total"):
        filled = table(*rows, [53, 26, 8.5, NA]).comp.impute(method=method)
    assert 0.2 < filled.loc[80, "d"] < 0.9
