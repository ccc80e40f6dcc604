import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import parse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from pdcomp.errors import CompositionError, ImputationWarning
from pdcomp.frames import text

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def table(**columns):
    return pd.DataFrame(columns)


def refusal(frame, **options):
    with pytest.raises(CompositionError) as caught:
        parse(frame, **options)
    return str(caught.value)


def advice(message, *names):
    """The first value that a message gives each of these options, blanks filled."""
    message = message.replace(": ...", ": 'missing'")
    value = r"=(\{.*?\}|\[.*?\]|'.*?')"
    return {name: eval(re.search(name + value, message)[1]) for name in names}


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("12", 12),
        (" 12.5\t", 12.5),
        ("12,5", 12.5),
        (",5", 0.5),
        ("+3.", 3),
        ("0,123", 0.123),
        ("1234.567", 1234.567),
        ("1 234", 1234),
        ("1\u00a0234,5", 1234.5),
        ("1\u2009234\u202f567", 1234567),
        ("1'234.5", 1234.5),
        ("1\u2019234", 1234),
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1.234.567", 1234567),
        ("12,34,567", 1234567),
        ("45 %", 45),
        ("1,234E\u22123", 0.001234),
        ("1.5 \u00d7 10^3", 1500),
        ("'7.5", 7.5),
        ("\uff11\uff12", 12),
        (Decimal("2.5"), 2.5),
        (" ", nan),
        (None, nan),
        ("n.a.", nan),
        ("#N/A", nan),
    ],
)
def test_reads_a_number(cell, number):
    data, limits = parse(table(a=[cell]), parts=["a"])
    assert_array_equal(data["a"], [number])
    assert limits["a"].isna().all()


@pytest.mark.parametrize(
    "cell",
    [
        *["1 2", "12 34", "1,23,4", "1.2.3", "1-2", "10\u00b2", "1_000", "1\n234"],
        *[
            "<0",
            "<-1",
            "1e999",
            "inf",
            np.inf,
            "1:10",
            "0.5 U",
            "E0.5",
            "5 mg/L",
            True,
            pd.Timestamp(2020, 5, 1),
            [1],
        ],
    ],
)
def test_refuses_what_only_resembles_a_number(cell):
    frame = table(a=[1, "2", cell])
    message = refusal(frame)
    assert "neither numbers nor limits" in message
    assert "at row 2, column 'a'" in message
    assert "'missing'}" not in message
    codes = {str(cell): "missing"}
    assert_array_equal(parse(frame, codes=codes).data["a"], [1, 2, nan])


def test_each_censored_cell_keeps_its_own_limit():
    data, limits = parse(table(a=["<0,01", "< 0,05", "\u22642", "<=3", "0,2", "0", ""]))
    assert_array_equal(data["a"], [nan, nan, nan, nan, 0.2, 0, nan])
    assert_array_equal(limits["a"], [0.01, 0.05, 2, 3, nan, nan, nan])


@quick
@given(
    st.lists(st.tuples(st.integers(1, 10**11), st.booleans()), min_size=1, max_size=6),
    st.integers(0, 4),
    st.sampled_from([".", ",", ".,", ",.", ". ", ",\u202f", ".'"]),
)
def test_any_notation_is_read_right_or_refused(drawn, places, marks):
    notation = str.maketrans({".": marks[0], ",": marks[1:]})
    numbers = [float(f"{digits}e-{places}") for digits, _ in drawn]
    written = [
        "<" * censored + f"{number:,.{places}f}".translate(notation)
        for number, (_, censored) in zip(numbers, drawn, strict=True)
    ]
    try:
        data, limits = parse(table(a=written))
    except CompositionError as error:
        assert "No cell shows" in str(error)
        data, limits = parse(table(a=written), decimal=marks[0])
    assert data["a"].fillna(limits["a"]).tolist() == numbers
    assert limits["a"].notna().tolist() == [censored for _, censored in drawn]


@quick
@given(st.lists(st.text("019.,-<>e% nd", max_size=6), min_size=1, max_size=5))
def test_any_text_gives_usable_numbers_or_a_composition_error(written):
    try:
        data, limits = parse(table(a=written), parts=["a"])[:]
    except CompositionError:
        return
    assert data["a"].dropna().between(0, np.inf, inclusive="left").all()
    assert limits["a"].dropna().between(0, np.inf, inclusive="neither").all()


def test_another_column_settles_the_decimal_mark():
    assert parse(table(a=["1,234"], b=["<0,5"])).data["a"].item() == 1.234
    assert parse(table(a=["1,234"], b=["<0.5"])).data["a"].item() == 1234


