"""where= and max_gap=."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, table, warns
from numpy.testing import assert_allclose, assert_array_equal

from pdcomp import CompositionError
from pdcomp.core.data.table import Table
from pdcomp.frames.context import read_context
from pdcomp.frames.parts import read_parts
from pdcomp.frames.staying import read_staying

FIXED = {"k": 3, "alpha": 1}
SUBTOTAL = {"aggregates": {"ab": ["a", "b"]}, "total": 1, **FIXED}


@pytest.fixture
def gappy():
    return hide(correlated(60, 4), 0.3, 3)


def test_the_others_get_what_they_would_have_got_anyway(gappy):
    marks = pd.DataFrame(np.random.default_rng(0).random(gappy.shape) < 0.5)
    marks = marks.set_axis(gappy.columns, axis=1).iloc[50:5:-1, :0:-1]
    stay = gappy.isna() & ~marks.reindex_like(gappy).eq(True)
    result = gappy.comp.explain(where=marks, errors="raise", **FIXED)
    assert result.data.equals(gappy.comp.impute(**FIXED).mask(stay))
    assert result.data.equals(gappy.comp.impute(where=marks, **FIXED))
    assert result.mask.equals(gappy.isna() & ~stay)
    rows = result.rows
    assert_array_equal(
        rows["status"].str.contains("left_open"), stay.any(axis=1)[rows.index]
    )
    assert set(result.neighbors["row"]) == set(gappy.index[result.mask.any(axis=1)])
    drawn = gappy.comp.draw(3, where=marks, **FIXED)
    assert drawn.equals(gappy.comp.draw(3, **FIXED).mask(np.tile(stay, (3, 1))))


def test_a_row_that_cannot_be_filled_is_no_error_if_it_is_to_stay(gappy):
    gappy.loc[0] = NA
    asked = pd.Series([NA, *[True] * 59], dtype="boolean")
    result = gappy.comp.explain(where=asked, errors="raise", **FIXED)
    assert result.rows.loc[0, ["status", "method"]].tolist() == ["left_open", "none"]
    with warns("every part is missing"):
        gappy.comp.impute(where=gappy[["a"]].isna(), **FIXED)


def test_a_part_that_nobody_measured_can_be_left_out_of_the_asking(gappy):
    frame = gappy.mul(np.arange(60) + 20, axis=0).assign(e=NA)
    asked = gappy.isna()
    filled = frame.comp.impute(where=asked, total=None, errors="raise", **FIXED)
    assert filled.isna().sum().tolist() == [0, 0, 0, 0, 60]


def test_subtotals_and_their_members_stay_each_on_its_own():
    frame = correlated(40, 4).assign(ab=lambda t: t["a"] + t["b"])
    frame.loc[:2, ["a", "c", "ab"]] = frame.loc[3, "ab"] = NA
    marks = frame.isna()
    marks.loc[0, "a"] = marks.loc[1, "ab"] = marks.loc[3, "ab"] = False
    stay = frame.isna() & ~marks
    filled = frame.comp.impute(where=marks, **SUBTOTAL)
    assert filled.equals(frame.comp.impute(**SUBTOTAL).mask(stay))
    drawn = frame.comp.draw(2, where=marks, **SUBTOTAL)
    assert drawn.equals(frame.comp.draw(2, **SUBTOTAL).mask(np.tile(stay, (2, 1))))


def test_whole_numbers_that_get_no_fill_keep_their_dtype(gappy):
    counts = (1000 * gappy).round().astype("Int64")
    filled = counts.comp.impute(where=counts[["a"]].isna(), total=None, **FIXED)
    assert filled.dtypes.astype(str).tolist() == ["Float64", *["Int64"] * 3]


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        (np.ones(60, bool), TypeError, "boolean Series"),
        (pd.Series(1, range(60)), TypeError, "astype"),
        (
            pd.Series(True, list("ab")),
            CompositionError,
            "to choose parts, pass a frame",
        ),
        (pd.Series(True, [0, 0]), CompositionError, "duplicated row labels"),
        (pd.DataFrame({"A": [True]}), CompositionError, "lacks: 'A'"),
        (pd.DataFrame(True, [0], list("aa")), CompositionError, "more than one"),
    ],
)
def test_marks_that_cannot_be_read(gappy, where, error, message):
    with pytest.raises(error, match=message):
        gappy.comp.impute(where=where, **FIXED)


def staying(marks, time, max_gap, **columns):
    """In a part whose gaps are the x's, an S where one stays; in shuffled rows."""
    values = np.where(np.array(list(marks)) == "x", NA, 1.0)
    frame = pd.DataFrame({"a": values, "b": 1, "t": time, **columns}).sample(
        frac=1, random_state=0
    )
    options = {"time": "t", "max_gap": max_gap, "entity": list(columns)}
    parts = read_parts(frame, ["a", "b"])
    rows = Table.of(parts.values, context=read_context(frame, options)[0])
    stay = read_staying(parts, rows, [], options).parts[np.argsort(frame.index), 0]
    return "".join(np.where(stay, "S", list(marks)))


