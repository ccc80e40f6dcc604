"""How many donors there are to be had."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Floats, Ints, strided
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import WHOLE_TABLE, Table

TYPICAL = 500  # donors that are enough to say what is usual


@dataclass(frozen=True)
class DonorCounts:
    """By group. The last entry is the whole table's."""

    complete: Ints
    by_part: Ints | None = None  # those that measured each part, unless all did
    typical: Floats | None = None  # some of the donors, if there are enough

    @classmethod
    def of(cls, donors: Table) -> DonorCounts:
        def count(group: Ints) -> Ints:
            size = (donors.n_groups or 0) + 1
            counts = np.bincount(group % size, minlength=size)
            counts[WHOLE_TABLE] = len(group)
            return counts

        some = strided(donors.values, TYPICAL)
        typical = some if len(some) > 1 else None
        if donors.measured is None:
            return cls(count(donors.group), None, typical)
        by_part = np.column_stack(
            [count(donors.group[has]) for has in donors.measured.T]
        )
        return cls(count(donors.group[donors.measured.all(axis=1)]), by_part, typical)

    def lenders(self, queries: Queries) -> Ints:
        """(query, part): how many donors of its group measured each part."""
        if self.by_part is None:
            return self.complete[queries.group, None]
        return self.by_part[queries.group]

    def available(self, queries: Queries) -> Ints:
        """For each query's scarcest gap; the whole table's if the group has none."""
        if self.by_part is None:
            return self.complete[queries.group]
        own, everyone = self.lenders(queries), self.by_part[WHOLE_TABLE]
        lenders = np.where(own > 0, own, everyone)
        return np.where(queries.target, lenders, everyone.max()).min(axis=1)
