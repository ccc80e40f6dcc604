"""Read times, the spans between them, and the periods of their cycles."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable
from contextlib import suppress
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Floats
from pdcomp.core.data.context import Cycle
from pdcomp.errors import CompositionError
from pdcomp.frames import cells
from pdcomp.frames.checks import as_list, check_positive, is_a
from pdcomp.frames.messages import listing

NUMBERS, SPANS, RANKS = "numbers", "spans of time", "ordered categories"
DATES, ZONED = "dates", "dates with a time zone"

# Dates and spans are reckoned in hours.
DAY, YEAR = 24.0, 24 * 365.2425
MONTH = YEAR / 12
CALENDAR = {"day": DAY, "week": 7 * DAY, "year": YEAR}
MOST_CYCLES = 10  # each is fitted to every part, and a table seldom has over three
# pandas has no Timedelta for these, as their lengths vary.
_MONTHS = {"M": 1, "month": 1, "Q": 3, "quarter": 3, "Y": 12, "year": 12}
_IN_MONTHS = re.compile(r"(\d+\.?\d*)? ?(?:([MQY])[SE]?|(month|quarter|year)s?)")


class Clock(NamedTuple):
    """What a column of numbers or times counts in. Only like can meet like."""

    kind: str
    categories: tuple[Hashable, ...] = ()

    def __str__(self) -> str:
        named = f" ({listing(self.categories)})" if self.categories else ""
        return self.kind + named


def clock_of(column: pd.Series[Any]) -> Clock | None:
    """None if the column has no values."""
    if column.isna().all():
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        if is_ranked(column.dtype):
            return Clock(RANKS, tuple(column.cat.categories))
        column = pd.Series(column.cat.categories, name=column.name)
    if not is_time(column):
        return Clock(NUMBERS)
    if _holds_spans(column):
        return Clock(SPANS)
    some = column.dropna()[: None if column.dtype == object else 1]
    zoned = {getattr(time, "tzinfo", None) is not None for time in some}
    if len(zoned) > 1:
        raise CompositionError(
            f"{listing([column.name])} holds dates with and without a time zone. Give "
            "the others theirs with tz_localize."
        )
    return Clock(ZONED if zoned.pop() else DATES)


def check_alike(first: Clock | None, column: pd.Series[Any], option: str) -> None:
    """Refuse a column that cannot be compared with that of the first table."""
    if first is None or (clock := clock_of(column)) in (None, first):
        return
    assert clock is not None
    way_out = "Make them alike."
    if {first.kind, clock.kind} == {DATES, ZONED}:
        way_out = "Give those without a zone theirs, with .dt.tz_localize."
    elif RANKS in (first.kind, clock.kind):
        way_out = "Give both the same CategoricalDtype."
    raise CompositionError(
        f"{option}= names {listing([column.name])}, which holds {clock} in one table "
        f"and {first} in the other. {way_out}"
    )


def is_time(column: pd.Series[Any]) -> bool:
    """Whether it holds dates, periods or spans."""
    if column.dtype == object:
        return types.infer_dtype(column) in ("date", "datetime", "timedelta")
    return column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)


def is_ranked(dtype: pd.CategoricalDtype) -> bool:
    """Whether the order counts. Numbers and dates that rise say more than that."""
    plain = pd.Series(dtype.categories)
    measured = cells.holds_numbers(plain) or is_time(plain)
    return bool(dtype.ordered) and not (measured and plain.is_monotonic_increasing)


def hours(times: pd.Series[Any]) -> Floats:
    """Spans, or dates since 1970 in UTC."""
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    if not _holds_spans(times):
        dates = pd.to_datetime(times, utc=True).astype("datetime64[us, UTC]")
        times = dates - pd.Timestamp(0, tz="UTC").as_unit("us")
    return cells.to_hours(times).to_numpy(dtype=float, na_value=np.nan)


def read_span(option: str, span: Any) -> tuple[float, bool]:
    """In hours, and whether it was given in months or years, whose lengths vary."""
    if isinstance(span, pd.offsets.BaseOffset):
        span = span.freqstr.split("-")[0]
    length, in_months = np.nan, None
    if isinstance(span, str):
        if in_months := _IN_MONTHS.fullmatch(span):
            count, *unit = in_months.groups()
            length = float(count or 1) * _MONTHS[unit[0] or unit[1]] * MONTH
        elif span in CALENDAR:
            length = CALENDAR[span]
        elif re.search("[a-zA-Z:]", span):  # a bare number would be nanoseconds
            with suppress(ValueError, OverflowError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # old spellings, such as "1H"
                length = pd.Timedelta("1" * span.isalpha() + span) / cells.HOUR
    elif isinstance(span, timedelta | np.timedelta64):
        with suppress(ValueError):  # NumPy's months and years
            length = cells.in_hours(span)
    if not length > 0:
        raise ValueError(
            f"{option}= cannot read {span!r} as a span of time. Write one like '12h', "
            "'7D', '3 months' or '1 year', or pass a Timedelta above 0."
        )
    return length, bool(in_months)


def check_has_hours(option: str, span: Any, clock: Clock | None) -> None:
    if clock is not None and clock.kind in (NUMBERS, RANKS):
        raise CompositionError(
            f"{option}= holds {span!r}, a span of time, but time= holds {clock.kind}. "
            f"Give {option}= a plain number, or convert time= with pd.to_datetime."
        )


def given_cycles(cycles: Any) -> list[Any]:
    """The periods that the caller listed; none for "auto" or None."""
    if cycles is None or (isinstance(cycles, str) and cycles == "auto"):
        return []
    single = isinstance(cycles, str) or not np.iterable(cycles)
    periods = [cycles] if single else as_list("cycles", cycles)
    if len(periods) > MOST_CYCLES:
        raise ValueError(
            f"cycles= lists {len(periods):,} periods, but the limit is {MOST_CYCLES}. "
            "A period brings its half, its third and so on with it."
        )
    return periods


def read_cycles(cycles: Any, clock: Clock | None) -> tuple[Cycle, ...]:
    """The cycles to try, the shortest first."""
    dated = clock is not None and clock.kind in (DATES, ZONED)
    auto = dated and isinstance(cycles, str) and cycles == "auto"
    names = {period: name for name, period in CALENDAR.items()} if auto else {}
    for period in given_cycles(cycles):
        if not is_a(period, Real) or isinstance(period, np.timedelta64):
            length, _ = read_span("cycles", period)
            check_has_hours("cycles", period, clock)
        elif clock is None or clock.kind in (NUMBERS, RANKS):
            length = check_positive("A period in cycles", period)
        else:
            raise CompositionError(
                f"cycles= holds the plain number {period!r}, but time= holds "
                f"{clock.kind}. Give the period its unit, as in '24h' or '12 months'."
            )
        names[length] = str(period)
    periods = tuple(sorted(names))
    return tuple(
        Cycle(names[p], p, not auto, periods[:i]) for i, p in enumerate(periods)
    )


def _holds_spans(times: pd.Series[Any]) -> bool:
    return times.dtype.kind == "m" or types.infer_dtype(times) == "timedelta"
