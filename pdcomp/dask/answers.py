"""Fills that find their rows again by what those rows hold.

Neither labels, which may repeat, nor partitions, which Dask's optimiser joins and
renumbers, can tell a row. Rows that hold the same get the same fill.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pandas.util import hash_array

from pdcomp.core.arrays import Bools, Ints, ranges
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.table import Table

Keys: TypeAlias = NDArray[np.bytes_]

BY_CELL = "values", "outside"


def keys_of(table: Table) -> Keys:
    """128 bits of hash for all that is known of each row but its position."""
    unplaced = replace(table, position=np.zeros(len(table), int))
    return hashed(len(table), _columns(unplaced))


def hashed(n_rows: int, columns: Iterable[NDArray[Any]]) -> Keys:
    hashes = np.tile(np.array([[1], [2**63 // 3]], dtype=np.uint64), n_rows)
    for column in columns:
        mixed = hashes ^ hash_array(np.ascontiguousarray(column))
        hashes = hash_array(mixed.ravel()).reshape(hashes.shape)
    return np.ascontiguousarray(hashes.T).view("S16")[:, 0]


class Answers(NamedTuple):
    """A `Filled` in little room, so that a worker can hold that of a whole table."""

    keys: Keys
    n_gaps: Ints
    arrays: dict[str, Any]  # of those by cell, only the gaps

    @classmethod
    def of(cls, table: Table, filled: Filled) -> Answers:
        fields = vars(filled).items()
        arrays = {name: _small(a) for name, a in fields if isinstance(a, np.ndarray)}
        rows = table.take(arrays.pop("rows"))
        gaps = np.isnan(rows.values)
        arrays |= {name: arrays[name][gaps] for name in BY_CELL}
        return cls(keys_of(rows), _small(gaps.sum(axis=1)), arrays)

    def take(self, rows: Ints | Bools) -> Answers:
        n_gaps = self.n_gaps[rows].astype(int)
        cells = ranges(self.n_gaps.cumsum()[rows] - n_gaps, n_gaps)
        arrays = {n: a[cells if n in BY_CELL else rows] for n, a in self.arrays.items()}
        return Answers(self.keys[rows], self.n_gaps[rows], arrays)

    def sorted(self) -> Answers:
        return self.take(self.keys.argsort())

    def among(self, keys: Keys) -> Answers:
        """Of sorted answers, those for rows with these keys."""
        rows = np.searchsorted(self.keys, keys)
        inside = np.flatnonzero(rows < len(self.keys))
        return self.take(rows[inside][self.keys[rows[inside]] == keys[inside]])

    def filled(self, table: Table, keys: Keys) -> Filled:
        """For a table whose incomplete rows have these keys."""
        arrays = self.take(find(keys, self.keys, self.keys.argsort())).arrays
        values = table.values[table.incomplete]
        gaps, outside = np.isnan(values), np.zeros(values.shape, dtype=bool)
        values[gaps], outside[gaps] = (arrays.pop(name) for name in BY_CELL)
        wide = {n: a.astype(int) for n, a in arrays.items() if a.dtype.kind == "i"}
        return Filled(table.incomplete, values, outside=outside, **arrays | wide)


def find(wanted: Keys, keys: Keys, order: Ints) -> Ints:
    """Where the wanted keys are, given the order that sorts all."""
    place = np.searchsorted(keys, wanted, sorter=order)
    if (place == len(keys)).any() or (keys[order[place]] != wanted).any():
        raise RuntimeError("The table has other rows each time it is read. Persist it.")
    return order[place]


def _small(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind != "i":
        return array
    return array.astype(np.min_scalar_type(-1 - np.abs(array).max(initial=0)))


def _columns(rows: ByRow) -> Iterator[NDArray[Any]]:
    for name in rows.__dataclass_fields__:
        field = getattr(rows, name)
        if isinstance(field, ByRow):
            yield from _columns(field)
        elif isinstance(field, np.ndarray) and field.size:
            yield from field.reshape(len(field), -1).T
