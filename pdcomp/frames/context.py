"""Read the columns that say where, when and what a row is."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.data.context import NO_LABEL, OPTIONS, Context
from pdcomp.errors import CompositionError
from pdcomp.frames import cells, text
from pdcomp.frames.groups import key_columns
from pdcomp.frames.messages import listing

_MOST = {"time": 1, "coordinates": 3}
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?([./])\d\d?\1\d{4}.*")
_TIMES = ("date", "datetime", "timedelta")


class Kinds(NamedTuple):
    """What one table's context holds, so that others are read alike."""

    numeric: tuple[bool, ...]  # by covariate
    dated: bool  # time is dates or spans, and not plain numbers


def context_labels(options: Mapping[str, Any]) -> dict[str, list[Hashable]]:
    """What each option of context names, for those that name something."""
    named = {}
    for option in OPTIONS:
        given: Any = options.get(option)
        if given is None:
            continue
        single = types.is_hashable(given)
        if not (single or isinstance(given, list | pd.Index | np.ndarray)):
            raise TypeError(
                f"{option}= takes labels of columns or of index levels, not a "
                f"{type(given).__name__}. Make it a column with assign."
            )
        labels = [given] if single else list(given)
        if len(labels) > _MOST.get(option, len(labels)):
            raise ValueError(
                f"{option}= takes at most {_MOST[option]}, but names {listing(labels)}."
            )
        if labels:
            named[option] = labels
    return named


def context_columns(frame: pd.DataFrame, options: Mapping[str, Any]) -> list[Hashable]:
    named = _named_keys(frame, options).values()
    return key_columns(frame, [key for keys in named for key in keys])


def read_context(
    frame: pd.DataFrame, options: Mapping[str, Any], kinds: Kinds | None = None
) -> tuple[Context | None, Kinds | None]:
    """With the ``kinds`` of another table, this one is read like it."""
    if not (named := _named_keys(frame, options)):
        return None, None
    entities, times, coordinates, covariates = (
        [_column(frame, key, option) for key in named.get(option, [])]
        for option in OPTIONS
    )
    dated = any(_is_time(_decoded(column)) for column in times)
    kinds = kinds or Kinds(tuple(map(_is_numeric, covariates)), dated)
    if dated != kinds.dated and times[0].notna().any():
        raise CompositionError(
            "time= holds dates in one table and numbers in the other. Make them alike."
        )

    def numbers(columns: Iterable[pd.Series[Any]], option: str) -> Floats:
        arrays = [_numbers(column, option) for column in columns]
        return np.column_stack([np.zeros((len(frame), 0)), *arrays])

    def hashes(columns: Iterable[pd.Series[Any]]) -> Ints:
        none = np.zeros((len(frame), 0), np.int64)
        return np.column_stack([none, *map(_hashes, columns)])

    context = Context(
        _joined(hashes(entities)),
        numbers(times, "time"),
        numbers(coordinates, "coordinates"),
        numbers(compress(covariates, kinds.numeric), "covariates"),
        hashes(compress(covariates, np.logical_not(kinds.numeric))),
    )
    return context, kinds


def context_doubts(frame: pd.DataFrame, options: Mapping[str, Any]) -> list[str]:
    """Lines about context that cannot do what it was given for."""
    lines = []
    for option, keys in _named_keys(frame, options).items():
        columns = [_column(frame, key, option) for key in keys]
        for column in columns if len(frame) > 2 else []:
            start = f"{option}= names {listing([column.name])}, which"
            if column.isna().all():
                lines.append(f"{start} has no values, so it has no effect.")
            elif option == "entity" and column.is_unique:
                lines.append(f"{start} differs in every row, so it has no effect.")
            elif option == "entity" and column.dtype.kind == "f" and (column % 1).any():
                lines.append(
                    f"{start} holds decimals. If they were labels, 1.1 and 1.10 have "
                    "become one: read them as text, and keep them out of parse's "
                    "parts=."
                )
    return lines


def _decoded(column: pd.Series[Any]) -> pd.Series[Any]:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return pd.Series(column.cat.categories) if categorical else column


