import io
import re

import pandas as pd
import pytest
from helpers import read_shared, warns
from numpy import nan
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from pdcomp import CompositionError

FILE = """\
Ca,Ca.rmk,Cd,Cd.rmk,Zn,Zn.rmk
20,,0.1,<,500,>
22,,0.3, ,40,
21,,,,5,<
"""


def read(text=FILE, **options):
    return pd.read_csv(io.StringIO(text), **options)


def parse(values, marks, **options):
    return pd.DataFrame({"a": values, "f": marks}).comp.parse(
        flags={"a": "f"}, **options
    )


@pytest.mark.parametrize("dtype", [None, str])
@pytest.mark.parametrize(
    "flags", ["{}.rmk", {p: f"{p}.rmk" for p in ("Ca", "Cd", "Zn")}]
)
def test_flags_make_bounds_and_pass_through(flags, dtype):
    frame = read(dtype=dtype)
    parsed = frame.comp.parse(flags=flags)
    values = parsed.data[["Ca", "Cd", "Zn"]]
    assert_array_equal(values, [[20, nan, nan], [22, 0.3, 40], [21, nan, nan]])
    assert_array_equal(parsed.limits, [[nan, 0.1, nan], [nan] * 3, [nan, nan, 5]])
    assert_array_equal(parsed.lower, [[nan, nan, 500], [nan] * 3, [nan] * 3])
    assert_frame_equal(parsed.data.iloc[:, 1::2], frame.iloc[:, 1::2])
    assert parsed._not_parts == ("Ca.rmk", "Cd.rmk", "Zn.rmk")


@pytest.mark.parametrize(
    "marks",
    [
        [True, False, False],
        [True, False, None],
        pd.array([True, False, None], dtype="boolean"),
        ["TRUE", "false", ""],
        pd.Categorical([" <", "=", None]),
        ["≤", "-", "nan"],
    ],
)
def test_marks_however_stored(marks):
    data, limits = parse([1, 2, 3], marks)
    assert_array_equal(data["a"], [nan, 2, 3])
    assert_array_equal(limits["a"], [1, nan, nan])


def test_other_marks_go_through_codes():
    cells = [1, 2, 3, 4, 5, 6], ["E", "U", "R", "G", "M", "ND"]
    with pytest.raises(
        CompositionError, match=r"'E' at row 0, column 'f'.*'U': \.\.\."
    ):
        parse(*cells)
    codes = {"E": "measured", "U": "<", "R": "missing", "G": ">"}
    parsed = parse(*cells, codes=codes | {"M": (1, 9), "ND": "below"})
    assert_array_equal(parsed.data["a"], [1] + [nan] * 5)
    assert_array_equal(parsed.limits["a"], [nan, 2, nan, nan, 9, 6])
    assert_array_equal(parsed.lower["a"], [nan, nan, nan, 4, 1, nan])


@pytest.mark.parametrize("marks", [[1, 0, 0], ["1", "0", "0.0"]])
def test_ones_and_zeros_need_a_meaning_that_leaves_the_values_alone(marks):
    with pytest.raises(CompositionError, match="Flags have no known meaning"):
        parse([5, 1, 0], marks, codes={0: "missing"})
    data, limits = parse([5, 1, 0], marks, codes={1: "<", 0: "measured"})
    assert_array_equal(data["a"], [nan, 1, 0])
    assert_array_equal(limits["a"], [5, nan, nan])


def test_codes_for_blank_values_leave_blank_flags_alone():
    data, _ = parse(["1", "2", "-"], ["", "-", ""], codes={"": "missing", "-": 0})
    assert data["a"].tolist() == [1, 2, 0]


def test_true_for_detected_is_noticed():
    cells = [1, 1, 4, 7], [False, False, True, True]
    with warns("If True means detected"):
        parse(*cells)
    _, limits = parse(*cells, codes={True: "measured", False: "<"})
    assert_array_equal(limits["a"], [1, 1, nan, nan])