def test_an_unsettled_decimal_mark_is_refused():
    frame = table(a=["1,234", "7"], b=[0.5, 0.25])
    assert re.search("'1,234' at row 0, column 'a'.*decimal='.'", refusal(frame))
    assert parse(frame, decimal=".").data["a"][0] == 1234
    assert parse(frame, decimal=",").data["a"][0] == 1.234


def test_advice_on_an_unsettled_mark_keeps_the_marks_given():
    frame = table(a=["1,234"], b=["1,234"])
    options = advice(refusal(frame, decimal={"a": ","}), "decimal")
    assert parse(frame, **options).data.iloc[0].tolist() == [1.234, 1234]


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize(
    ("columns", "numbers"),
    [
        ({"a": ["1,5", "2.5"]}, [[1.5], [2.5]]),
        ({"a": ["1,5", "2.5", "1.234"]}, [[1.5], [2.5], [1.234]]),
        ({"a": ["1,5", "1.234"], "b": ["2.5", "1.234"]}, [[1.5, 2.5], [1234, 1.234]]),
    ],
)
def test_conflicting_marks_are_refused_with_advice(columns, numbers, decimal):
    message = refusal(table(**columns), decimal=decimal)
    assert ("another decimal mark" if decimal else "both decimal points") in message
    data, _ = parse(table(**columns), **advice(message, "decimal"))
    assert_array_equal(data, numbers)


def read_semicolons(*rows, **options):
    return pd.read_csv(io.StringIO("\n".join(["a;b", *rows])), sep=";", **options)


@pytest.mark.parametrize("decimal", [None, ","])
def test_thousands_that_pandas_took_for_decimals_are_refused(decimal):
    rows = "1.234;0,5", "987;1,234"
    message = refusal(read_semicolons(*rows), decimal=decimal)
    assert re.search("too small.*1.234 at row 0, column 'a'.*dtype=str", message)
    assert parse(read_semicolons(*rows, dtype=str)).data["a"].tolist() == [1234, 987]
    data, _ = parse(read_semicolons(*rows), **advice(message, "decimal"))
    assert_array_equal(data, [[1.234, 0.5], [987, 1.234]])


@pytest.mark.parametrize("thousands", ["1.200", "2.000"])
def test_round_thousands_that_pandas_took_for_decimals_give_a_warning(thousands):
    frame = read_semicolons(f"{thousands};0,5", "987;<0,1")
    with pytest.warns(ImputationWarning, match="too small") as caught:
        frame.comp.parse()
    assert caught[0].filename == __file__
    parse(frame, **advice(str(caught[0].message), "decimal"))


def test_a_large_whole_number_does_not_hide_misread_thousands():
    assert "too small" in refusal(read_semicolons("12.345;0,5", "9876;1"))


def test_advice_on_conflicting_marks_does_not_hide_misread_thousands():
    assert "too small" in refusal(read_semicolons("1.200;0,5", "987;0.25"))


@pytest.mark.parametrize("numbers", [[1.234, 0.5], [1.2345, 2], [1, 2], [1, nan]])
def test_numbers_that_cannot_have_been_thousands_pass(numbers):
    data, _ = parse(table(a=numbers, b=["0,5", "1"]))
    assert_array_equal(data["a"], numbers)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("n.d.", "not detected, not measured or zero"),
        ("\u2013", "not detected, not measured or zero"),
        ("-999,0", "look like codes"),
        (-9999, "look like codes"),
        ("lost", "neither numbers nor limits"),
    ],
)
def test_an_ambiguous_cell_is_refused_until_it_has_a_code(cell, cause):
    frame = table(a=[1, cell, 2])
    message = refusal(frame)
    assert re.search(f"{cause}.*at row 1, column 'a'", message)
    assert_array_equal(parse(frame, **advice(message, "codes")).data["a"], [1, nan, 2])


def test_one_message_settles_the_whole_table():
    frame = table(
        a=["1,234", "n.d.", "-3", "x"],
        b=["5%", "7", ">9", "lost"],
        c=[1, 2, -999, 3],
    )
    message = refusal(frame, codes={"x": 0})
    options = advice(message, "decimal", "codes", "negative", "percent")
    data = parse(frame, **options).data
    assert_array_equal(data, [[1234, 5, 1], [nan, 7, 2], [nan] * 3, [0, nan, 3]])


def test_a_header_among_the_rows_points_to_skiprows():
    assert "skiprows=" in refusal(table(a=["mg/L", "1", "2"]))
    assert "skiprows=" not in refusal(table(a=["1", "lost", "2"]))