def _named_keys(
    frame: pd.DataFrame, options: Mapping[str, Any]
) -> dict[str, list[Hashable]]:
    return {
        option: [key for label in labels for key in _keys(frame, label)]
        for option, labels in context_labels(options).items()
    }


def _keys(frame: pd.DataFrame, label: Hashable) -> list[Hashable]:
    """A tuple is one label if the table has it, and else several."""
    is_label = label in frame.columns or label in frame.index.names
    return list(label) if isinstance(label, tuple) and not is_label else [label]


def _column(frame: pd.DataFrame, label: Hashable, option: str) -> pd.Series[Any]:
    if label in frame.columns:
        column: Any = frame[label]
    elif label in frame.index.names:
        column = pd.Series(frame.index.get_level_values(frame.index.names.index(label)))
    else:
        raise CompositionError(
            f"{option}= names {listing([label])}, which is neither a column nor an "
            f"index level. The columns are {listing(frame.columns, 20)}."
        )
    if column.ndim > 1:
        raise CompositionError(
            f"{option}= names {listing([label])}, which is more than one column."
        )
    return column.rename(label)


def _is_numeric(column: pd.Series[Any]) -> bool:
    """Whether a covariate is a quantity; also one in text, so as to refuse it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if cells.holds_numbers(column) or _is_time(column):
        return True
    some = text.sample(column.dropna().to_numpy(dtype=object))
    if any(isinstance(cell, str) and _DATE.fullmatch(cell) for cell in some):
        return True
    return text.mostly_numbers(column) and not all(str(cell).isdigit() for cell in some)


def _is_time(column: pd.Series[Any]) -> bool:
    """Whether it holds dates, periods or spans."""
    if column.dtype == object:
        return types.infer_dtype(column) in _TIMES
    return column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)


def _hours(times: pd.Series[Any]) -> Floats:
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    if times.dtype.kind != "m" and types.infer_dtype(times) != "timedelta":
        dates = pd.to_datetime(times, utc=True).astype("datetime64[us, UTC]")
        times = dates - pd.Timestamp(0, tz="UTC").as_unit("us")
    return cells.to_hours(times).to_numpy(dtype=float, na_value=np.nan)


def _numbers(column: pd.Series[Any], option: str) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        plain = pd.Series(column.cat.categories, name=column.name)
        measured = cells.holds_numbers(plain) or _is_time(plain)
        ranked = column.dtype.ordered and not measured
        values = np.arange(len(plain)) if ranked else _numbers(plain, option)
        return np.append(values, np.nan)[column.cat.codes]
    if _is_time(column):
        return _hours(column)
    name = listing([column.name])
    if not cells.holds_numbers(column) and column.notna().any():
        as_labels = " If they are labels, use astype('category')."
        raise CompositionError(
            f"{option}= needs numbers or dates, but {name} holds text such as "
            f"{listing(list(column.dropna()[:1]))}. Convert dates with pd.to_datetime, "
            "minding dayfirst=, and numbers with pd.to_numeric."
            + (as_labels if option == "covariates" else "")
        )
    numbers = cells.column_floats(column)
    if np.isinf(numbers).any():
        raise CompositionError(
            f"{option}= names {name}, which has infinite values. Make them NaN."
        )
    return numbers


def _hashes(column: pd.Series[Any]) -> Ints:
    """A number for each label, the same in any table, be it written 7 or 7.0."""
    codes, labels = pd.factorize(column)
    spelled = [
        str(math.floor(label))
        if isinstance(label, Real) and float(label).is_integer()
        else str(label)
        for label in np.asarray(labels, dtype=object)
    ]
    hashes = pd.util.hash_array(np.array(spelled, dtype=object)).view(np.int64)
    return np.append(hashes | 1, NO_LABEL)[codes]


def _joined(labels: Ints) -> Ints:
    """Several columns of hashes as one, which is missing if any of them is."""
    joined = labels[:, :1]
    for column in labels.T[1:]:
        # Hashed again at each step: in a plain sum, different labels can cancel.
        joined = (pd.util.hash_array(joined[:, 0]).view(np.int64) + column | 1)[:, None]
    return np.where(np.all(labels != NO_LABEL, axis=1, keepdims=True), joined, NO_LABEL)
