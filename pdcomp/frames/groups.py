"""Groups, by way of pandas' own groupby."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Ints
from pdcomp.core.queries import WHOLE_TABLE
from pdcomp.errors import CompositionError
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
        known = np.append(labels.get_indexer(self.labels), WHOLE_TABLE)
        return Groups(known[self.codes], labels)


def read_groups(frame: pd.DataFrame, by: Any, *, dropna: bool = True) -> Groups:
    if by is None:
        return Groups(np.full(len(frame), WHOLE_TABLE), None)
    try:
        if any(
            getattr(key, "freq", None) for key in group_keys(by) if _is_grouper(key)
        ):
            return _periods(frame, by, dropna)
        grouped = frame.groupby(by, observed=True, dropna=dropna)
        codes = grouped.ngroup().fillna(WHOLE_TABLE).to_numpy(dtype=np.intp)
        return Groups(codes, grouped.size().index)
    except KeyError as error:
        raise CompositionError(
            f"by= names {error}, which is neither a column nor an index level. "
            f"The columns are {listing(frame.columns, 20)}."
        ) from None
    except (TypeError, ValueError) as error:
        raise CompositionError(
            f"pandas cannot group the table by= that: {error}"
        ) from None


def key_columns(frame: pd.DataFrame, by: Any) -> list[Hashable]:
    """The columns that ``by`` names, or that it is."""
    named = []
    for key in group_keys(by):
        if isinstance(key, pd.Series):
            same = key.name in frame.columns and key.equals(frame[key.name])
            key = key.name if same else None
        elif _is_grouper(key):
            key = key.key
        if key is not None and pd.api.types.is_hashable(key) and key in frame.columns:
            named.append(key)
    return named


def _periods(frame: pd.DataFrame, by: Any, dropna: bool) -> Groups:
    """Grouping by time sorts the rows first, so each must carry its position."""
    marked = frame[key_columns(frame, by)].assign(_position=np.arange(len(frame)))
    members = marked.groupby(by, observed=True, dropna=dropna)["_position"].agg(list)
    codes = np.full(len(frame), WHOLE_TABLE)
    for code, positions in enumerate(members):
        codes[positions] = code
    return Groups(codes, members.index)


def group_keys(by: Any) -> list[Any]:
    return by if isinstance(by, list) else [by]


def _is_grouper(key: Any) -> bool:
    return isinstance(key, pd.Grouper)
