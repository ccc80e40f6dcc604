"""Read ``where=`` and ``max_gap=``: the gaps that are to stay."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Bools, Floats, Ints, run_starts
from pdcomp.core.data.context import NO_LABEL
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.table import Table
from pdcomp.core.stages.leave import leave
from pdcomp.errors import CompositionError
from pdcomp.frames import times
from pdcomp.frames.checks import check_count
from pdcomp.frames.context import time_column
from pdcomp.frames.messages import listing
from pdcomp.frames.parts import Parts

# In hours. Any run of months is within three days of as many mean months.
MONTHS_VARY = 3 * times.DAY
ROUNDING = 1e-8  # hours since 1970 are right to a hundredth of this


class Staying(NamedTuple):
    parts: Bools  # shaped like the table's values
    subtotals: Bools
    asked: Bools  # the rows with a gap that is to be filled

    def left(self, filled: Filled) -> Filled:
        return leave(filled, self.parts[filled.rows], self.asked[filled.rows])


def read_staying(
    parts: Parts,
    table: Table,
    subtotals: Sequence[Hashable],
    options: Mapping[str, Any],
) -> Staying | None:
    where, max_gap = options.get("where"), options.get("max_gap")
    if where is None and max_gap is None:
        return None
    # Any further parts of the table stand for members that the frame lacks.
    frame, width = parts.source, len(parts.labels)
    gaps = np.isnan(table.values[:, :width])
    if options.get("zeros") == "counts":
        gaps |= parts.given == 0
    if table.subtotals is not None:
        gaps = np.hstack([gaps, np.isnan(table.subtotals)])
    stay = np.zeros(gaps.shape, dtype=bool)
    if where is not None:
        stay |= gaps & ~_marked(where, frame, [*parts.labels, *subtotals])
    if max_gap is not None:
        lost = np.hstack([np.isnan(parts.given), gaps[:, width:]])
        if table.stated_bounds:  # "<0.01" was measured, and is no outage
            lost[:, :width] &= ~table.censored[:, :width]
        stay |= _in_long_runs(lost, max_gap, frame, table, options)
    of_parts = np.zeros(table.values.shape, dtype=bool)
    of_parts[:, :width] = stay[:, :width]
    asked = np.any(gaps & ~stay, axis=1) | ~np.any(stay, axis=1)
    return Staying(of_parts, stay[:, width:], asked)


def _marked(where: Any, frame: pd.DataFrame, labels: list[Hashable]) -> Bools:
    """(row, label or 1), matched by label. What is not mentioned is False."""
    if isinstance(where, pd.Series):
        marks = where.to_frame()
    elif isinstance(where, pd.DataFrame):
        marks = _by_column(where, frame, labels)
    else:
        raise TypeError(
            "where= takes a boolean Series with the table's index, or a boolean frame "
            f"with its columns too, not {type(where).__name__}."
        )
    kinds = {
        types.infer_dtype(column.dropna())
        for _, column in marks.items()
        if column.notna().any()
    }
    if kinds - {"boolean"}:
        raise TypeError(
            "where= must hold True and False. Pass a comparison, such as "
            "df['year'] > 2000, or convert 0 and 1 with astype(bool)."
        )
    values = marks.to_numpy(dtype=bool, na_value=False)
    if marks.index.equals(frame.index):
        return values
    if not marks.index.is_unique:
        raise CompositionError(
            "where= has duplicated row labels in another order than the table's, so "
            "its rows cannot be matched. Give both the same index."
        )
    alike = marks.index.nlevels == frame.index.nlevels
    rows = marks.index.get_indexer(frame.index) if alike else np.full(len(frame), -1)
    if len(marks) and len(frame) and (rows < 0).all():
        raise CompositionError(
            f"where= has the rows {listing(marks.index)}, none of which is the "
            "table's. Give it the table's index; to choose parts, pass a frame."
        )
    return np.pad(values, ((0, 1), (0, 0)))[rows]


def _by_column(
    where: pd.DataFrame, frame: pd.DataFrame, labels: list[Hashable]
) -> pd.DataFrame:
    places: dict[Hashable, int] = {x: n for n, x in enumerate(where.columns)}
    if unknown := [label for label in places if label not in frame.columns]:
        raise CompositionError(
            f"where= has columns that the table lacks: {listing(unknown)}."
        )
    if not any(label in places for label in labels):
        raise CompositionError(
            f"where= has no column for any of the parts, {listing(labels)}. To choose "
            "whole rows, pass a Series."
        )
    counts: Counter[Hashable] = Counter(where.columns)
    if twice := [label for label in labels if counts[label] > 1]:
        raise CompositionError(f"where= has more than one column {listing(twice)}.")
    marks = where.set_axis(range(where.shape[1]), axis=1)
    return marks.reindex(
        columns=[places.get(label, -1) for label in labels], fill_value=False
    )


def _in_long_runs(
    lost: Bools,
    max_gap: Any,
    frame: pd.DataFrame,
    table: Table,
    options: Mapping[str, Any],
) -> Bools:
    context = table.context
    if context is None or not context.time.shape[1]:
        raise ValueError("max_gap= needs time=, which says in what order the rows run.")
    time = context.time[:, 0]
    in_rows = isinstance(max_gap, Real) and not isinstance(max_gap, np.timedelta64)
    clock, most = time, 0.0
    if in_rows:
        most = check_count("max_gap, a number of rows,", max_gap)
    else:
        most, in_months = times.read_span("max_gap", max_gap)
        kind = times.clock_of(column := time_column(frame, options))
        times.check_has_hours("max_gap", max_gap, kind)
        if most % times.DAY == 0 and isinstance(column.dtype, pd.DatetimeTZDtype):
            clock = times.hours(column.dt.tz_localize(None))  # a day may have 25 hours
        most += MONTHS_VARY if in_months else ROUNDING
    series, placed = table.group, ~np.isnan(time)
    if context.entity.shape[1]:
        series = context.entity[:, 0]
        placed &= series != NO_LABEL
    order = np.flatnonzero(placed)[np.lexsort((time[placed], series[placed]))]
    result = np.zeros(lost.shape, dtype=bool)
    if len(order):
        starts = run_starts(series[order]) | run_starts(time[order])
        first, moment = order[starts], np.cumsum(starts) - 1
        # Rows of one time have no order: any of them that has the part ends a run.
        out = np.logical_and.reduceat(lost[order], np.flatnonzero(starts))
        rows = np.bincount(moment) if in_rows else None
        for part, own in enumerate(out.T):
            lengths = _run_lengths(own, series[first], clock[first], rows)
            result[order, part] = lengths[moment] > most
    return result


def _run_lengths(out: Bools, series: Ints, time: Floats, rows: Ints | None) -> Floats:
    """For each moment that is out, its run's length in rows, or else in time.

    A run lasts from its first gap to the next value, or from the last value to its
    last gap, whichever is longer: three hourly gaps last three hours.
    """
    new = run_starts(series)
    starts = new | run_starts(out * 1)
    first, run = np.flatnonzero(starts), np.cumsum(starts) - 1
    if rows is not None:
        return np.bincount(run, rows)[run] * out
    last, step = np.append(first[1:], len(out)) - 1, np.diff(time, prepend=0) * ~new
    edge = np.maximum(step[first], np.append(step, 0)[last + 1])
    return (time[last] - time[first] + edge)[run] * out
