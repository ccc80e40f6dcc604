"""Groups, by way of pandas' own groupby."""

from __future__ import annotations

from collections.abc import Hashable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Ints
from pdcomp.core.data.table import WHOLE_TABLE
from pdcomp.errors import CompositionError
from pdcomp.frames.aligned import is_column
from pdcomp.frames.messages import listing


class Groups(NamedTuple):
    codes: Ints  # positions in ``labels``; WHOLE_TABLE for a missing label
    labels: pd.Index[Any] | None  # None if there is no grouping

    @property
    def size(self) -> int | None:
        return None if self.labels is None else len(self.labels)

    def coded_as(self, labels: pd.Index[Any] | None) -> Groups:
        """The same rows in another table's groups; those it lacks are in none."""
        if labels is None or self.labels is None:
            return self
        # Threads must not share an index's lookup table.
        known = np.append(labels.copy(deep=True).get_indexer(self.labels), WHOLE_TABLE)
        return Groups(known[self.codes], labels)


def read_groups(frame: pd.DataFrame, by: Any, *, dropna: bool = True) -> Groups:
    if by is None:
        return Groups(np.full(len(frame), WHOLE_TABLE), None)
    try:
        if any(isinstance(key, pd.Grouper) for key in group_keys(by)):
            keys = [_resolved(frame, key) for key in group_keys(by)]
            if isinstance(keys[0], Groups) and len(keys) == 1:
                return _periods(keys[0], dropna)
            by = [_by_row(key) if isinstance(key, Groups) else key for key in keys]
        if isinstance(frame.columns, pd.MultiIndex):  # where pandas warns of its speed
            by = [_values_of(frame, key) for key in group_keys(by)]
        grouped = frame.groupby(by, observed=True, dropna=dropna)
        codes = grouped.ngroup().fillna(WHOLE_TABLE).to_numpy(dtype=np.intp)
        return Groups(codes, grouped.size().index)
    except KeyError as error:
        raise CompositionError(
            f"by= names {error}, which is neither a column nor an index level. "
            f"The columns are {listing(frame.columns, 20)}."
        ) from None
    except (TypeError, ValueError, IndexError) as error:
        raise CompositionError(
            f"pandas cannot group the table by= that: {error}"
        ) from None


def key_columns(frame: pd.DataFrame, by: Any) -> list[Hashable]:
    """The columns that ``by`` names, or that it is."""
    named = []
    for key in group_keys(by):
        if isinstance(key, pd.Series):
            key = key.name if is_column(frame, key) else None
        elif isinstance(key, pd.Grouper):
            key = key.key
        if key is None or not pd.api.types.is_hashable(key) or key not in frame.columns:
            continue
        if isinstance(frame.columns, pd.MultiIndex):  # "site" stands for ("site", "")
            named += list(frame.columns[np.r_[frame.columns.get_loc(key)]].unique())
        else:
            named.append(key)
    return named


def by_position(frame: pd.DataFrame, by: Any) -> bool:
    """Whether ``by`` holds labels for this table's rows, which no other table has."""
    arrays = np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray, list
    keys = group_keys(by)
    if any(isinstance(key, arrays) for key in keys):
        return True
    names = [key for key in keys if pd.api.types.is_scalar(key)]
    known = all(key in frame.columns or key in frame.index.names for key in names)
    return isinstance(by, list) and len(by) == len(frame) and not known


def nested(groups: pd.Index[Any], inner: pd.Index[Any]) -> pd.MultiIndex:
    """An index with all of ``inner`` under each group."""
    outer = groups.repeat(len(inner))
    levels = [outer.get_level_values(level) for level in range(outer.nlevels)]
    within = inner[np.tile(np.arange(len(inner)), len(groups))]
    return pd.MultiIndex.from_arrays([*levels, within])


def group_keys(by: Any) -> list[Any]:
    return by if isinstance(by, list) else [by]


def _values_of(frame: pd.DataFrame, key: Any) -> Any:
    is_label = not isinstance(key, pd.Series) and key_columns(frame, key)
    return pd.Index(frame[key]) if is_label else key


def _resolved(frame: pd.DataFrame, key: Any) -> Any:
    """A Grouper may sort the rows first, so take from it only each row's label."""
    if not isinstance(key, pd.Grouper):
        return key
    grouper: Any = key
    if grouper.key is None:
        labels = frame.index.get_level_values(grouper.level or 0)
    elif grouper.key in frame.columns:
        labels = pd.Index(frame[grouper.key])
    else:
        labels = frame.index.get_level_values(grouper.key)
    if grouper.freq is None:
        return labels
    dated = np.flatnonzero(labels.notna())
    marked = pd.DataFrame({"time": labels[dated], "row": dated})
    grouper = copy(grouper)
    grouper.key, grouper.level = "time", None
    members = marked.groupby(grouper)["row"].agg(list)
    codes = np.full(len(frame), WHOLE_TABLE)
    for code, rows in enumerate(members):
        codes[rows] = code
    return Groups(codes, members.index.rename(labels.name))


def _periods(groups: Groups, dropna: bool) -> Groups:
    """As in pandas, a period without rows is a group too."""
    codes, labels = groups
    if dropna or labels is None or (codes >= 0).all():
        return groups
    return Groups(codes % (len(labels) + 1), labels.insert(len(labels), pd.NaT))


def _by_row(periods: Groups) -> pd.Index[Any]:
    codes, labels = _periods(periods, dropna=False)
    assert labels is not None
    return labels[codes]
