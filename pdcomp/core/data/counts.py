"""How many donors there are to be had."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Floats, Ints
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
            counts = np.bincount(group + 1, minlength=(donors.n_groups or 0) + 1)
            return np.append(counts[1:], len(group))

        some = donors.values[:: 1 + len(donors) // TYPICAL]
        typical = some if len(some) > 1 else None
        if donors.measured is None:
            return cls(count(donors.group), None, typical)
        by_part = np.column_stack(
            [count(donors.group[has]) for has in donors.measured.T]
        )
        return cls(count(donors.group[donors.measured.all(axis=1)]), by_part, typical)

    def available(self, queries: Queries) -> Ints:
        """How many donors each query has for its scarcest part."""
        if self.by_part is None:
            return self.complete[queries.group]
        most = self.by_part[WHOLE_TABLE].max()
        return np.where(queries.target, self.by_part[queries.group], most).min(axis=1)
