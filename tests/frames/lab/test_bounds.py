import pandas as pd
import pytest
from helpers import quiet, read_shared, warns
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from pdcomp import CompositionError


def parse(columns, **options):
    return pd.DataFrame(columns).comp.parse(**options)


def check(parsed, part, data, lower, limits):
    for frame, expected in zip(
        (parsed.data, parsed.lower, parsed.limits), (data, lower, limits), strict=True
    ):
        assert_array_equal(frame[part], expected)


def test_a_lower_bound_is_written_like_any_number():
    parsed = parse({"a": [">1.500", "≥ 2,5", "<1", "7"]})
    check(parsed, "a", [nan, nan, nan, 7], [1500, 2.5, nan, nan], [nan, nan, 1, nan])
    assert parse({"a": [">50%"]}, percent="fraction").lower["a"][0] == 0.5


@pytest.mark.parametrize(
    "cell",
    [
        *["ND<0.5", "nd < 0,5", "N.D. (<0.5)", "ND(0.5)", "ND [0.5]", "ND@0.5"],
        *["BDL<0.5", "<LOD (0.5)", "<LOQ=0.5", "<0.5 ND", "<0.5 (n.d.)", "<0.5U"],
    ],
)
def test_a_marker_may_state_its_limit(cell):
    check(parse({"a": [cell]}), "a", [nan], [nan], [0.5])


@pytest.mark.parametrize(
    "cell", ["ND>0.5", "ND<0", "ND<5 ppb", "<5 ppb", "Cd<5", ">-1"]
)
def test_what_only_resembles_a_bound_is_refused(cell):
    with pytest.raises(CompositionError, match="neither numbers nor limits"):
        parse({"a": ["1", "2", cell]})


def test_a_column_with_bounds_is_not_left_out_in_silence():
    columns = {"a": [">ULOQ", ">ULOQ", "3"], "b": [1, 2, 3]}
    with warns("left as they are: 'a'"):
        parse(columns)
    assert parse(columns, codes={">ULOQ": ">9"}).lower["a"].sum() == 18


def test_codes_give_bounds():
    codes = {"<LOD": "<0.03", "<LOQ": (0.03, 0.1), 9999: ">1.500", "tr": (0, 2)}
    parsed = parse({"a": ["<LOD", "< loq", "9999", "tr"]}, codes=codes)
    check(parsed, "a", [nan] * 4, [nan, 0.03, 1.5, nan], [0.03, 0.1, nan, 2])


def test_a_code_may_differ_by_part():
    columns = {"a": ["<LOQ", "1"], "b": ["<LOQ", "0"], "c": [0, 1]}
    codes = {"<LOQ": {"a": (1, 2), "b": "<5"}, 0: {"b": "<3"}}
    parsed = parse(columns, codes=codes)
    assert_array_equal(parsed.limits, [[2, 5, nan], [nan, 3, nan]])
    assert parsed.data["c"].tolist() == [0, 1]
    with pytest.raises(CompositionError, match="codes= names.*'z'"):
        parse(columns, codes={0: {"z": 1}})


@pytest.mark.parametrize(
    "meaning", [(2, 1), (1, 1), (-1, 1), (1,), "<0", "<1,234", "5"]
)
def test_an_unusable_bound_is_refused(meaning):
    with pytest.raises(ValueError, match="codes= gives 'x'"):
        parse({"a": [1]}, codes={"x": meaning})


def test_zeros_are_non_detects_and_blanks_are_not():
    columns = {"a": [0, nan, 4, 3], "b": ["0.0", "", "7", "<1"]}
    parsed = parse(columns, codes={0: "below"}, limits="min")
    check(parsed, "a", [nan, nan, 4, 3], [nan] * 4, [3, nan, nan, nan])
    check(parsed, "b", [nan, nan, 7, nan], [nan] * 4, [7, nan, nan, 1])


def test_min_needs_a_detected_value():
    columns = {"a": ["bdl", "0", "2"], "b": ["bdl", "0", "<3"]}
    with pytest.raises(CompositionError, match="for 'b', 'min' needs a detected"):
        parse(columns, limits="min")
    assert parse(columns, limits={"a": "min", "b": 1}).limits.iloc[0].tolist() == [2, 1]


@pytest.mark.parametrize("lod", [[1.5, 1200, nan], ["1,5", "<1.200", ""]])
@pytest.mark.parametrize("as_series", [False, True])
def test_a_limit_by_row(lod, as_series):
    frame = pd.DataFrame({"a": ["bdl", "bdl", "2,5"], "lod": lod}, index=[7, 3, 5])
    limit = frame["lod"].sort_index() if as_series else "lod"
    parsed = frame.comp.parse(limits={"a": limit})
    assert parsed.limits.to_dict("list").keys() == {"a"}
    assert_array_equal(parsed.limits["a"], [1.5, 1200, nan])
    assert parsed.data["lod"].equals(frame["lod"])
    assert parsed._not_parts == ("lod",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"a": "lod"}}, "row 1, column 'a'.*positive number in that row"),
        ({"limits": {"a": "LOD"}}, "limits= names.*'LOD'"),
        ({"limits": {"a": "a"}}, "both as a part and as a column of limits"),
        ({"limits": {"a": "lod"}, "parts": ["a", "lod"]}, "is not a part: 'lod'"),
        ({"limits": {"a": pd.Series([1])}}, "lacks the rows 1"),
    ],
)
def test_a_limit_by_row_must_fit(options, message):
    with pytest.raises(CompositionError, match=message):
        parse({"a": ["bdl", "bdl"], "lod": [1, nan]}, **options)


