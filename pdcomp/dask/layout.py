"""What the columns are. Decided once, from the dtypes, for all partitions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools
from pdcomp.core.data.table import Table
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, cells
from pdcomp.frames.groups import Groups, group_keys, key_columns, read_groups
from pdcomp.frames.parts import Labels, Parts, read_parts


@dataclass(frozen=True)
class Layout:
    parts: tuple[Hashable, ...]
    named: bool  # by the caller; otherwise the choice wants checking against the rows
    others: tuple[Hashable, ...]  # the columns of the groups and the totals
    by: list[Hashable] | None
    total_column: Hashable | None

    @classmethod
    def of(
        cls,
        meta: pd.DataFrame,
        parts: Labels | None,
        by: Any = None,
        total_column: Hashable | None = None,
    ) -> Layout:
        by = _group_names(meta, by)
        others = key_columns(meta, by)
        if total_column is not None:
            aligned.read_totals(meta, total_column)
            others.append(total_column)
        named = parts is not None
        if parts is None:
            parts = [
                label
                for position, label in enumerate(meta.columns)
                if label not in others and _is_numeric(meta.iloc[:, position])
            ]
        labels = read_parts(meta, parts, others).labels
        return cls(tuple(labels), named, tuple(others), by, total_column)

    def read_parts(self, frame: pd.DataFrame) -> Parts:
        try:
            return read_parts(frame, self.parts)
        except CompositionError as error:
            if self.named:
                raise
            raise CompositionError(
                f"{error} If the column is no part, name the parts with parts=."
            ) from None

    def read_groups(self, frame: pd.DataFrame, *, dropna: bool = True) -> Groups:
        return read_groups(frame, self.by, dropna=dropna)

    def read_table(self, frame: pd.DataFrame, groups: Groups | None = None) -> Table:
        parts = self.read_parts(frame)
        codes, labels = groups or read_groups(frame, None)
        totals = None
        if self.total_column is not None:
            totals = aligned.read_totals(frame, self.total_column)
        n_groups = None if labels is None else len(labels)
        return Table(parts.values, codes, n_groups, totals, eps=parts.eps)

    def only_needed(self, frame: dd.DataFrame) -> dd.DataFrame:
        """For a summary: the columns to read, so that Parquet can skip the others."""
        return frame[[*self.parts, *self.others]] if self.named else frame


def may_widen(parts: Parts) -> Bools:
    """The parts whose dtype holds gaps but no fractions, such as ``Int64``."""
    return np.array(
        [
            not isinstance(dtype, np.dtype) and not pd.api.types.is_float_dtype(dtype)
            for dtype in parts.frame.dtypes
        ]
    )


def _is_numeric(column: pd.Series[Any]) -> bool:
    return column.dtype != object and cells.holds_numbers(column)


def _group_names(meta: pd.DataFrame, by: Any) -> list[Hashable] | None:
    if by is None:
        return None
    names = list(group_keys(by))
    if not all(
        isinstance(name, str | int | float | tuple | np.generic) for name in names
    ):
        raise NotImplementedError(
            "On Dask, by= takes names of columns or of the index. Make the groups a "
            "column with assign, and pass its name."
        )
    read_groups(meta, names)
    return names
