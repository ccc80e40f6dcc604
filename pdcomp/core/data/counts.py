"""How many donors there are to be had."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pdcomp.core.arrays import Bools, Floats, Ints, places_by_label, strided
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import WHOLE_TABLE, Table

TYPICAL = 500  # donors that are enough to say what is usual
# Donors that measured all of some parts, as a share of those that measured one. The
# distance to the nearest hardly grows if a fifth are lost, and one search then serves
# all those gaps.
TOGETHER = 0.8
MOST_SUITED = 100  # parts; finding their suites costs the square of their number


@dataclass(frozen=True)
class DonorCounts:
    """By group. The last entry is the whole table's."""

    complete: Ints
    by_part: Ints | None = None  # those that measured each part, unless all did
    typical: Floats | None = None  # some of the donors, if there are enough
    suite: Ints | None = None  # (group, part): the first part of its suite, or itself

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
        suite = np.tile(np.arange(by_part.shape[1]), (len(by_part), 1))
        for parts in _suites(donors.measured):
            whole = count(donors.group[donors.measured[:, parts].all(axis=1)])
            usable = enough(whole, by_part[:, parts].max(axis=1))
            suite[np.ix_(usable, parts)] = parts[0]
        complete = count(donors.group[donors.measured.all(axis=1)])
        return cls(complete, by_part, typical, suite)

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


def enough(together: Ints, most: Ints) -> Bools:
    """Whether the donors that measured some parts together can serve them all."""
    return together >= np.maximum(TOGETHER * most, 2)


def _suites(measured: Bools) -> list[Ints]:
    """Parts that rows have together or lack together, like those of one analysis."""
    if measured.shape[1] > MOST_SUITED:
        return []
    alone = measured.T.astype(float) @ ~measured
    alone, has = alone + alone.T, measured.sum(axis=0)
    few = (1 - TOGETHER) * np.minimum(has, len(measured) - has)
    label = connected_components(alone < np.minimum.outer(few, few))[1]
    return [parts for parts in places_by_label(label) if len(parts) > 1]
