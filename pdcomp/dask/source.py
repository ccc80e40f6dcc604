"""A Dask frame and a call's options, as each partition sees them."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from itertools import count
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.base import is_dask_collection
from dask.dataframe.dispatch import make_meta
from dask.tokenize import tokenize

from pdcomp.core.arrays import Bools
from pdcomp.core.data.settings import Settings
from pdcomp.dask import graph
from pdcomp.dask.graph import Box, Lazy, Step
from pdcomp.dask.merging import join
from pdcomp.errors import CompositionError
from pdcomp.frames import cells
from pdcomp.frames.aligned import by_row, is_column
from pdcomp.frames.groups import by_position, group_keys
from pdcomp.frames.parts import Parts, numeric_positions, read_parts
from pdcomp.frames.request import Layout, Request, used_columns

BY_ROW = "by", "total", "where"  # the options in which a Series has an entry a row


@dataclass(frozen=True)
class Rows:
    """Some rows, with the call that was made on their table."""

    frame: pd.DataFrame
    beside: tuple[Any, ...]  # what the Dask objects among the options hold for them
    settings: Settings
    given: Mapping[str, Any]  # the options; a Box holds a position in ``beside``
    labels: list[Any]  # of the parts

    @property
    def options(self) -> Any:
        def resolve(name: str, value: Any) -> Any:
            if isinstance(value, Box):
                return self.beside[value.value]
            labelled = isinstance(value, pd.Series | pd.DataFrame) and name in BY_ROW
            return by_row(value, self.frame.index, name) if labelled else value

        return {name: _mapped(resolve, name, x) for name, x in self.given.items()}

    def parts(self) -> Parts:
        try:
            return read_parts(self.frame, self.labels, scale=self.given["scale"])
        except CompositionError as error:
            hint = " If the column is not a part, name the parts with parts=."
            raise CompositionError(
                f"{error}{hint * (not self.given['parts'])}"
            ) from None

    def read(self, layout: Layout) -> Request:
        return Request.like(self.frame, self.settings, self.options, layout)

    def needed(self) -> pd.DataFrame:
        """Without the columns that only pass through, if ``parts=`` tells which."""
        named = [*self.labels, *used_columns(self.frame, self.settings, self.options)]
        for name, value in self.options.items():  # options by part may name others
            if isinstance(value, Mapping | pd.Series | pd.DataFrame):
                by_part = name not in BY_ROW or isinstance(value, pd.DataFrame)
                named.extend(value.keys() if by_part else [])
        wanted = self.frame.columns.isin(named) | (not self.given["parts"])
        return self.frame.loc[:, wanted]

    def widened(self) -> pd.DataFrame:
        """All partitions need one dtype, whether or not they receive a fraction."""
        if self.settings.integers:
            return self.frame
        written = {*self.labels, *(self.given["aggregates"] or ())}
        replaced = {*self.labels} if self.settings.zeros != "keep" else set()
        dtypes = {
            label: cells.like(column, np.zeros(0), keep_integers=False).dtype
            for label, column in self.frame.iloc[:0].items()
            # NumPy's integers have no gaps.
            if label in (replaced if isinstance(column.dtype, np.dtype) else written)
        }
        return self.frame.astype(dtypes) if dtypes else self.frame

    def take(self, which: Bools) -> Rows:
        beside = tuple(option[which] for option in self.beside)
        return replace(self, frame=self.needed()[which], beside=beside)

    def concat(self, pieces: list[Rows]) -> Rows:
        frame, beside = join((rows.frame, rows.beside) for rows in pieces)
        return replace(self, frame=frame, beside=beside)


class Source:
    """Checks at once what needs no rows, and settles which columns are the parts."""

    _labels: list[Lazy]  # the parts as a state, if only the rows can tell them

    def __init__(
        self, frame: Lazy, settings: Settings, options: Mapping[str, Any]
    ) -> None:
        def set_aside(name: str, value: Any) -> Any:
            if not isinstance(value, dd.DataFrame | dd.Series):
                if is_dask_collection(value):
                    raise TypeError(
                        f"{name}= takes a Series or frame of Dask's, but no "
                        f"{type(value).__name__}. Compute it first."
                    )
                return value
            self._inputs.append(value)
            return Box(len(self._inputs) - 2)

        self._inputs, self._labels = [frame], []
        given = {name: _mapped(set_aside, name, x) for name, x in options.items()}
        empty, *beside = map(make_meta, self._inputs)
        _check_groups(empty, options["by"])
        rows = Rows(empty, _lined_up(empty, beside), settings, given, [])
        self.grouped, series = given["by"] is not None, [*enumerate(_series(options))]
        # Without rows, a Series equals any column of its name and dtype.
        unsure = given["parts"] is None and len(_differing(rows)) < len(series)
        if given["parts"] is None:
            labels = _numeric(rows, [n for n, x in series if _is_expression(frame, x)])
        else:
            labels = given["parts"] = [*read_parts(empty, given["parts"]).labels]
        checked = _unnamed(rows, range(len(series)))
        checked |= {"parts": labels, "reference": None, "margins": None}
        Request.read(empty, settings, checked)
        self.empty = replace(rows, labels=labels)
        if unsure:
            differing = self.each(_differing)
            self._labels = [graph.fold(differing, lambda x, _: _numeric(rows, x))]

    def each(self, step: Step, *inputs: Lazy, **how: Any) -> Lazy:
        """`graph.each`, with a partition's `Rows` as the first argument."""
        empty, cut, settled = self.empty, len(self.empty.beside), len(self._labels)

        @wraps(step)
        def with_rows(frame: pd.DataFrame, *rest: Any) -> Any:
            labels = rest[cut] if settled else empty.labels
            beside = _lined_up(frame, rest[:cut])
            rows = replace(empty, frame=frame, beside=beside, labels=labels)
            return step(rows, *rest[cut + settled :])

        how.setdefault("folds", bool(inputs))  # the labels are no state to pass on
        return graph.each(with_rows, *self._inputs, *self._labels, *inputs, **how)