@pytest.mark.parametrize(
    ("step", "zone", "max_gap"),
    [
        ("h", None, 3),
        ("h", "Europe/Paris", "3h"),
        ("10min", None, np.timedelta64(30, "m")),
        ("D", "Europe/Paris", pd.Timedelta(days=3)),  # one of them has 25 hours
        ("MS", None, "3 months"),
        ("YS", None, "3Y"),
    ],
)
def test_a_longer_run_stays_open_whole(step, zone, max_gap):
    time = pd.date_range("2021-10-30", periods=18, freq=step, tz=zone)
    assert staying("xxx.xxxx.xxx..xxxx", time, max_gap) == "xxx.SSSS.xxx..SSSS"
    assert staying("xxxx.xxx.xxxx..xxx", time, max_gap) == "SSSS.xxx.SSSS..xxx"


def test_a_span_counts_the_rows_that_are_absent_too():
    time = pd.to_datetime([0, 1, 2, 3, 30], unit="D")
    assert staying(".x.x.", time, "2D") == ".x.S."
    assert staying(".x.x.", time, 1) == ".x.x."


def test_runs_end_with_their_entity_and_at_a_time_that_has_a_value():
    assert staying(".xxxx.", [1, 2, 3] * 2, 2, site=list("pppqqq")) == ".xxxx."
    assert staying("x.x.x.", [1, 1, 2, 2, 3, 3], 2, site=list("pqpqpq")) == "S.S.S."
    assert staying("xx.xx", [1, 2, 2, 3, NA], 1) == "xx.xx"


def test_max_gap_through_impute_and_beside_non_detects():
    frame = correlated(60, 3).assign(t=range(60))
    frame.loc[10:14, "a"] = frame.loc[13:14, "b"] = frame.loc[30:39, "c"] = NA
    limits = pd.DataFrame({"c": 0.9}, frame.index)
    options = {"time": "t", "limits": limits, "total": None}
    filled = frame.comp.impute(max_gap=3, errors="raise", **options)
    assert filled.isna().sum().tolist() == [5, 0, 0, 0]
    assert_allclose(filled["b"], frame.comp.impute(**options)["b"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gap": 2}, "needs time="),
        ({"max_gap": 1.5, "time": "t"}, "a number of rows, must be a positive integer"),
        ({"max_gap": "2D", "time": "t"}, "time= holds numbers"),
        ({"max_gap": "soon", "time": "t"}, "cannot read 'soon'"),
    ],
)
def test_a_longest_gap_that_cannot_be_read(options, message):
    with pytest.raises(ValueError, match=message):
        table([1, 2], [2, NA], t=[1, 2]).comp.impute(parts=["a", "b"], **options)


def test_the_limit_of_pandas_points_to_max_gap(gappy):
    with pytest.raises(TypeError, match="max_gap="):
        gappy.comp.impute(limit=3)
