"""Line up with a table what comes beside it: totals, limits and aggregates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.constraints.total import MOST_ROUNDING
from pdcomp.errors import CompositionError
from pdcomp.frames import cells, messages
from pdcomp.frames.messages import listing
from pdcomp.frames.parts import Labels, Parts, find_columns

Labelled = TypeVar("Labelled", pd.DataFrame, "pd.Series[Any]")


def by_row(other: Labelled, index: pd.Index[Any], name: str) -> Labelled:
    """Another object's rows in a table's order. It must have them all."""
    if other.index.equals(index):
        return other
    if not other.index.is_unique:
        raise CompositionError(
            f"{name} has duplicated row labels in another order than the table's, so "
            "its rows cannot be matched. Give both the same index."
        )
    positions = other.index.get_indexer(index)
    if (positions < 0).any():
        raise CompositionError(
            f"{name} lacks the rows {listing(index[positions < 0])}. Give it the "
            "table's index, with NaN where there is no value."
        )
    return other.iloc[positions]


def amounts(frame: pd.DataFrame, what: str) -> Floats:
    """The cells, which must be numbers that are not negative, or gaps."""
    for position, label in enumerate(frame.columns):
        if not cells.holds_numbers(frame.iloc[:, position]):
            raise CompositionError(
                f"{what} must be numbers, but {listing([label])} is not numeric. "
                "df.comp.parse() reads numbers in text."
            )
    values = cells.to_floats(frame)
    cells.check_amounts(frame, values, what, "Correct them, or make them NaN.")
    return values


def total_column(frame: pd.DataFrame, total: Any) -> list[Hashable]:
    """The column that a total by row names, or that it is."""
    if isinstance(total, pd.Series):
        same = total.name in frame.columns and total.equals(frame[total.name])
        return [total.name] if same else []
    if not pd.api.types.is_hashable(total):
        raise TypeError(
            "total must be 'auto', None, a number, a column's name or a Series, not "
            f"{type(total).__name__}."
        )
    return [total]


def read_totals(frame: pd.DataFrame, total: Any) -> Floats:
    if isinstance(total, pd.Series):
        column = by_row(total, frame.index, "total").to_frame("total")
    else:
        column = _one_each(frame, [total], "total")
    return amounts(column, "Totals")[:, 0]


def read_limits(frame: pd.DataFrame, parts: Parts, limits: Any) -> Floats:
    """Each censored cell's limit, and NaN for every other cell."""
    if isinstance(limits, Real):
        limits = dict.fromkeys(parts.labels, limits)
    if isinstance(limits, Mapping | pd.Series):
        by_part = pd.Series(limits, dtype=object)
        for label, limit in by_part.dropna().items():
            if not (isinstance(limit, Real) and 0 < float(limit) < np.inf):
                raise CompositionError(
                    f"The limit of {listing([label])} must be a positive number, or "
                    f"NaN for none, not {listing([limit])}."
                )
        limits = by_part.to_frame().T
    elif isinstance(limits, pd.DataFrame):
        limits = by_row(limits, frame.index, "limits")
    else:
        raise TypeError(
            "limits must be a number, a Series or mapping by part, or a DataFrame by "
            f"cell, not {type(limits).__name__}."
        )
    limits = limits.loc[:, limits.notna().any().to_numpy()]
    # A limit for a column that was left out of the parts does no harm; a typo would.
    find_columns(frame, limits.columns, "limits")
    limits = limits.loc[:, limits.columns.isin(parts.labels)]
    given = amounts(limits, "Limits")
    result = np.full(parts.values.shape, np.nan)
    result[:, parts.labels.get_indexer(limits.columns)] = given
    result[~np.isnan(parts.values)] = np.nan
    if (zero := result == 0).any():
        shown = pd.DataFrame(result, frame.index, parts.labels)
        raise CompositionError(
            "No value lies between 0 and a limit of 0: "
            f"{messages.cells(shown, zero)}. Write 0 in such a cell, or make its "
            "limit NaN."
        )
    return result


def aggregate_columns(aggregates: Mapping[Any, Labels]) -> list[Hashable]:
    if not isinstance(aggregates, Mapping) or not aggregates:
        raise TypeError(
            "aggregates must map each aggregate's column to its parts, as in "
            f"{{'cereals': ['wheat', 'maize']}}, not {aggregates!r}."
        )
    return list(aggregates)


def read_aggregates(
    frame: pd.DataFrame, parts: Parts, aggregates: Mapping[Any, Labels]
) -> tuple[Bools, Floats, list[str]]:
    """Each aggregate's parts, what its missing ones sum to by row, and any doubts."""
    columns = _one_each(frame, list(aggregates), "aggregates")
    reported = amounts(columns, "Aggregates")
    members = np.zeros((len(aggregates), len(parts.labels)), dtype=bool)
    for member, labels in zip(members, aggregates.values(), strict=True):
        named = frame.columns[find_columns(frame, labels, "aggregates")]
        if len(outside := named[~named.isin(parts.labels)]):
            raise CompositionError(
                f"aggregates= lists columns that are no parts: {listing(outside)}. Add "
                "them to parts=."
            )
        member[parts.labels.get_indexer(named)] = True
    missing = np.isnan(parts.values) * 1.0
    open_ = (missing @ members.T > 0) & ~np.isnan(reported)
    if (shared := ((open_ * 1.0) @ members * missing > 1)).any():
        raise CompositionError(
            "These gaps lie in two aggregates at once: "
            f"{messages.cells(parts.frame, shared)}. Subtract the inner aggregate from "
            "the outer one, and list each part once."
        )
    left = reported - np.nan_to_num(parts.values) @ members.T
    if (short := open_ & (left < -MOST_ROUNDING * reported)).any():
        raise CompositionError(
            "These aggregates are less than their observed parts: "
            f"{messages.cells(columns, short)}. Correct them, or make them NaN."
        )
    notes = []
    if (off := ~open_ & (np.abs(left) > 4 * MOST_ROUNDING * reported)).any():
        notes.append(
            "These aggregates differ from the sum of their parts, which are all "
            f"observed and were kept: {messages.cells(columns, off)}. A part that is "
            "to be filled must be NaN, not 0."
        )
    left[left <= 4 * parts.eps * reported] = 0
    return members, np.where(open_, left, np.nan), notes


def _one_each(frame: pd.DataFrame, labels: list[Hashable], option: str) -> pd.DataFrame:
    positions = find_columns(frame, labels, option)
    if len(positions) > len(labels):
        raise CompositionError(
            f"{option}= names a duplicated column among {listing(labels)}. Rename one."
        )
    return frame.iloc[:, positions]
