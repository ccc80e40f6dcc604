import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import NA
from numpy.testing import assert_array_equal

from pdcomp import CompositionError

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.usefixtures("scratch")

PANEL = {"entity": "lake", "time": "year"}


@pytest.fixture
def gappy():
    return pd.DataFrame(
        {
            "lake": ["north"] * 3 + ["south"] * 4,
            "year": [2001, 2002, 2003, 2004, 2001, 2003, 2002],
            "a": [10, 20, 30, 70, 40, 60, NA],
            "b": [90, 80, 70, 30, 60, 40, 50.0],
        }
    )


def drawn(ax, gid):
    return [line for line in ax.lines if line.get_gid() == gid]


def caption(ax):
    return "".join(t.get_text() for t in ax.texts if t.get_gid() == "pdcomp-caption")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_line_runs_in_time_order_and_breaks_at_a_gap(gappy):
    ax = gappy.comp.plot.series("south", **PANEL)
    a, b = drawn(ax, "line")
    assert_array_equal(a.get_xdata(), [2001, 2002, 2003, 2004])
    assert_array_equal(a.get_ydata(), [40, NA, 60, 70])
    assert_array_equal(b.get_ydata(), [60, 50, 40, 30])
    assert not drawn(ax, "bridge")
    assert (ax.get_title(), ax.get_xlabel()) == ("south", "year")
    assert legend(ax) == ["a", "b"]
    assert caption(ax) == "1 cell missing, and not drawn."


def test_filled_cells_are_marked_and_off_the_solid_line(gappy):
    mask = gappy.isna().iloc[::-1, ::-1]  # matched by label
    ax = gappy.fillna(50).comp.plot.series("south", imputed=mask, **PANEL)
    a, b = drawn(ax, "imputed")
    assert a.get_xydata().tolist() == [[2002, 50]]
    assert not len(b.get_xdata())
    assert_array_equal(drawn(ax, "line")[0].get_ydata(), [40, NA, 60, 70])
    assert_array_equal(drawn(ax, "bridge")[0].get_ydata(), [40, 50, 60, 70])
    assert legend(ax)[-1] == "imputed (1 cell)"


def test_a_series_marks_whole_rows_but_no_cell_that_is_still_missing(gappy):
    ax = gappy.comp.plot.series(imputed=gappy["a"].isna(), **PANEL)
    assert [len(line.get_xdata()) for line in drawn(ax, "imputed")] == [0, 1]


def test_the_default_entity_has_the_most_gaps_and_the_plot_says_so(gappy):
    ax = gappy.comp.plot.series(**PANEL)
    assert ax.get_title() == "south"
    assert "Of 2 entities, the one with the most gaps" in caption(ax)


def test_entity_and_time_may_be_index_levels_and_an_entity_several(gappy):
    df = gappy.assign(depth=5).set_index(["lake", "depth", "year"])
    ax = df.comp.plot.series(("north", 5), entity=["lake", "depth"], time="year")
    assert ax.get_title() == "north, 5"
    assert_array_equal(drawn(ax, "line")[0].get_ydata(), [10, 20, 30])


DAYS = pd.to_datetime(["2020-03-01", "2020-01-01", None, "2020-02-01"])


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.tz_localize("Europe/Oslo"),
        DAYS.to_period("M"),
        pd.Categorical(DAYS),
        DAYS - DAYS.min(),
        [day and datetime.date(2020, day, 1) for day in (3, 1, None, 2)],
        pd.array([3, 1, None, 2], dtype="Int64"),
        pd.Categorical(["late", "early", None, "mid"], ["early", "mid", "late"], True),
    ],
)
def test_any_time_that_impute_takes(times):
    df = pd.DataFrame({"when": times, "a": [3.0, 1, 9, 2], "b": [7.0, 9, 1, 8]})
    ax = df.comp.plot.series(time="when")
    ax.figure.canvas.draw()
    assert_array_equal(drawn(ax, "line")[0].get_ydata(), [1, 2, 3])
    assert caption(ax) == "1 row without a time not drawn."


def test_without_time_the_index_orders_the_rows():
    df = pd.DataFrame({"a": [2.0, 1], "b": [8.0, 9]}, DAYS[:2])
    assert_array_equal(drawn(df.comp.plot.series(), "line")[0].get_ydata(), [1, 2])
    assert df.set_axis(["y", "x"]).comp.plot.series().get_xlabel() == "row"


