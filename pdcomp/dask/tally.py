"""Sums by group, which each partition labels in its own way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from pdcomp.core.arrays import Ints
from pdcomp.core.data.queries import WHOLE_TABLE
from pdcomp.dask.graph import Weighed
from pdcomp.frames.groups import Groups, read_groups


@dataclass(frozen=True)
class Tally(Weighed):
    labels: pd.Index[Any] | None
    sums: np.ndarray[Any, Any]  # by group; the last entry is for the rows in none


def count_rows(groups: Groups, rows: Ints) -> Ints:
    size = (groups.size or 0) + 1
    return np.bincount(groups.codes[rows] % size, minlength=size)


def merge_tallies(tallies: list[Tally]) -> Tally:
    united = unite([tally.labels for tally in tallies])
    ends = np.cumsum([len(tally.sums) - 1 for tally in tallies])
    codes = np.insert(united.codes, ends, WHOLE_TABLE)
    stacked = np.concatenate([tally.sums for tally in tallies])
    sums = np.zeros(((united.size or 0) + 1, *stacked.shape[1:]), stacked.dtype)
    np.add.at(sums, codes, stacked)
    return Tally(united.labels, sums)


def unite(labels: list[pd.Index[Any] | None]) -> Groups:
    """The groups of several lists of labels, set end to end."""
    keys = [index.to_frame(index=False) for index in labels if index is not None]
    if not keys:
        return Groups(np.zeros(0, dtype=int), None)
    # Dask's concat unites categories. Empty labels may have lost their dtype.
    keys = [key for key in keys if len(key)] or keys[:1]
    joined = concat(keys, ignore_index=True)  # type: ignore[no-untyped-call]
    return read_groups(joined, list(joined.columns), dropna=False)