def test_limits_that_reach_no_cell():
    with warns("limits= reached no cell"):
        parse({"a": [0, nan, 2]}, limits=1)


@pytest.mark.parametrize("second", ["<LOQ", "tr", "<RL"])
def test_different_markers_do_not_share_a_limit_in_silence(second):
    columns = {"a": ["<LOD", second, "1"], "b": ["<LOD", "bdl", "0"]}
    codes = {"tr": "below", 0: "below"}
    with warns(r"share one limit in 'a': .*'<LOD': \{'a': \.\.\.\}"):
        assert parse(columns, codes=codes, limits=0.1).limits["a"].count() == 2
    with pytest.raises(CompositionError, match="share one limit in 'a'"):
        parse(columns, codes=codes, limits={"b": 1})


def test_hours_and_minutes():
    parsed = parse(
        {"a": ["8:15", "24:00", "0", "<0:30"], "b": ["0:00:36", ":", "100:30", ""]}
    )
    assert_array_equal(parsed.data.T, [[8.25, 24, 0, nan], [0.01, nan, 100.5, nan]])
    assert parsed.limits["a"][3] == 0.5


def test_hours_beside_numbers_are_parts_only_by_name():
    columns = {"year": [2020], "sleep": ["8:15"], "work": ["7:45"]}
    with warns("left as text: 'sleep', 'work'.*parts="):
        assert parse(columns).data["sleep"][0] == "8:15"
    assert parse(columns, parts=["sleep", "work"]).data["sleep"][0] == 8.25


def test_a_plain_number_among_hours_is_doubted():
    with warns("read as hours: '45' at row 2"):
        parse({"a": ["8:15", "7:00", "45"]})


def test_timedeltas_pass_through():
    spans = pd.to_timedelta(["8h"])
    parsed = parse({"a": spans, "b": ["1"]}, parts=["a", "b"])
    assert parsed.data["a"][0] == spans[0]


def test_wells():
    wells = read_shared("data/found/wells.csv")
    parsed = wells.comp.parse(parts=wells.columns[2:])
    written = wells.iloc[:, 2:].astype(str).apply(lambda c: c.str.lstrip("<"))
    assert_allclose(
        parsed.data.iloc[:, 2:].fillna(parsed.limits), written.astype(float)
    )
    assert parsed.limits["NH3N"].count() == wells["NH3N"].str.startswith("<").sum()


def test_timeuse():
    data = read_shared("data/found/timeuse.csv").comp.parse().data
    assert (data["Total"] == 24).all()
    assert data["Sleep"][0] == 8.25
    assert data["Walking the dog"].isna().sum() == 2


def test_codes_that_differ_by_case_alone_must_mean_the_same():
    frame = pd.DataFrame({"a": ["5", "6", "7"], "b": ["x", "X", "3"]})
    with pytest.raises(ValueError, match="'x' and 'X' different meanings"):
        parse(frame, codes={"x": "<1", "X": "missing"})
    limits = parse(frame, codes={"x": "<1", "X": "<1"}).limits
    assert limits["b"].tolist()[:2] == [1, 1]


DAY = pd.Timestamp("2020-01-01")
BY_ROW = pd.Series([0.5, 9, 0.2, 9])


@pytest.mark.parametrize(
    "limits",
    [
        0.5,
        "min",
        pd.Timedelta("30min"),
        {"b": "min"},
        {"b": 0.5, "a": None},
        pd.Series({"a": nan, "b": 0.5}),
        {"b": "lod"},
        {"b": DAY},
        {"b": BY_ROW[::-1]},
        pd.DataFrame({"b": BY_ROW[::-1]}),
        pd.DataFrame({"a": None, "b": BY_ROW.astype("Float64"), "other": nan}),
    ],
)
def test_parse_takes_the_limits_that_impute_takes(limits):
    frame = pd.DataFrame({"a": [5, 6, 7, 8], "b": [nan, 2, nan, 1]})
    frame["lod"] = frame[DAY] = BY_ROW
    options = {"parts": ["a", "b"], "limits": limits}
    parsed = parse(frame.assign(b=["bdl", "2", "bdl", "1"]), **options)
    with quiet():
        expected = frame.comp.impute(total=None, **options)
        assert parsed.impute(total=None)["b"].equals(expected["b"])
    assert expected["b"].notna().all()


def test_a_withheld_cell_is_asked_about_as_a_marker():
    with pytest.raises(CompositionError, match=r"^Markers may mean.*withheld: '\(D\)'"):
        parse(pd.DataFrame({"a": ["5", "6", "7"], "b": ["(D)", "2", "3"]}))