def test_repeated_times_are_averaged_in_the_line_and_said(gappy):
    ax = gappy.comp.plot.series(time="year")
    assert_array_equal(drawn(ax, "line")[0].get_ydata(), [25, 20, 45, 70])
    assert "entity= takes one series" in caption(ax)


def test_of_many_parts_the_largest_are_drawn():
    df = pd.DataFrame(np.arange(10.0, 24) + np.zeros((3, 1)))
    ax = df.comp.plot.series(parts=df.columns)
    assert legend(ax) == [str(part) for part in range(2, 14)]
    assert "The 12 largest of 14 parts" in caption(ax)


@pytest.mark.parametrize(("least", "scale"), [(0.01, "log"), (0, "linear")])
def test_trace_parts_get_a_log_scale_unless_it_would_hide_a_zero(least, scale):
    df = pd.DataFrame({"major": [70, 71.0], "trace": [least, 0.02]})
    assert df.comp.plot.series().get_yscale() == scale


def test_a_wrong_entity_or_time_is_named(gappy):
    with pytest.raises(CompositionError, match="'east' is not in 'lake'.*'north'"):
        gappy.comp.plot.series("east", **PANEL)
    with pytest.raises(TypeError, match="entity="):
        gappy.comp.plot.series("north", time="year")
    with pytest.raises(CompositionError, match="entity= names 'pond'"):
        gappy.comp.plot.series(entity="pond")
    with pytest.raises(CompositionError, match="pd.to_datetime"):
        gappy.assign(year="2020-01-01").comp.plot.series(**PANEL)
    assert not plt.get_fignums()


def test_the_hour_that_comes_twice_is_drawn_twice():
    when = pd.date_range("2021-10-31", periods=6, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame({"a": np.arange(1.0, 7), "b": 9.0}, when.rename("when"))
    for options in ({}, {"time": "when"}):
        ax = frame.comp.plot.series(**options)
        assert_array_equal(drawn(ax, "line")[0].get_ydata(), frame["a"])
        ax.figure.canvas.draw()
        ticks = [label.get_text() for label in ax.get_xticklabels()]
        assert "04:00" in ticks and "22:00" not in ticks  # the local clock


def test_a_dollar_in_the_label_of_time_is_escaped_once(gappy):
    ax = gappy.rename(columns={"year": "$ year"}).comp.plot.series(time="$ year")
    assert ax.get_xlabel() == r"\$ year"


def test_ordered_categories_are_drawn_in_their_order():
    month = pd.Categorical([1, 11, 12], [11, 12, 1], ordered=True)
    frame = pd.DataFrame({"month": month, "a": [3.0, 1, 2], "b": 5.0})
    ax = frame.comp.plot.series(time="month")
    assert_array_equal(drawn(ax, "line")[0].get_ydata(), [1, 2, 3])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["11", "12", "1"]


@pytest.mark.parametrize("named", [True, False])
def test_a_single_part(gappy, named):
    filled, parts = gappy.fillna({"a": 50}), ["a"] if named else None
    filled = filled if named else filled.drop(columns="b")
    ax = filled.comp.plot.series(**PANEL, parts=parts, imputed=gappy.isna())
    (line,), (fills,) = drawn(ax, "line"), drawn(ax, "imputed")
    assert_array_equal(line.get_ydata(), [40, NA, 60, 70])
    assert_array_equal(fills.get_xydata(), [[2002, 50]])
    assert legend(ax) == ["a", "imputed (1 cell)"]


def test_a_single_part_of_a_lab_table():
    frame = pd.DataFrame({"Ca": ["5", "<9", "7"], "Cd": ["0.3", "<0.1", "0.2"]})
    ax = frame.comp.parse().plot.series(parts=["Cd"])
    assert legend(ax) == ["Cd", "below a bound (1 cell)"]
    assert_array_equal(ax.collections[0].get_offsets(), [[1, 0.1]])


def test_no_part_at_all_is_refused(gappy):
    with pytest.raises(CompositionError, match="at least 1 numeric part, but"):
        gappy[["lake", "year"]].comp.plot.series(**PANEL)
