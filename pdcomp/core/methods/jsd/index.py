"""Donors and queries in the form that the search reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdcomp.core.arrays import (
    Bools,
    Floats,
    FloatType,
    Ints,
    equal_rows,
    ranges,
    row_sums,
    run_lengths,
)
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import NOWHERE, WHOLE_TABLE, Table
from pdcomp.core.simplex import close

# Products of parts smaller than this would underflow in float32.
_LEAST_FLOAT32 = 1e-25
FEW = 512  # donors; merging the copies among so few costs more than it saves


class DonorIndex:
    """The closed donors, as *entries*.

    Unless the donors are few, copies share an entry, which keeps the search fast on
    maps where most pixels are alike; and the order is as good as random.
    """

    def __init__(self, donors: Table) -> None:
        self._donors = donors
        self._order: Ints = np.arange(len(donors))
        self._starts: Ints = self._order
        if len(donors) > FEW:
            marked = donors.values
            if donors.measured is not None:
                marked = np.where(donors.measured, marked, -1 - marked)
            self._order, self._starts = equal_rows(marked, donors.group)
        first = self._order[self._starts]
        self.values = donors.values.take(first, axis=0)
        self.values /= row_sums(self.values)[:, None]
        self.entries = Table.of(self.values, group=donors.group[first])
        self.filled = None if donors.measured is None else ~donors.measured[first]
        self.count = run_lengths(self._starts, len(donors))
        tiny = self.values[self.values < _LEAST_FLOAT32].any()
        self.fast_dtype: FloatType = np.float64 if tiny else np.float32

    @cached_property
    def least(self) -> Floats:
        """Each entry's smallest part, less what float32 may have added."""
        return np.ascontiguousarray(self.fast_values.T).min(axis=0) * (1 - 1e-6)

    @cached_property
    def fast_values(self) -> Floats:
        return self.values.astype(self.fast_dtype, copy=False)

    def entry_of(self, position: Ints) -> Ints:
        """The entry that stands for the row at each position, if that is a donor."""
        donor = self._donors.find(position)
        if (donor == NOWHERE).all():
            return donor
        return np.where(donor == NOWHERE, NOWHERE, self._entry_of[donor])

    def donors_of(self, entry: Ints) -> tuple[Ints, Ints]:
        """Pair each position in ``entry`` with each donor that it stands for."""
        copies = self.count[entry]
        donors = self._order[ranges(self._starts[entry], copies)]
        return np.repeat(np.arange(len(entry)), copies), donors

    def spans(self, group: Ints) -> tuple[Ints, Ints]:
        """Where in ``by_group`` each group's entries start, and how many they are."""
        whole = group == WHOLE_TABLE
        if whole.all():
            return np.zeros_like(group), np.full(len(group), len(self.count))
        labels = self.entries.group[self.by_group]
        first = np.searchsorted(labels, group)
        size = np.searchsorted(labels, group, side="right") - first
        return np.where(whole, 0, first), np.where(whole, len(labels), size)

    @cached_property
    def by_group(self) -> Ints:
        return np.argsort(self.entries.group, kind="stable")

    @cached_property
    def _entry_of(self) -> Ints:
        entry = np.empty(len(self._order), dtype=np.intp)
        entry[self._order] = np.repeat(np.arange(len(self.count)), self.count)
        return entry


@dataclass(frozen=True)
class Probes(ByRow):
    """Queries, reduced to what decides their neighbours."""

    closed: Floats  # (m, D + L) the known parts and subtotals, closed
    observed: Bools
    aggregates: Bools
    group: Ints
    own: Ints  # an entry, one of whose donors is barred
    needs: Bools | None  # (m, D) a donor must be positive in one of these parts
    wanted: Bools | None  # (m, D) and must have measured all of these

    @classmethod
    def of(cls, queries: Queries, index: DonorIndex, *, nonzero: bool) -> Probes:
        return cls(
            close(queries.known),
            queries.observed,
            queries.aggregate_parts,
            queries.group,
            index.entry_of(queries.position),
            queries.target if nonzero else None,
            None if index.filled is None else queries.wanted,
        )

    def copies(self) -> tuple[Ints, Ints]:
        """An order that puts equal probes together, and where each run starts."""
        masks = [self.observed, self.aggregates.reshape(len(self), -1)]
        masks += [mask for mask in (self.needs, self.wanted) if mask is not None]
        packed = np.packbits(np.hstack(masks), axis=1)
        return equal_rows(np.column_stack([self.closed, packed, self.own]), self.group)

    def spare(self, k: int) -> int:
        """How many entries surely hold k donors that may be used."""
        return k + bool((self.own != NOWHERE).any())

    @cached_property
    def least_root(self) -> Floats:
        compared = self.observed
        if self.aggregates.shape[1]:
            compared = np.hstack([compared, self.aggregates.any(axis=2)])
        return np.sqrt(np.where(compared, self.closed, 1).min(axis=1))
