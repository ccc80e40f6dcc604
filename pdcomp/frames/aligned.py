"""Line up with a table what comes beside it: totals, bounds and subtotals."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, TypeVar

import pandas as pd

from pdcomp.core.arrays import Floats
from pdcomp.errors import CompositionError
from pdcomp.frames import cells
from pdcomp.frames.messages import listing
from pdcomp.frames.parts import find_columns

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
    plain = all(map(cells.is_number_dtype, set(frame.dtypes)))
    for label, column in () if plain else frame.items():
        if not (cells.holds_numbers(column) or cells.is_duration(column.dtype)):
            raise CompositionError(
                f"{what} must be numbers, but {listing([label])} is not numeric. "
                "df.comp.parse() reads numbers in text."
            )
    values = cells.to_floats(frame)
    if problem := cells.bad_amounts(frame, values):
        raise CompositionError(f"{what} {problem} Correct them, or make them NaN.")
    return values


def is_column(frame: pd.DataFrame, series: pd.Series[Any]) -> bool:
    """Whether a Series is the table's column of that name."""
    return series.name in frame.columns and series.equals(frame[series.name])


def own_column(frame: pd.DataFrame, given: Any) -> list[Hashable]:
    """The column that a label names, or that a Series is."""
    if isinstance(given, pd.Series):
        return [given.name] if is_column(frame, given) else []
    if not pd.api.types.is_hashable(given):
        raise TypeError(
            "total must be 'auto', None, a number, a column's name or a Series, not "
            f"{type(given).__name__}."
        )
    find_columns(frame, [given], "total")
    return [given]


def read_totals(frame: pd.DataFrame, total: Any) -> Floats:
    if isinstance(total, pd.Series):
        column = by_row(total, frame.index, "total").to_frame("total")
    else:
        column = one_each(frame, [total], "total")
    return amounts(column, "Totals")[:, 0]


def one_each(frame: pd.DataFrame, labels: list[Hashable], option: str) -> pd.DataFrame:
    positions = find_columns(frame, labels, option)
    if len(positions) > len(labels):
        raise CompositionError(
            f"{option}= names a duplicated column among {listing(labels)}. Rename one."
        )
    return frame.iloc[:, positions]
