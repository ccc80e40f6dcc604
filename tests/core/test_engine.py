"""What is always true, for every method."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, quiet, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

from pdcomp.core.data.settings import Settings
from pdcomp.core.data.table import Table
from pdcomp.core.engine import fit
from pdcomp.core.methods import METHODS

TRUTH = correlated(80)
DAMAGED = hide(TRUTH, 0.2)
SIZES = np.random.default_rng(1).lognormal(size=80)
NOISE = np.random.default_rng(1).normal(1, 0.005, size=80)
KINDS = {
    "exact": DAMAGED,
    "noisy": DAMAGED.mul(NOISE, axis=0),
    "unknown": DAMAGED.mul(SIZES, axis=0),
}


def fixed(method):
    return {"method": method, "k": 5, "alpha": 0.5 if method == "jsd" else None}


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("kind", KINDS)
def test_only_gaps_change_and_they_become_positive(method, kind):
    frame = KINDS[kind]
    before = frame.copy()
    filled = frame.comp.impute(method=method, repeats=2)
    assert_frame_equal(frame, before, check_exact=True)
    assert_frame_equal(filled.where(frame.notna()), frame, check_exact=True)
    assert (np.isfinite(filled) & (filled > 0)).all(axis=None)
    if kind == "exact":
        assert_allclose(filled.sum(axis=1), 1, rtol=1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_row_order_column_order_and_units_do_not_matter(method, kind):
    frame = KINDS[kind]
    shuffled = frame.sample(frac=1, random_state=0).iloc[:, ::-1] * 37.5
    expected = frame.comp.impute(**fixed(method))
    result = shuffled.comp.impute(**fixed(method)) / 37.5
    assert_allclose(result.loc[frame.index, frame.columns], expected, rtol=1e-9)


def test_order_does_not_matter_when_incomplete_rows_donate():
    frame = hide(TRUTH, rows=1, parts=2)
    options = {"k": 4, "alpha": 0, "total": 1, "donors": "all"}
    result = frame.iloc[::-1, ::-1].comp.impute(**options).iloc[::-1, ::-1]
    assert_allclose(result, frame.comp.impute(**options), rtol=1e-9)


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        (pd.Index(["s"] * 80, name="sample"), pd.Index(range(6), name="part")),
        (
            pd.MultiIndex.from_arrays([[1, 2] * 40, ["x"] * 80], names=["p", None]),
            pd.MultiIndex.from_product([["u", "v"], [1, 2, 3]], names=["q", "r"]),
        ),
        (pd.date_range("2020", periods=80), pd.Index([1.5, "b", None, (1, 2), 7, "f"])),
    ],
)
def test_labels_survive(index, columns):
    frame = DAMAGED.set_axis(index).set_axis(columns, axis=1)
    result = frame.comp.explain(k=[2, 3], alpha=1)
    for output in (result.data, result.mask, frame.comp.close()):
        assert_index_equal(output.index, index)
        assert_index_equal(output.columns, columns)
    assert_array_equal(result.data, DAMAGED.comp.impute(k=[2, 3], alpha=1))
    assert_index_equal(frame.comp.draw(2).columns, columns)
    assert len(frame.comp.diagnose()) == 6
    assert frame.comp.missing_patterns().iloc[:, -2].sum() == 80
    assert "filled" in repr(result)


def test_a_duplicated_label_does_not_spread_a_fill():
    frame = table([5, 3, 2], [4, NA, NA], [2, 6, 2]).set_axis(["s1", "s1", "s2"])
    assert_allclose(frame.comp.impute(1, 1), [[5, 3, 2], [4, 3.6, 2.4], [2, 6, 2]])


def test_other_columns_pass_through():
    others = {
        "name": "x",
        "ok": True,
        "day": pd.Timestamp("2020"),
        "n": pd.Categorical([3] * 80),
    }
    frame = DAMAGED.assign(**others)[
        ["name", "c", "a", "ok", "b", "d", "day", "e", "f", "n"]
    ]
    filled = frame.comp.impute(3, 1)
    assert_frame_equal(filled[list(others)], frame[list(others)])
    assert_allclose(filled[DAMAGED.columns], DAMAGED.comp.impute(3, 1), rtol=1e-12)


@pytest.mark.parametrize("frame", [TRUTH, DAMAGED, DAMAGED.assign(name="x")])
def test_the_result_is_a_frame_of_its_own(frame):
    frame = frame.copy()
    before = frame.copy()
    filled = frame.comp.impute(3, 1)
    filled.iloc[:, :3] = -1.0
    filled.index.name = filled.columns.name = "renamed"
    assert_frame_equal(frame, before)


COUNTS = table([45, 30, 20, 5], [40, 30, 20, 10], [10, 20, 40, 30], [45, 30, NA, NA])


@pytest.mark.parametrize(
    ("dtype", "becomes"),
    [
        ("Float64", "Float64"),
        ("Float32", "Float32"),
        ("float32", "float32"),
        ("Int64", "Float64"),
        ("UInt8", "Float64"),
        ("double[pyarrow]", "double[pyarrow]"),
        ("int64[pyarrow]", "double[pyarrow]"),
        ("object", "object"),
    ],
)
def test_dtype_families_are_kept(dtype, becomes):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    frame = COUNTS.astype(dtype)
    if dtype == "object":
        frame = frame.where(frame.notna(), None)
    filled = frame.comp.impute(2, 1)
    assert list(map(str, filled.dtypes)) == [dtype, dtype, becomes, becomes]
    assert_allclose(
        filled.iloc[3].astype(float), [45, 30, 200 / 11, 75 / 11], rtol=1e-6
    )


def test_an_integer_column_that_receives_a_whole_number_stays_integer():
    frame = COUNTS.fillna({"c": 20}).astype("Int64")
    filled = frame.comp.impute()
    assert filled.iloc[3].tolist() == [45, 30, 20, 5]
    assert (filled.dtypes == "Int64").all()


def test_an_integer_column_does_not_overflow():
    frame = table([100, NA]).astype("Int8")
    assert frame.comp.impute(total=400).iloc[0].tolist() == [100, 300]


@given(
    cells=st.lists(
        st.lists(
            st.sampled_from([0, 0, NA, 1e-9, 0.25, 1, 2, 50]), min_size=4, max_size=4
        ),
        min_size=1,
        max_size=14,
    ),
    method=st.sampled_from(["jsd", "local", "euclidean", "auto"]),
    total=st.sampled_from(["auto", None, 60]),
    grouped=st.booleans(),
    donors=st.sampled_from(["auto", "all"]),
)
def test_any_small_table_is_filled_or_reported(cells, method, total, grouped, donors):
    frame = table(*cells)
    by = np.arange(len(frame)) % 3 if grouped else None
    options = {"method": method, "total": total, "by": by, "donors": donors}
    with quiet():
        result = frame.comp.explain(parts=list(frame), repeats=2, **options)
        draws = frame.comp.draw(3, parts=list(frame), repeats=2, **options)
    filled = result.data
    assert_frame_equal(filled.where(frame.notna()), frame, check_exact=True)
    reported = result.rows.index[result.rows["status"].str.contains("unfilled")]
    assert list(reported) == list(filled.index[filled.isna().any(axis=1)])
    for output in (filled, draws):
        assert not ((output < 0) | np.isinf(output)).any(axis=None)
    assert_array_equal(draws.loc[2].isna(), filled.isna())
    if total == 60:
        given_room = frame.isna().any(axis=1) & (frame.sum(axis=1) < 60)
        for output in (filled, draws.loc[1]):
            assert_allclose(output[given_room].dropna().sum(axis=1), 60)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_what_is_fitted_is_frozen_and_survives_a_pickle(method):
    rows = Table.of(hide(correlated(60)).to_numpy())
    fitted = fit(rows, Settings(method, repeats=1))
    with pytest.raises(FrozenInstanceError):
        fitted.total = None
    first = fitted.fill(rows).values
    assert np.array_equal(fitted.fill(rows).values, first)
    assert np.array_equal(pickle.loads(pickle.dumps(fitted)).fill(rows).values, first)