def _lined_up(frame: pd.DataFrame, options: Sequence[Any]) -> tuple[Any, ...]:
    """Labels may repeat, so matching by them could pair the wrong rows."""
    beside = tuple(
        x.to_series(frame.index)
        if isinstance(x, pd.Index) and len(x) == len(frame)
        else x
        for x in options
    )
    if any(isinstance(x, pd.Index) or not x.index.equals(frame.index) for x in beside):
        raise CompositionError(
            "A Dask Series or frame in an option must have the table's index and "
            "partitions. Derive it from the table, or compute it first."
        )
    return beside


def _unnamed(rows: Rows, others: Container[int]) -> Any:
    """The options, where these of their `_series` cannot be taken for columns."""
    places = count()

    def change(_: str, x: Any) -> Any:
        is_other = isinstance(x, pd.Series) and next(places) in others
        return x.rename(None) if is_other else x

    return {name: _mapped(change, name, x) for name, x in rows.options.items()}


def _numeric(rows: Rows, others: Container[int]) -> list[Any]:
    """The parts, if these Series are not the columns of their names."""
    options = _unnamed(rows, others)
    empty = rows.frame
    used = used_columns(empty, rows.settings, options)
    # What objects are, only the rows can show.
    typed = empty.loc[:, [dtype != "object" for dtype in empty.dtypes]]
    return [*typed.columns[numeric_positions(typed, [*typed.dtypes], used)]]


def _series(options: Mapping[str, Any]) -> list[Any]:
    found: list[Any] = []
    for name, option in options.items():
        _mapped(lambda _, x: found.append(x), name, option)
    return [x for x in found if isinstance(x, pd.Series | dd.Series)]


def _is_expression(frame: Lazy, series: Any) -> bool:
    """A guess before any row is read, for the columns and dtypes of the result."""
    if not isinstance(series, dd.Series) or series.name not in frame.columns:
        return False
    return bool(tokenize(series.simplify()) != tokenize(frame[series.name].simplify()))


def _differing(rows: Rows) -> list[int]:
    series = enumerate(_series(rows.options))
    return [place for place, x in series if not is_column(rows.frame, x)]


def _mapped(change: Step, name: str, option: Any) -> Any:
    """Change an option's value, or the items of one that is a list or a dict."""
    if isinstance(option, dict):
        return {key: change(name, item) for key, item in option.items()}
    if isinstance(option, list):
        return [change(name, item) for item in option]
    return change(name, option)


def _check_groups(empty: pd.DataFrame, by: Any) -> None:
    """Refuse what would give a row another label in each partitioning."""
    for key in group_keys(by):
        periods: Any = isinstance(key, pd.Grouper) and key.freq
        moves = periods and (periods.n != 1 or key.origin in ("start", "end"))
        labelled = isinstance(key, pd.Series | dd.Series)
        if moves or (not labelled and by_position(empty, [key])):
            raise NotImplementedError(
                "On Dask, by= takes no array, and no periods that count from the "
                "table's first or last date. Make the groups a column with assign, "
                "and pass its name."
            )
