"""Fills that find their rows again by what those rows hold.

Neither labels, which may repeat, nor partitions, which Dask's optimiser joins and
renumbers, can tell a row. Rows that hold the same get the same fill.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pandas.util import hash_array
from scipy import sparse

from pdcomp.core.arrays import Bools, Ints
from pdcomp.core.data.table import ByRow, Table
from pdcomp.core.engine import Filled

Keys: TypeAlias = NDArray[np.bytes_]


def keys_of(table: Table) -> Keys:
    """128 bits of hash for all that is known of each row, but its position."""
    hashes = np.tile(np.array([[1], [2**63 // 3]], dtype=np.uint64), len(table))
    for column in _columns(replace(table, position=np.zeros(len(table), int))):
        mixed = hashes ^ hash_array(np.ascontiguousarray(column))
        hashes = hash_array(mixed.ravel()).reshape(hashes.shape)
    return np.ascontiguousarray(hashes.T).view("S16")[:, 0]


class Answers(NamedTuple):
    keys: Keys
    # The arrays of a `Filled`. Of its values, only the filled cells take up room.
    arrays: dict[str, Any]

    @classmethod
    def of(cls, table: Table, filled: Filled, wanted: Bools | None = None) -> Answers:
        which = slice(None) if wanted is None else wanted[filled.rows]
        fields = vars(filled).items()
        arrays = {n: a[which] for n, a in fields if isinstance(a, np.ndarray)}
        gaps = table.take(arrays.pop("rows"))
        cells = np.where(np.isnan(gaps.values), arrays["values"], 0)
        return cls(keys_of(gaps), arrays | {"values": sparse.csr_array(cells)})

    def filled(self, table: Table, keys: Keys, order: Ints) -> Filled:
        """For a table whose incomplete rows have these keys; ``order`` sorts ours."""
        which, given = find(keys, self.keys, order), table.values[table.incomplete]
        arrays = {name: array[which] for name, array in self.arrays.items()}
        arrays["values"] = np.where(np.isnan(given), arrays["values"].toarray(), given)
        return Filled(table.incomplete, **arrays)


def find(wanted: Keys, keys: Keys, order: Ints) -> Ints:
    """Where the wanted keys are, given the order that sorts all."""
    place = np.searchsorted(keys, wanted, sorter=order)
    if (place == len(keys)).any() or (keys[order[place]] != wanted).any():
        raise RuntimeError("The table has other rows each time it is read. Persist it.")
    return order[place]


def _columns(rows: ByRow) -> Iterator[NDArray[Any]]:
    for name in rows.__dataclass_fields__:
        field = getattr(rows, name)
        if isinstance(field, ByRow):
            yield from _columns(field)
        elif isinstance(field, np.ndarray) and field.size:
            yield from field.reshape(len(field), -1).T