def test_a_row_of_units_is_to_be_dropped_and_not_made_missing():
    frame = table(a=["mg/L", "1", "2"], b=["-", "<3", "4"])
    message = refusal(frame)
    assert "df.iloc[1:]" in message
    assert "codes={" not in message
    assert_array_equal(parse(frame.iloc[1:]).data, [[1, nan], [2, 4]])


def test_advice_on_a_marker_is_no_guess():
    frame = table(a=["n.d.", "1", "2 mg/L"])
    assert "codes={'n.d.': ...}." in refusal(frame)
    with pytest.raises(ValueError, match=r"the meaning \.\.\.\. Use"):
        parse(frame, codes={"n.d.": ...})


def test_a_long_list_of_codes_is_cut_short():
    message = refusal(table(a=[f"lost {n}" for n in range(99)]), parts=["a"])
    assert "and so on" in message
    assert "lost 98" not in message


def test_codes_match_texts_and_numbers_however_written():
    frame = table(
        a=["N. D.", "-", "-99.9", "9.999", "0,5"],
        b=np.array([-99.9, 0.5, 9999, -1, nan], dtype="float32"),
    )
    codes = {"n.d.": "below", "-": 0, -99.9: "missing", 9999: 5, "-1": "below", "": 0}
    data, limits = parse(frame, codes=codes, limits=0.1)
    assert_array_equal(data.T, [[nan, 0, nan, 5, 0.5], [nan, 0.5, 5, nan, 0]])
    assert_array_equal(limits.T, [[0.1, nan, nan, nan, nan], [nan, nan, nan, 0.1, nan]])


def test_a_code_does_not_turn_a_part_into_labels():
    frame = table(a=["n.d.", "n.d.", "1", "lost"], b=[1, 2, 3, 4])
    assert "'lost'" in refusal(frame, codes={"n.d.": 0})


@pytest.mark.parametrize("given", [{"a": 1, "b": 2}, pd.Series({"b": 2, "a": 1})])
def test_markers_take_the_limit_of_their_part(given):
    _, limits = parse(table(a=["bdl", "<5"], b=["< LOD", "B.D.L."]), limits=given)
    assert_array_equal(limits, [[1, 2], [5, 2]])


def test_a_marker_without_a_limit_is_refused():
    message = refusal(table(a=["bdl"], b=["<LOD"]), limits={"a": 0.1})
    assert "'<LOD' at row 0, column 'b'. Pass limits={'a': 0.1, 'b': ...}" in message


def test_negative_numbers_are_limits_or_missing_on_request():
    frame = table(a=["\u22120.5", "1"], b=[-2, 3], c=[1, 1])
    assert re.search(
        "not a part .'a', 'b'.*parts=\\..*negative='limit'", refusal(frame)
    )
    for negative, expected in [("limit", [0.5, 2, nan]), ("missing", [nan] * 3)]:
        data, limits = parse(frame, negative=negative)
        assert_array_equal(data, [[nan, nan, 1], [1, 3, 1]])
        assert_array_equal(limits.iloc[0], expected)


def test_a_usual_code_becomes_a_limit_only_with_a_warning():
    frame = table(a=[-999, -2])
    with pytest.warns(ImputationWarning, match="look like codes") as caught:
        parse(frame, negative="limit")
    options = advice(str(caught[0].message), "codes")
    assert_array_equal(parse(frame, negative="limit", **options).limits["a"], [nan, 2])


@pytest.mark.parametrize(
    "frame", [table(a=["45%", "0.45"]), table(a=["45%"], b=[0.45])]
)
def test_percentages_beside_fractions_are_refused(frame):
    assert "percent='fraction'" in refusal(frame)
    assert_array_equal(parse(frame, percent="fraction").data.values.flat, [0.45, 0.45])
    assert_array_equal(parse(frame, percent="strip").data.values.flat, [45, 0.45])


def test_a_bare_zero_or_a_year_does_not_conflict_with_percentages():
    data, limits = parse(table(a=["45%", "0", "<1%"], year=[2001, 2002, 2003]))
    assert_array_equal(data["a"].fillna(limits["a"]), [45, 0, 1])


