import pandas as pd
import pytest
from helpers import NA, correlated, hide, quiet, table

FULL = [[2, 3, 4, 1], [3, 3, 3, 1], [1, 4, 3, 2], [2, 2, 3, 3]]


def last_rows(frame, count=1, **options):
    with quiet():
        cells = frame.comp.explain(k=2, alpha=1, **options).cells
    return [" ".join(cell[:3] for cell in row) for row in cells.to_numpy()[-count:]]


def test_cells_are_categories_shaped_like_the_parts():
    frame = hide(correlated(40)).assign(name="x").set_axis([7] * 40)
    result = frame.comp.explain(k=3, alpha=1)
    assert result.cells.index.equals(frame.index)
    assert result.cells.columns.tolist() == list("abcdef")
    assert all(isinstance(dtype, pd.CategoricalDtype) for dtype in result.cells.dtypes)
    assert (result.cells == "imputed").equals(frame.iloc[:, :6].isna())
    assert result.mask.equals(result.cells != "observed")


@pytest.mark.parametrize(
    ("row", "options", "cells"),
    [
        ([2, 3, NA, 1], {}, "obs obs sub obs"),
        ([2, 3, NA, 1], {"total": None}, "obs obs imp obs"),
        ([2, 3, NA, NA], {}, "obs obs imp imp"),
        ([7, 3, NA, NA], {"total": 10}, "obs obs sub sub"),
        ([9, 3, NA, 1], {}, "obs obs imp obs"),
        ([9, 3, NA, 1], {"total": 10}, "obs obs mis obs"),
        ([2, 3, NA, NA], {"limits": {"d": 0.9}}, "obs obs imp bel"),
        ([2, 3, NA, NA], {"lower": {"d": 3}}, "obs obs imp abo"),
        ([2, 3, NA, NA], {"lower": {"d": 1}, "limits": {"d": 2}}, "obs obs imp bet"),
        ([2, 3, 5, 0], {"zeros": "below"}, "obs obs obs zer"),
        ([2, 3, 5, 0], {"zeros": "counts"}, "obs obs obs zer"),
        ([2, 3, 5, 0], {}, "obs obs obs obs"),
    ],
)
def test_each_origin(row, options, cells):
    assert last_rows(table(*FULL, row), **options) == [cells]


def test_a_noisy_total_subtracts_nothing():
    frame = correlated(60).mul([1, 1.01, 0.99] * 20, axis=0)
    frame.iloc[-1, 0] = NA
    assert last_rows(frame)[0].startswith("imp")


def test_a_subtotal_and_the_total_settle_a_gap_outside_the_subtotal():
    frame = table(*FULL, [NA, NA, NA, 1], ab=[5, 6, 5, 4, 5])
    assert last_rows(frame, aggregates={"ab": ["a", "b"]}) == ["imp imp sub obs"]


def test_margins_and_totals_settle_gaps_in_turn():
    truth = table(*FULL, [2, 3, 4, 1], [1, 2, 3, 4])
    frame = table(*FULL, [NA, NA, 4, 1], [1, NA, NA, 4])
    margins = truth.sum()[["a"]]
    assert last_rows(frame, 2, margins=margins) == [
        "sub sub obs obs",
        "obs imp imp obs",
    ]
    margins = truth.sum()[["a", "b"]]
    assert last_rows(frame, 2, margins=margins) == [
        "sub sub obs obs",
        "obs sub sub obs",
    ]


def test_a_gap_that_stays_is_missing_and_settles_nothing():
    frame = table(*FULL, [2, 3, NA, NA])
    assert last_rows(frame, where=frame.isna().assign(d=False)) == ["obs obs imp mis"]
