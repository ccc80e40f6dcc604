import numpy as np
import pytest
from helpers import NA, correlated, error, table, warns
from numpy.testing import assert_allclose

from pdcomp import CompositionError
from pdcomp.core.methods import METHODS

TRUTH = correlated(150, 7)
AGGREGATES = {"ab": ["a", "b"], "cde": ["c", "d", "e"]}


def reported(truth):
    frame = truth.assign(
        **{name: truth[parts].sum(axis=1) for name, parts in AGGREGATES.items()}
    )
    frame.loc[:19, ["a", "b"]] = NA
    frame.loc[10:29, ["c", "d"]] = NA
    frame.loc[15:24, "e"] = NA
    frame.loc[[0, 1, 12], ["f", "g"]] = NA
    frame.loc[100:, list(AGGREGATES)] = NA
    return frame


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("closed", [True, False])
def test_every_subtotal_is_met(method, closed):
    truth = TRUTH if closed else TRUTH.mul(np.arange(1, 151), axis=0)
    frame = reported(truth)
    filled = frame.comp.disaggregate(AGGREGATES, method=method, repeats=2)
    for name, parts in AGGREGATES.items():
        assert_allclose(filled[parts].sum(axis=1)[:100], frame[name][:100], rtol=1e-13)
        assert filled[name].equals(frame[name])
    if closed:
        assert_allclose(filled[truth.columns].sum(axis=1), 1)
    gaps = frame[truth.columns]
    blind = gaps.comp.impute(method=method, repeats=2)
    assert error(truth, filled, gaps) < error(truth, blind, gaps)


@pytest.mark.parametrize("method", ["jsd", "aitchison", "euclidean"])
def test_neighbours_are_compared_on_the_subtotals_too(method):
    frame = table([1, 1, 6, 2], [3, 3, 1, 3], [4, 4, NA, NA], cd=[NA, NA, 30])
    options = {"method": method, "total": None, "alpha": 1 if method == "jsd" else None}
    filled = frame.comp.disaggregate({"cd": ["c", "d"]}, 1, **options)
    assert_allclose(filled.iloc[2], [4, 4, 22.5, 7.5, 30])


def test_each_aggregate_finds_donors_that_hold_it():
    frame = table(
        [2, 6, 0, 0, 2],
        [1, 1, 1, 3, 4],
        [NA, NA, NA, NA, 2],
        ab=[NA, NA, 7.6],
        cd=[NA, NA, 0.4],
    )
    filled = frame.comp.disaggregate({"ab": ["a", "b"], "cd": ["c", "d"]}, 1, 1)
    assert_allclose(filled.iloc[2, :4], [1.9, 5.7, 0.1, 0.3])


def test_a_zero_aggregate_and_a_single_gap_need_no_donor():
    frame = table([NA, NA, 5], [1, NA, 5], ab=[0, 3])
    filled = frame.comp.disaggregate({"ab": ["a", "b"]}, total=None)
    assert filled[["a", "b"]].to_numpy().tolist() == [[0, 0], [1, 2]]


def test_parts_written_as_zero_are_pointed_out():
    with warns("5 at row 0, column 'ab'.*must be NaN, not 0"):
        table([0, 0, 5], ab=[5]).comp.disaggregate({"ab": ["a", "b"]})


@pytest.mark.parametrize(
    ("aggregates", "options", "message"),
    [
        ({"z": ["a", "b"]}, {}, "lacks: 'z'"),
        ({"x": ["a", "z"]}, {}, "lacks: 'z'"),
    ],
)
def test_bad_aggregates(aggregates, options, message):
    frame = table([2, NA, NA], [1, 1, 1], x=1, y=3)
    with pytest.raises(CompositionError, match=message):
        frame.comp.disaggregate(aggregates, parts=list("abc"), **options)


@pytest.mark.parametrize("aggregates", [{}, None, ["a"]])
def test_aggregates_is_a_mapping(aggregates):
    with pytest.raises(TypeError, match="aggregates must map"):
        TRUTH.comp.disaggregate(aggregates)


@pytest.mark.parametrize("subtotal", [80, 0.4])
@pytest.mark.parametrize("total", ["auto", 100])
def test_an_aggregate_that_misses_the_total(subtotal, total):
    frame = table([30, 10, 60], [20, 20, 60], [NA, NA, 60], ab=[NA, NA, subtotal])
    with warns(r"1 row \(2\): off the total"):
        frame.comp.disaggregate({"ab": ["a", "b"]}, 1, 1, total=total)


def test_an_aggregate_of_columns_that_are_no_parts():
    with pytest.raises(CompositionError, match="not parts: 'c'. Add them to parts="):
        table([1, 2, 3], x=5).comp.disaggregate({"x": ["b", "c"]}, parts=["a", "b"])
