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
from pdcomp.frames import cells, text, times
from pdcomp.frames.groups import key_columns
from pdcomp.frames.messages import listing

_MOST = {"time": 1, "coordinates": 3}
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?([./])\d\d?\1\d{4}.*")


class Kinds(NamedTuple):
    """What one table's context holds, so that others are read alike."""

    numeric: tuple[bool, ...]  # by covariate
    clocks: tuple[times.Clock | None, ...]  # of time, coordinates and those covariates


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
    named = _named_keys(frame, options)
    if "time" not in named and times.given_cycles(options.get("cycles")):
        raise ValueError("cycles= needs time=, the column in which they run.")
    if not named:
        return None, None
    entities, time, coordinates, covariates = (
        [_column(frame, key, option) for key in named.get(option, [])]
        for option in OPTIONS
    )
    numeric = kinds.numeric if kinds else tuple(map(_is_numeric, covariates))
    quantities = list(compress(covariates, numeric))
    by_option = zip(OPTIONS[1:], (time, coordinates, quantities), strict=True)
    measured = [(c, option) for option, columns in by_option for c in columns]
    kinds = kinds or Kinds(numeric, tuple(times.clock_of(c) for c, _ in measured))

    def numbers(columns: Iterable[pd.Series[Any]], option: str) -> Floats:
        arrays = [_numbers(column, option) for column in columns]
        return np.column_stack([np.zeros((len(frame), 0)), *arrays])

    def hashes(columns: Iterable[pd.Series[Any]]) -> Ints:
        none = np.zeros((len(frame), 0), np.int64)
        return np.column_stack([none, *map(_hashes, columns)])

    context = Context(
        _joined(hashes(entities)),
        numbers(time, "time"),
        numbers(coordinates, "coordinates"),
        numbers(quantities, "covariates"),
        hashes(compress(covariates, np.logical_not(numeric))),
        times.read_cycles(options.get("cycles"), kinds.clocks[0]) if time else (),
    )
    for first, (column, option) in zip(kinds.clocks, measured, strict=True):
        times.check_alike(first, column, option)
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
    if times.given_cycles(options.get("cycles")):
        context, _ = read_context(frame, options)
        assert context is not None
        if unseen := [c.name for c in context.cycles if not c.harmonics(context.time)]:
            lines.append(
                f"cycles= holds {listing(unseen)}, to no effect: the rows' times all "
                "fall at about the same point of such a cycle."
            )
    return lines


def time_column(frame: pd.DataFrame, options: Mapping[str, Any]) -> pd.Series[Any]:
    return _column(frame, _named_keys(frame, options)["time"][0], "time")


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
    if cells.holds_numbers(column) or times.is_time(column):
        return True
    some = text.sample(column.dropna().to_numpy(dtype=object))
    if any(isinstance(cell, str) and _DATE.fullmatch(cell) for cell in some):
        return True
    return text.mostly_numbers(column) and not all(str(cell).isdigit() for cell in some)


def _numbers(column: pd.Series[Any], option: str) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        plain = pd.Series(column.cat.categories, name=column.name)
        ranked = times.is_ranked(column.dtype)
        values = np.arange(len(plain)) if ranked else _numbers(plain, option)
        return np.append(values, np.nan)[column.cat.codes]
    if times.is_time(column):
        return times.hours(column)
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