def test_a_flag_without_a_value_needs_a_limit():
    with pytest.raises(CompositionError, match="limits="):
        parse([nan, 0, 3], ["<"] * 3)
    assert parse([nan, 0, 3], ["<"] * 3, limits=2).limits["a"].tolist() == [2, 2, 3]
    with warns("share one limit"):
        codes = {"<LOD": "below", "<LOQ": "below"}
        parse([nan, nan], ["<LOD", "<LOQ"], codes=codes, limits=1)


@pytest.mark.parametrize(("value", "mark"), [(">5", "<"), ("<5", ">"), ("", ">")])
def test_a_cell_at_odds_with_its_flag_is_refused(value, mark):
    with pytest.raises(CompositionError, match="do not hold the bound"):
        parse([value], [mark])


def test_unread_marks_lead_to_flags():
    with pytest.raises(CompositionError, match=re.escape("flags='{}.rmk'")) as caught:
        read().comp.parse()
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize(
    "options",
    [
        {"parts": ["Ca", "Cd"]},
        {"codes": {"<": "missing", ">": "missing"}},
        {"parts": ["Cd", "Zn"], "flags": {"Zn": "Zn.rmk"}},
    ],
)
def test_marks_are_never_dropped_in_silence(options):
    with warns("'Cd.rmk'.*flags="):
        read().comp.parse(**options)


def test_marks_of_other_columns_do_not_matter():
    read().comp.parse(parts=["Ca"])
    pd.DataFrame({"a": [1], "valid": [True], "id": "x", "id_ok": True}).comp.parse()


@pytest.mark.parametrize("mark", ["ND", "<LOD"])
def test_markers_in_a_column_named_after_a_part_lead_to_flags(mark):
    with pytest.raises(CompositionError, match=re.escape("flags='{}_q'")):
        read(f"a,a_q\n1,{mark}\n3,").comp.parse()


def test_flags_that_reach_no_part():
    with warns("flags= reached no cell"):
        read().comp.parse(parts=["Ca"], flags={"Cd": "Cd.rmk"})


def test_advice_guesses_no_part():
    with pytest.raises(CompositionError, match=r"flags=\{\.\.\.: 'remark'\}"):
        read("a,remark,b\n1,<,2\n3,,4").comp.parse()
    with warns(re.escape("flags='{}_cen'")):
        read("a,a_cen\n1,TRUE\n3,FALSE").comp.parse()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"flags": "{}_rmk"}, CompositionError, "fits no column"),
        ({"flags": "Cd.rmk"}, TypeError, "or a pattern"),
        ({"flags": {"Cd": "x"}}, CompositionError, "flags= names.*'x'"),
        ({"flags": {"Cd": "Cd"}}, CompositionError, "as values and as flags"),
        ({"flags": "{}.rmk", "parts": ["Cd.rmk"]}, CompositionError, "not a part"),
    ],
)
def test_bad_flags_are_named(options, error, message):
    with pytest.raises(error, match=message):
        read().comp.parse(**options)


def test_river():
    river = read_shared("data/found/river.csv")
    ions = [name.removesuffix(".rmk") for name in river if name.endswith(".rmk")]
    data, limits = river.comp.parse(parts=ions, flags="{}.rmk")
    assert limits.count()[lambda n: n > 0].to_dict() == {"Nitrate": 9, "Fluoride": 29}
    assert_frame_equal(data[ions].fillna(limits), river[ions])


@pytest.mark.parametrize("name", ["b_Flag", "b_flag "])
def test_a_column_that_narrowly_misses_the_pattern_is_named(name):
    frame = pd.DataFrame(
        {"a": [1, 2], "a_flag": ["<", ""], "b": [3, 4], name: ["Y", ""]}
    )
    with warns(f"misses '{name}' by case or spaces"):
        frame.comp.parse(parts=["a", "b"], flags="{}_flag")
