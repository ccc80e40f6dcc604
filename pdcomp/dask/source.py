"""A Dask frame and a call's options, as each partition sees them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.dispatch import make_meta

from pdcomp.core.arrays import Bools
from pdcomp.core.data.settings import Settings
from pdcomp.dask import graph
from pdcomp.dask.graph import Box, Lazy, Step
from pdcomp.dask.merging import join
from pdcomp.errors import CompositionError
from pdcomp.frames.aligned import by_row
from pdcomp.frames.groups import by_position, group_keys
from pdcomp.frames.parts import Parts, numeric_positions, read_parts
from pdcomp.frames.request import Layout, Request, used_columns

BY_ROW = "by", "total"  # the options in which a Series has an entry a row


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
            labelled = isinstance(value, pd.Series) and name in BY_ROW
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
                named.extend([] if name in BY_ROW else value.keys())
        wanted = self.frame.columns.isin(named) | (not self.given["parts"])
        return self.frame.loc[:, wanted]

    def take(self, which: Bools) -> Rows:
        beside = tuple(option[which] for option in self.beside)
        return replace(self, frame=self.needed()[which], beside=beside)

    def concat(self, pieces: list[Rows]) -> Rows:
        frame, beside = join((rows.frame, rows.beside) for rows in pieces)
        return replace(self, frame=frame, beside=beside)


class Source:
    """Checks at once what needs no rows, and settles which columns are the parts."""

    def __init__(
        self, frame: Lazy, settings: Settings, options: Mapping[str, Any]
    ) -> None:
        def set_aside(_: str, value: Any) -> Any:
            if not isinstance(value, dd.DataFrame | dd.Series):
                return value
            self._inputs.append(value)
            return Box(len(self._inputs) - 2)

        self._inputs = [frame]
        given = {name: _mapped(set_aside, name, x) for name, x in options.items()}
        empty, *beside = map(make_meta, self._inputs)
        _check_groups(empty, options["by"])
        rows = Rows(empty, tuple(beside), settings, given, [])
        if given["parts"] is None:  # what objects are, only the rows can show
            typed = empty.loc[:, [dtype != "object" for dtype in empty.dtypes]]
            used = used_columns(empty, settings, rows.options)
            labels = [*typed.columns[numeric_positions(typed, [*typed.dtypes], used)]]
        else:
            labels = given["parts"] = [*read_parts(empty, given["parts"]).labels]
        Request.read(
            empty, settings, rows.options | {"parts": labels, "reference": None}
        )
        self.empty, self.grouped = replace(rows, labels=labels), given["by"] is not None

    def each(self, step: Step, *inputs: Lazy, **how: Any) -> Lazy:
        """`graph.each`, with a partition's `Rows` as the first argument."""
        empty, cut = self.empty, len(self.empty.beside)

        @wraps(step)
        def with_rows(frame: pd.DataFrame, *rest: Any) -> Any:
            # Labels may repeat, so matching by them could pair the wrong rows.
            if not all(option.index.equals(frame.index) for option in rest[:cut]):
                raise CompositionError(
                    "A Dask Series or frame in an option must have the table's index "
                    "and partitions. Derive it from the table, or compute it first."
                )
            return step(replace(empty, frame=frame, beside=rest[:cut]), *rest[cut:])

        return graph.each(with_rows, *self._inputs, *inputs, **how)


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
