"""Put together what several partitions give."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from pdcomp.frames.groups import Groups, read_groups
from pdcomp.frames.messages import SHOWN


@dataclass(frozen=True)
class Mention(Sequence[Any]):
    """Stands for the labels of any number of rows, and keeps those that get shown."""

    first: tuple[Any, ...]
    size: int

    @classmethod
    def concat(cls, pieces: Sequence[Any]) -> Mention:
        first = [label for labels in pieces for label in labels[:SHOWN]]
        return cls(tuple(first[:SHOWN]), sum(map(len, pieces)))

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, position: Any) -> Any:
        return self.first[position]


def join(values: Iterable[Any]) -> Any:
    """End to end; tuples and dicts item by item. None is skipped."""
    match pieces := [value for value in values if value is not None]:
        case []:
            return None
        case [tuple() as first, *_]:
            return getattr(first, "_make", tuple)(map(join, zip(*pieces, strict=True)))
        case [dict(), *_]:
            return {
                key: join(p.get(key) for p in pieces) for key in set().union(*pieces)
            }
        case [list(), *_]:
            return [item for piece in pieces for item in piece]
        case [np.ndarray(), *_]:
            return np.concatenate(pieces)
        case [pd.DataFrame() | pd.Series(), *_]:
            # Dask's concat unites categories. Empty pieces may have lost their dtypes.
            return concat([piece for piece in pieces if len(piece)] or pieces[:1])
    return pieces[0].concat(pieces)


def regroup(index: pd.Index[Any]) -> Groups:
    """The groups in several partitions' labels, set end to end."""
    keys = pd.DataFrame({n: index.get_level_values(n) for n in range(index.nlevels)})
    codes, labels = read_groups(keys, list(keys.columns), dropna=False)
    assert labels is not None
    return Groups(codes, labels.set_names(index.names))


def add_up(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The sum of tables that have a row for each group."""
    table = join(tables)
    codes, labels = regroup(table.index)
    return table.groupby(codes).sum().set_axis(labels)
