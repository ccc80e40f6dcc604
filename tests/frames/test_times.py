"""Times, spans and periods, as they are read."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import NA
from numpy.testing import assert_array_equal

from pdcomp import CompositionError
from pdcomp.core.data.context import Cycle
from pdcomp.frames.context import read_context
from pdcomp.frames.times import hours, read_span

DAYS = pd.Series(pd.date_range("2020", periods=3))
ZONED = DAYS.dt.tz_localize("Asia/Tokyo")


def read(time, kinds=None, **options):
    return read_context(pd.DataFrame({"t": time}), {"time": "t", **options}, kinds)


def ordered(values, categories):
    return pd.Categorical(values, categories, ordered=True)


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (ordered([1, 11, 12, None], [11, 12, 1]), [2, 0, 1, NA]),
        (ordered(list("ab"), list("ba")), [1, 0]),
        (ordered(DAYS, DAYS[::-1]), [2, 1, 0]),
        (ordered([50, 5], [0, 5, 50]), [50, 5]),  # rising numbers keep their spacing
        (pd.Categorical([1, 11], [11, 1]), [1, 11]),
    ],
)
def test_ordered_categories_run_in_their_order(time, expected):
    assert_array_equal(read(time)[0].time[:, 0], expected)


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        (DAYS, ZONED, "tz_localize"),
        (DAYS.dt.to_period("D"), ZONED.astype(object), "tz_localize"),
        (DAYS.astype("category"), ZONED.astype("category"), "tz_localize"),
        (DAYS, DAYS - DAYS[0], "spans of time"),
        (DAYS, [1, 2, 3], "numbers"),
        (ordered([1], [12, 1]), [1], "CategoricalDtype"),
        (ordered(["a"], list("ab")), ordered(["a"], list("ba")), "CategoricalDtype"),
    ],
)
def test_times_that_cannot_be_compared(one, other, message):
    for first, second in ((one, other), (other, one)):
        with pytest.raises(CompositionError, match=message):
            read(second, read(first)[1])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (ZONED, ZONED.dt.tz_convert("UTC")),
        (DAYS, DAYS.dt.date),
        (DAYS, DAYS.dt.to_period("D")),
        (DAYS, DAYS.astype("datetime64[s]")),
    ],
)
def test_the_same_times_in_another_form(one, other):
    first, kinds = read(one)
    assert_array_equal(read(other, kinds)[0].time, first.time)
    assert np.isnan(read([NA], kinds)[0].time).all()


def test_zones_do_not_mix_in_one_column_or_in_a_covariate():
    with pytest.raises(CompositionError, match="with and without a time zone"):
        read(pd.Series([DAYS[0], ZONED[1]], dtype=object))
    _, kinds = read_context(DAYS.to_frame("t"), {"covariates": "t"})
    with pytest.raises(CompositionError, match="covariates=.*tz_localize"):
        read_context(ZONED.to_frame("t"), {"covariates": "t"}, kinds)


@pytest.mark.parametrize(
    ("spans", "length"),
    [
        (["1D", "D", "day", "24h", datetime.timedelta(1), np.timedelta64(1, "D")], 24),
        (["7D", "1W", "week", pd.offsets.Week(), pd.Timedelta(weeks=1)], 168),
        (["year", "1Y", "YS", "12 months", "4Q", pd.offsets.YearEnd()], 8765.82),
        (["30min", "0.5h", "00:30:00"], 0.5),
    ],
)
def test_spans(spans, length):
    for span in spans:
        assert read_span("cycles", span)[0] == pytest.approx(length), span


@pytest.mark.parametrize("span", ["12", "", "daily", "-1D", "0Y", "nat", True, [1]])
def test_what_is_no_span(span):
    with pytest.raises(ValueError, match="cannot read .* as a span"):
        read_span("cycles", span)


@pytest.mark.parametrize(
    ("time", "cycles", "message"),
    [
        (DAYS, 12, "Give the period its unit"),
        ([1, 2], "1D", "plain number"),
        ([1, 2], -3, "above 0"),
        ([1, 2], range(2, 99), "limit is 10"),
    ],
)
def test_periods_that_do_not_suit_the_time(time, cycles, message):
    with pytest.raises(ValueError, match=message):
        read(time, cycles=cycles)


def test_periods_need_a_time():
    with pytest.raises(ValueError, match="cycles= needs time="):
        read_context(DAYS.to_frame("t"), {"cycles": 12})


@pytest.mark.parametrize(
    ("step", "count", "expected"),
    [
        ("h", 47, [0, 0, 0]),
        ("h", 48, [12, 0, 0]),
        ("h", 30_000, [12, 28, 32]),  # the day has every seventh of the week's
        ("B", 100, [0, 3, 0]),
        ("W", 200, [0, 0, 32]),  # weeks do not divide a year
        ("MS", 24, [0, 3, 6]),  # the weekday on which a month starts
        ("QE", 40, [0, 3, 2]),
    ],
)
def test_the_harmonics_that_dates_resolve(step, count, expected):
    time = hours(pd.Series(pd.date_range("2001", periods=count, freq=step)))
    cycles = read(DAYS, cycles="auto")[0].cycles
    assert [len(cycle.harmonics(time)) for cycle in cycles] == expected
    assert not Cycle("year", 1, given=True).harmonics(np.arange(9.0))
