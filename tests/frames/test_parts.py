"""Which columns are parts, and the traps in guessing."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, table, warns

from pdcomp import CompositionError

RNG = np.random.default_rng(0)
TRUTH = correlated(100) * 100
EXACT = hide(TRUTH)
NOISY = EXACT.mul(RNG.normal(1, 0.004, 100), axis=0)
SIZES = RNG.lognormal(size=100)
OPEN = EXACT.mul(SIZES, axis=0)
LATITUDE = RNG.normal(40, 0.3, 100)


def suggested(message):
    return ast.literal_eval(re.search(r"parts=(\[.*?\])", str(message))[1])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-0.1, "negative: -0.1 at row 'y', column 'c'"),
        (-999, "negative: -999.0 at row 'y', column 'c'.*parse"),
        (np.inf, "infinite: inf at row 'y', column 'c'"),
        (1e300, "too large"),
    ],
)
def test_a_bad_cell_is_named(value, message):
    frame = table([50, NA, 20], [60, 39.9, value]).set_axis(["x", "y"])
    with pytest.raises(CompositionError, match=message):
        frame.comp.impute()


@pytest.mark.parametrize("cell", ["<0.01", "12,5"])
@pytest.mark.parametrize("parts", [None, list("abcdef")])
def test_text_among_numbers(cell, parts):
    frame = EXACT.astype({"c": object})
    frame.loc[5, "c"] = cell
    with pytest.raises(CompositionError, match=f"'c' .such as '{cell}'.*parse.*parts="):
        frame.comp.impute(parts=parts)


@pytest.mark.parametrize(
    ("frame", "named"),
    [
        (EXACT.assign(**{"Unnamed: 0": range(100)}), "Unnamed: 0"),
        (EXACT.assign(Total=100), "Total"),
        (EXACT.assign(g=100), "g"),
        (OPEN.assign(g=100 * SIZES), "g"),
        (OPEN.assign(g=100 * SIZES).round(1), "g"),
        (OPEN.assign(g=100 * SIZES, id=range(100)), "g"),
        (EXACT.assign(g=RNG.integers(2000, 2020, 100)), "g"),
        (
            NOISY.assign(g=RNG.integers(0, 50, 100), h=RNG.normal(500, 50, 100)),
            "g', 'h",
        ),
        (
            (EXACT / 100).assign(g=LATITUDE, h=60 - LATITUDE + RNG.normal(0, 0.1, 100)),
            "g', 'h",
        ),
    ],
)
def test_a_column_that_is_not_a_part_is_refused_with_the_way_out(frame, named):
    with pytest.raises(CompositionError, match=f"not parts.*'{named}") as caught:
        frame.comp.impute()
    assert suggested(caught.value) == list("abcdef")


@pytest.mark.parametrize(
    "columns",
    [
        {"SampleID": RNG.integers(1000, size=100)},
        {"g": np.arange(100) * 3},
        {"g": np.repeat([7, 3, 5, 9], 25)},
        {"g": RNG.integers(1990, 2020, 100)},
        {"Depth (m)": RNG.random(100)},
    ],
)
def test_where_sums_cannot_tell_an_identifier_gets_a_warning(columns):
    frame = OPEN.assign(**columns)
    with pytest.warns(UserWarning, match="look like identifiers") as caught:
        frame.comp.impute(3, 1)
    assert "parts=[" not in str(caught[0].message)
    assert frame.comp.impute(3, 1, parts=frame.columns).notna().all(axis=None)


@pytest.mark.parametrize(
    "frame",
    [
        OPEN.assign(**{"Unnamed: 0": range(100)}),
        OPEN.assign(Total=1e4 * RNG.lognormal(2, 0.1, 100), x=SIZES),
        (NOISY * 100).assign(g=RNG.normal(5e4, 5e3, 100), h=RNG.integers(1, 4, 100)),
        hide(TRUTH, rows=1).assign(**{"Total (wt%)": 99.5}),
        OPEN.assign(x="<1"),
    ],
)
def test_no_list_is_offered_that_the_sums_do_not_prove(frame):
    with pytest.raises(CompositionError, match="parts=") as caught:
        frame.comp.impute()
    assert "parts=[" not in str(caught.value)


@pytest.mark.parametrize(
    ("column", "advice", "wrong"),
    [
        ({"x": RNG.normal(5, 10, 100)}, "coordinates= or covariates=: 'x'", "parse"),
        ({"lon": np.repeat([-0.8, 12], 50)}, "coordinates=.*: 'lon'", "parse"),
        ({"x": np.r_[-99, SIZES[1:]]}, "codes={-99.0: 'missing'}", "limit"),
        ({"x": np.r_[-0.1, SIZES[1:]]}, "means <0.1.*negative='limit'", "codes="),
    ],
)
def test_negative_cells_get_their_likeliest_cause(column, advice, wrong):
    with pytest.raises(CompositionError, match=advice) as caught:
        OPEN.assign(**column).comp.impute()
    assert wrong not in str(caught.value)


def test_a_refusal_carries_the_other_doubts():
    frame = OPEN.assign(ab=OPEN["a"] + OPEN["b"], site=RNG.random(100), x="<1")
    with pytest.raises(CompositionError) as caught:
        frame.comp.impute()
    first, second, third = str(caught.value).splitlines()
    assert "parse()" in first
    assert "'site'" in second
    assert "'ab' is the sum of 'a', 'b'" in third


def test_a_constant_year_within_a_constant_sum():
    with warns(
        r"look like identifiers.*'year'.*parts=\['a', 'b', 'c', 'd', 'e', 'f'\]"
    ):
        EXACT.assign(year=2020).comp.impute(3, 1)


@pytest.mark.parametrize(
    "frame",
    [
        EXACT.rename(columns={"a": "time"}),
        OPEN.assign(g=RNG.normal(19000, 5, 100)),
        NOISY.assign(g=RNG.lognormal(-6, 1, 100)),
        NOISY.assign(g=np.r_[80, RNG.lognormal(-6, 1, 99)]).drop(index=range(1, 5))[1:],
        (OPEN * 10).round(),
    ],
)
def test_true_parts_are_left_alone(frame):
    assert frame.comp.impute(3, 1).notna().all(axis=None)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pd.DataFrame(), {}, "at least 2 numeric parts"),
        (pd.DataFrame({"a;b": ["x;y"]}), {}, "sep="),
        (EXACT.set_axis(list("aacdef"), axis=1), {}, "duplicated: 'a'"),
        (EXACT, {"parts": ["a", "b", "a"]}, "duplicated: 'a'"),
        (EXACT, {"parts": ["a", "z"]}, "lacks: 'z'. Its columns are 'a', 'b'"),
        (EXACT.assign(g=True), {"parts": ["a", "g"]}, "not numeric: 'g'"),
        (EXACT.assign(g=1j), {"parts": ["a", "g"]}, "not numeric: 'g'"),
        (EXACT, {"parts": ["a", "b"], "by": "a"}, "a part and also be named"),
    ],
)
def test_bad_parts(frame, options, message):
    with pytest.raises(CompositionError, match=message):
        frame.comp.impute(**options)


def test_parts_is_a_list():
    with pytest.raises(TypeError, match="list of column labels"):
        EXACT.comp.impute(parts="abc")


def test_an_extra_column_in_a_small_table_with_a_noisy_total():
    with pytest.raises(CompositionError, match="not parts: 'g'"):
        NOISY[:10].assign(g=RNG.uniform(100, 500, 10)).comp.impute()


@pytest.mark.parametrize("name", ["Sample No", "depth_cm", "Lat_dd", "pH_H2O"])
def test_a_name_can_tell_by_its_first_word(name):
    with warns(f"look like identifiers.*'{name}'"):
        OPEN.assign(**{name: SIZES}).comp.impute(3, 1)


def test_a_family_of_names_and_a_part_that_steadies_the_sum():
    assert OPEN.add_prefix("age_").comp.impute(3, 1).notna().all(axis=None)
    assert (
        NOISY.rename(columns={"a": "travel_time"})
        .comp.impute(3, 1)
        .notna()
        .all(axis=None)
    )


def test_a_reference_shows_extra_and_absent_columns():
    with pytest.raises(CompositionError, match="not parts: 'g'"):
        EXACT.assign(g=SIZES)[:2].comp.impute(reference=TRUTH.assign(g=SIZES))
    with pytest.raises(CompositionError, match="columns that the table lacks: 'a'"):
        EXACT.drop(columns="a").comp.impute(reference=TRUTH)
    assert (
        EXACT.comp.impute(3, 1, reference=TRUTH.assign(g=SIZES)).notna().all(axis=None)
    )