LABELS = [
    ["S1", "S2", "S3"],
    ["001", "099", "100"],
    ["12345678901234567", "12345678901234568", None],
    ["01.07.1997", "1.8.1997", "11.12.1997"],
    ["1997-07-01", "01/08/1997", "12:30"],
    ["08:15", "12:30:10", None],
    ["ND 1", "ND2", "BD-3"],
    ["-", "-", "rerun"],
    ["oak", "elm", "7"],
    ["", None, " "],
    [True, False, None],
]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("labels", LABELS)
def test_labels_pass_through(labels, dtype):
    frame = table(label=pd.Series(labels, dtype=dtype), a=["1", "2", "<3"])
    data, limits = parse(frame)
    assert_frame_equal(data[["label"]], frame[["label"]])
    assert list(limits) == ["a"]
    assert not text.mostly_numbers(frame["label"])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "values",
    [
        ["<0.01", "12,5", "45%", "lost"],
        ["n.d.", "bdl", "n.a.", "-", "", None, "3"],
        ["5 mg/L", "1.2 \u00b1 0.1"],
        ["$1,200", "3,50 \u20ac"],
        [None] * 50 + ["0.5"],
    ],
)
def test_measurements_are_mostly_numbers(values, dtype):
    assert text.mostly_numbers(pd.Series(values * 100, dtype=dtype))


def test_work_does_not_grow_with_repeats_or_labels(monkeypatch):
    read, read_cell = [], text.read_cell
    monkeypatch.setattr(text, "read_cell", lambda v: read.append(v) or read_cell(v))
    frame = table(label=[f"S{n}" for n in range(5000)], a=["<1", "2"] * 2500)
    parse(frame)
    text.mostly_numbers(frame["label"])
    assert len(read) < 120


def test_only_the_named_parts_are_read():
    frame = table(a=["007"], latitude=[-33.9], b=["1"])
    data, limits = parse(frame, parts=["b", "a"])
    assert data.iloc[0].tolist() == [7, -33.9, 1]
    assert list(limits) == ["a", "b"]


@pytest.mark.parametrize(
    "columns",
    [
        pd.Index([0, 1, 2]),
        pd.Index(["a", "a", "b"], name="part"),
        pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("y", 1)], names=["p", "q"]),
    ],
)
def test_labels_and_input_stay_as_they_were(columns):
    index = pd.MultiIndex.from_tuples([("s", 1), ("s", 1)], names=["site", "n"])
    frame = pd.DataFrame([["bdl", 5, "oak"], ["2", -1, "elm"]], index, columns)
    before = frame.copy()
    data, limits = parse(frame, negative="limit", limits={columns[0]: 3})
    expected = pd.DataFrame([[nan, 5, "oak"], [2, nan, "elm"]], index, columns)
    assert_frame_equal(data, expected)
    assert_frame_equal(limits, pd.DataFrame([[3, nan], [nan, 1]], index, columns[:2]))
    data.iloc[0, 1] = 0
    assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("dtype", "with_gap"),
    [
        ("int64", "float64"),
        ("float32", "float32"),
        ("Int32", "Float64"),
        ("int64[pyarrow]", "float64[pyarrow]"),
    ],
)
def test_numeric_columns_keep_their_family(dtype, with_gap):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    frame = table(a=[1, 2], b=[1, -999]).astype(dtype)
    data, _ = parse(frame, codes={-999: "missing"})
    expected = frame.assign(b=pd.Series([1, None], dtype=with_gap))
    assert_frame_equal(data, expected)


def test_reads_arrow_text():
    pytest.importorskip("pyarrow")
    frame = read_semicolons("<1;oak", ";elm", "2,5;", dtype_backend="pyarrow")
    assert text.mostly_numbers(frame["a"])
    assert_array_equal(parse(frame).data["a"], [nan, nan, 2.5])


def test_a_table_without_rows_stays_empty():
    data, limits = parse(table(a=["1"], b=[2]).iloc[:0], parts=["a", "b"])
    assert data.shape == limits.shape == (0, 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"parts": ["z"]}, CompositionError, "parts= names.*'z'.*columns are 'a'"),
        ({"parts": []}, CompositionError, "No column to parse"),
        ({"decimal": {"z": ","}}, CompositionError, "decimal= names.*'z'"),
        ({"decimal": ";"}, ValueError, "decimal must be one of"),
        ({"negative": True}, ValueError, "negative must be one of"),
        ({"percent": "yes"}, ValueError, "percent must be one of"),
        ({"codes": [-999]}, TypeError, "codes= must map"),
        ({"codes": {"-": "zero"}}, ValueError, "Use 'missing'.*or a number"),
        ({"limits": 0}, ValueError, "limits= takes a positive number"),
        ({"limits": [1]}, ValueError, "not a list"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        parse(table(a=["1"]), **options)


def test_the_result_shows_a_summary_and_escapes_html():
    parsed = parse(pd.DataFrame({"<b>": ["<1", "2"], "note": ["<script>", "x"]}))
    assert repr(parsed) == "Parsed(2 rows, 1 part, 1 censored cell)"
    assert "&lt;script&gt;" in parsed._repr_html_()
    assert "<script>" not in parsed._repr_html_()
