"""What a method is asked (queries), and what it answers (an estimate)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.table import Table

# A row's sum is taken to lie within this many standard deviations of a noisy total.
NOISE_REACH = 6
# Against a noisy total, the spread of this many neighbours says how far to trust them.
SPREAD_K = 10


@dataclass(frozen=True, kw_only=True)
class Queries(Table):
    """Rows, each with a set of missing parts to estimate.

    A row makes a query for each aggregate whose sum is known, such as "cereals", and
    one for its other gaps. Every query has at least one donor that it may use.
    """

    target: Bools  # (m, D) the missing parts to estimate
    wanted: Bools  # (m, D) those of them that a donor must have measured
    aggregate_parts: Bools  # (m, L, D) missing parts with a known sum
    aggregate_sums: Floats  # (m, L) 0 for one that the row does not have
    remainder: Floats  # what the target sums to; NaN if unknown
    noise: Floats  # its standard deviation; if above 0, it may be negative

    @classmethod
    def plain(cls, rows: Table, total: float | Floats, noise: float = 0) -> Queries:
        """One query a row, for all its gaps."""
        count, width = rows.values.shape
        gaps = np.isnan(rows.values)
        return cls(
            **{name: getattr(rows, name) for name in Table.__dataclass_fields__},
            target=gaps,
            wanted=gaps,
            aggregate_parts=np.zeros((count, 0, width), dtype=bool),
            aggregate_sums=np.zeros((count, 0)),
            remainder=total - row_sums(np.fmax(rows.values, 0.0)),
            noise=np.full(count, float(noise)),
        )

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def known(self) -> Floats:
        """(m, D + L): the observed parts, 0 for missing ones, then the aggregates."""
        parts = np.fmax(self.values, 0.0)
        if not self.aggregate_sums.shape[1]:
            return parts
        return np.hstack([parts, self.aggregate_sums])

    @cached_property
    def compared(self) -> Bools:
        """(m, D + L): which columns of ``known`` the row has."""
        if not self.aggregate_sums.shape[1]:
            return self.observed
        return np.hstack([self.observed, self.aggregate_parts.any(axis=2)])

    @cached_property
    def covered(self) -> Bools:
        """(m, D): the parts that ``known`` accounts for, singly or in an aggregate."""
        return self.observed | self.aggregate_parts.any(axis=1)

    @property
    def has_room(self) -> Bools:
        """Where there is surely something to place."""
        return self.remainder > NOISE_REACH * self.noise

    @cached_property
    def shapeless(self) -> Bools:
        """Where closing the known parts leaves nothing to compare."""
        return (self.compared.sum(axis=1) <= 1) | (row_sums(self.known) == 0)

    @cached_property
    def splits_aggregate(self) -> Bools:
        return np.any(self.target & self.covered, axis=1)

    @cached_property
    def compares_remainder(self) -> Bools:
        """Where the known parts have no shape, and the remainder gives them one."""
        return self.shapeless & (self.remainder > 0) & ~self.splits_aggregate

    def depth(self, k: int) -> int:
        """How many neighbours an estimate from k of them needs."""
        return int(max(k, SPREAD_K) if self.noise.any() else k)

    def with_remainder(self) -> Queries:
        """The same queries, with a known remainder as one more aggregate."""
        compared = ~np.isnan(self.remainder) & ~self.splits_aggregate
        parts = (self.target & compared[:, None])[:, None]
        sums = np.where(compared, np.maximum(self.remainder, 0), 0)
        return replace(
            self,
            aggregate_parts=np.hstack([self.aggregate_parts, parts]),
            aggregate_sums=np.column_stack([self.aggregate_sums, sums]),
        )


@dataclass(frozen=True)
class Links(ByRow):
    """Who donated to whom: one entry for each pair of a query and a donor."""

    query: Ints
    donor: Ints
    distance: Floats
    weight: Floats  # sums to 1 within a query

    @classmethod
    def join(cls, pieces: Sequence[Links | None]) -> Links:
        empty = cls(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0))
        return cls.concat([empty, *(piece for piece in pieces if piece is not None)])

    def pooled(self, query: Ints, share: Floats) -> Links:
        """Merge into each of ``query`` those that stand for a ``share`` of it."""
        size = self.donor.max(initial=0) + 1
        pairs, pair = np.unique(query[self.query] * size + self.donor, False, True)
        distance = np.full(len(pairs), np.inf)
        np.minimum.at(distance, pair, self.distance)
        weight = np.bincount(pair, self.weight * share[self.query], len(pairs))
        return Links(pairs // size, pairs % size, distance, weight.astype(float))


@dataclass
class Estimate:
    """A method's answer. Over a grid, each array has the points as a first axis."""

    # (m, D) how the target divides: sums to 1 over it, and is 0 elsewhere. All 0 if
    # every donor is zero there.
    shares: Floats
    # (m,) what the target sums to, by the donors; NaN if nothing gives it a scale.
    # Not read where the remainder is exact.
    amount: Floats
    variance: Floats  # (m,) the squared error of that, read where it is noisy
    reached: Bools  # (m,) the nearest donors were all zero, so further ones were used
    links: Links | None = None  # only when asked for

    @classmethod
    def blank(cls, queries: Queries, *points: int) -> Estimate:
        shape = (*points, len(queries))
        shares = np.zeros((*points, *queries.values.shape))
        return cls(
            shares, np.full(shape, np.nan), np.zeros(shape), np.zeros(shape, bool)
        )

    @classmethod
    def stack(cls, points: Sequence[Estimate]) -> Estimate:
        arrays = zip(*(point._arrays() for point in points), strict=True)
        shares, amount, variance, reached = map(np.stack, arrays)
        return cls(shares, amount, variance, reached, points[-1].links)

    def __getitem__(self, which: Any) -> Estimate:
        """Some queries, or over a grid some points, without the links."""
        shares, amount, variance, reached = (a[which] for a in self._arrays())
        return Estimate(shares, amount, variance, reached)

    @property
    def first(self) -> Estimate:
        """The answers at a grid's only point, with the links."""
        return replace(self[0], links=self.links)

    def stuck(self, queries: Queries) -> Bools:
        """Where there is something to place, but the donors are zero in the target."""
        return queries.has_room & (row_sums(self.shares) == 0)

    def put(self, rows: Ints, other: Estimate) -> None:
        """Overwrite some queries' answers with those of another estimate."""
        self.shares[..., rows, :] = other.shares
        for ours, theirs in zip(self._arrays()[1:], other._arrays()[1:], strict=True):
            ours[..., rows] = theirs
        if other.links is not None:
            kept = Links.join([self.links])
            new = replace(other.links, query=rows[other.links.query])
            self.links = Links.join([kept.take(~np.isin(kept.query, rows)), new])

    def _arrays(self) -> tuple[Any, ...]:
        return self.shares, self.amount, self.variance, self.reached
