"""What a method is given (donors and queries) and what it returns (an estimate)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums

WHOLE_TABLE = -1
NO_DONOR = -1
# A row's sum is taken to lie within this many standard deviations of a noisy total.
NOISE_REACH = 6
# Against a noisy total, the spread of this many neighbours says how far to trust them.
SPREAD_K = 10


@dataclass(frozen=True)
class Donors:
    """Complete rows with positive sums, in the table's units."""

    values: Floats  # (n, D)
    group: Ints  # (n,) WHOLE_TABLE for a donor that belongs to no group

    def __len__(self) -> int:
        return len(self.values)

    def take(self, which: Ints | Bools) -> Donors:
        return Donors(self.values[which], self.group[which])

    def members(self, group: int) -> Ints:
        """Positions of the donors that a query of this group may use."""
        if group == WHOLE_TABLE:
            return np.arange(len(self))
        order, labels = self._by_group
        return order[slice(*np.searchsorted(labels, [group, group + 1]))]

    @cached_property
    def has_zero(self) -> bool:
        return not self.values.all()

    @cached_property
    def _by_group(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.group, kind="stable")
        return order, self.group[order]


@dataclass(frozen=True)
class Queries:
    """Sets of missing parts to estimate, each with what is known of its row.

    A *lump* is a set of missing parts whose sum is known, such as "cereals". A row
    without lumps makes one query. Otherwise it makes one for each lump, and one for
    its other missing parts. Every query has at least one donor that it may use.
    """

    values: Floats  # (m, D) the row, NaN where missing
    target: Bools  # (m, D) the missing parts to estimate
    lumps: Bools  # (m, L, D) L is 0 unless aggregates are being split
    subtotals: Floats  # (m, L) 0 for a lump that the row does not have
    mass: Floats  # (m,) what the target sums to; NaN if unknown
    noise: Floats  # (m,) standard deviation of mass; if above 0, mass may be negative
    group: Ints  # (m,) the donors to use, or WHOLE_TABLE
    own: Ints  # (m,) the donor that is this very row and is barred, or NO_DONOR

    @classmethod
    def plain(cls, values: Floats, total: float | Floats = np.nan) -> Queries:
        """One query a row, with no lumps or groups, and an exact or unknown total."""
        count, width = values.shape
        return cls(
            values,
            np.isnan(values),
            np.zeros((count, 0, width), dtype=bool),
            np.zeros((count, 0)),
            total - row_sums(np.fmax(values, 0.0)),
            np.zeros(count),
            np.full(count, WHOLE_TABLE),
            np.full(count, NO_DONOR),
        )

    def __len__(self) -> int:
        return len(self.values)

    def take(self, which: Ints | Bools | slice) -> Queries:
        return Queries(*[getattr(self, name)[which] for name in self.__match_args__])

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def known(self) -> Floats:
        """(m, D + L): the observed parts, 0 for missing ones, then the subtotals."""
        parts = np.fmax(self.values, 0.0)
        return np.hstack([parts, self.subtotals]) if self.lumps.shape[1] else parts

    @cached_property
    def covered(self) -> Bools:
        """(m, D): the parts that ``known`` accounts for, singly or in a lump."""
        if not self.lumps.shape[1]:
            return self.observed
        return self.observed | self.lumps.any(axis=1)

    @property
    def has_room(self) -> Bools:
        """Where there is surely something to place."""
        return self.mass > NOISE_REACH * self.noise

    @cached_property
    def shapeless(self) -> Bools:
        """Where closing the known parts leaves nothing to compare."""
        known = self.observed.sum(axis=1)
        if self.lumps.shape[1]:
            known += self.lumps.any(axis=2).sum(axis=1)
        return (known <= 1) | (row_sums(self.known) == 0)

    @cached_property
    def is_lump(self) -> Bools:
        """Where the target is one of the lumps."""
        return np.any(self.target[:, None] & self.lumps, axis=(1, 2))

    @cached_property
    def compares_remainder(self) -> Bools:
        """Where the known parts have no shape, and the remainder gives them one."""
        return self.shapeless & (self.mass > 0) & ~self.is_lump

    def depth(self, k: int) -> int:
        """How many neighbours an estimate from k of them needs."""
        return int(max(k, SPREAD_K) if self.noise.any() else k)

    def with_remainder(self) -> Queries:
        """The same queries, with the target and its mass as one more lump."""
        return replace(
            self,
            lumps=np.concatenate([self.lumps, self.target[:, None]], axis=1),
            subtotals=np.column_stack([self.subtotals, self.mass]),
        )


class Links(NamedTuple):
    """Who donated to whom: one entry for each pair of a query and a donor."""

    query: Ints
    donor: Ints
    distance: Floats
    weight: Floats  # sums to 1 within a query

    @classmethod
    def join(cls, pieces: Sequence[Links]) -> Links:
        empty = cls(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0))
        return cls(*map(np.concatenate, zip(empty, *pieces, strict=True)))

    def take(self, which: Ints | Bools) -> Links:
        return Links._make(column[which] for column in self)


@dataclass
class Estimate:
    """A method's answer. The caller weighs it against the totals."""

    # (m, D) how the target divides: sums to 1 over it, and is 0 elsewhere. All 0 if
    # every donor is zero there.
    shares: Floats
    # (m,) what the target sums to, by the donors; NaN if nothing gives it a scale.
    # Not read where the query's mass is exact.
    mass: Floats
    # (m,) squared error of that mass, read only where the query's mass is noisy. 0
    # says that the method has weighed the noisy mass already.
    variance: Floats
    # (m,) the nearest donors were all zero in the target, so further ones were used.
    reached: Bools
    # Only when asked for, and only from methods that have neighbours.
    links: Links | None = None

    @classmethod
    def blank(cls, queries: Queries) -> Estimate:
        count = len(queries)
        return cls(
            np.zeros(queries.values.shape),
            np.full(count, np.nan),
            np.zeros(count),
            np.zeros(count, dtype=bool),
        )

    def take(self, which: Ints) -> Estimate:
        """Some queries' answers, without the links."""
        return Estimate(
            self.shares[which],
            self.mass[which],
            self.variance[which],
            self.reached[which],
        )

    def stuck(self, queries: Queries) -> Bools:
        """Where there is something to place, but the donors are zero in the target."""
        return queries.has_room & (row_sums(self.shares) == 0)

    def put(self, positions: Ints, other: Estimate) -> None:
        """Overwrite some queries' answers with those of another estimate."""
        self.shares[positions] = other.shares
        self.mass[positions] = other.mass
        self.variance[positions] = other.variance
        self.reached[positions] = other.reached
        if other.links is not None:
            pieces = [other.links._replace(query=positions[other.links.query])]
            if self.links is not None:
                pieces.append(self.links.take(~np.isin(self.links.query, positions)))
            self.links = Links.join(pieces)

    def reach(self, stuck: Ints, further: Estimate) -> None:
        """Take further donors' answers for queries whose nearest ones were all zero."""
        self.put(stuck, further)
        self.reached[stuck] = row_sums(further.shares) > 0
