"""The nearest donors found so far, in a form that merges across partitions.

Donors at one distance from a query are kept as their number and their mean, so a
query takes at most k entries, however many donors tie.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pdcomp.core import simplex
from pdcomp.core.arrays import Bools, Floats, Ints, matches, run_starts
from pdcomp.core.constraints.plan import Supply
from pdcomp.core.data.queries import WHOLE_TABLE, Donors, Estimate, Queries
from pdcomp.core.methods.jsd.method import JsdKnn, NeighbourMeans, gap_moments
from pdcomp.core.methods.neighbours import Neighbours
from pdcomp.core.validation.tuning import Tuned
from pdcomp.core.workers import Workers
from pdcomp.dask.graph import Weighed


@dataclass(frozen=True)
class Ties(Weighed):
    query: Ints
    size: Floats
    distance: Floats
    means: Floats  # of the donors' powers; then two `gap_moments`, for a noisy total

    @classmethod
    def join(cls, pieces: list[Ties]) -> Ties:
        columns = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return cls(*map(np.concatenate, columns))

    def rank(self, n_queries: int, k: int) -> tuple[Neighbours, Floats]:
        """Each query's nearest k, and the means of their ties."""
        entry = np.arange(len(self.query))
        ranked = Neighbours.rank(
            n_queries, self.query, entry, self.size, self.distance, k
        )
        return ranked, ranked.tie_means(self.means, ranked.donor)

    @classmethod
    def of(cls, ranked: Neighbours, means: Floats) -> Ties:
        distance = ranked.distance[run_starts(ranked.tie)]
        return cls(ranked.tie_query, ranked.tie_size, distance, means)


@dataclass(frozen=True)
class Hunt(Weighed):
    """A search for some queries that share k and alpha."""

    positions: Ints  # among the queries that were posed together
    queries: Queries
    k: int
    alpha: float
    nonzero: bool  # among the donors that are positive in the target

    def search(self, method: JsdKnn, available: Ints) -> Ties:
        which = np.flatnonzero(available[self.queries.group])
        found = [self.nothing()]
        if len(which):
            queries = self.queries.take(which)
            consume = partial(self._summarise, method, which, found)
            method.search(queries, self._depth, consume, nonzero=self.nonzero)
        return Ties.join(found)

    def merge(self, pieces: list[Ties]) -> Ties:
        return Ties.of(*Ties.join(pieces).rank(len(self.queries), self._depth))

    def estimate(self, ties: Ties) -> Estimate:
        count, width = self.queries.values.shape
        ranked, means = ties.rank(count, self._depth)
        moments = means[:, width:] if self._noisy else None
        found = NeighbourMeans(
            self.queries, np.arange(count), ranked, np.array([self.k]), moments
        ).estimate(means[:, :width], self.alpha)
        return Estimate(found.shares[0], found.mass[0], found.variance, found.reached)

    @property
    def _depth(self) -> int:
        return self.queries.depth(self.k)

    @property
    def _noisy(self) -> bool:
        return bool(self.queries.noise.any())

    def nothing(self) -> Ties:
        width = self.queries.values.shape[1] + 2 * self._noisy
        return Ties(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, width)))

    def _summarise(
        self,
        method: JsdKnn,
        which: Ints,
        found: list[Ties],
        positions: Ints,
        row: Ints,
        ranked: Neighbours,
    ) -> None:
        positions = which[positions]
        entries, entry = np.unique(ranked.donor, return_inverse=True)
        powers = simplex.to_power(method.index.values[entries], self.alpha)
        means = ranked.tie_means(powers, entry)
        if self._noisy:
            block = self.queries.take(positions)
            means = np.hstack([means, gap_moments(method.index, block, row, ranked)])
        ties = Ties.of(ranked, means)
        # Equal queries were searched as one; each gets its own copy of the ties.
        copy, tie = matches(ties.query, row)
        query = positions[copy]
        found.append(Ties(query, ties.size[tie], ties.distance[tie], means[tie]))


def plan_hunts(queries: Queries, tuned: Tuned, zero_parts: Bools) -> Iterator[Hunt]:
    # Whether a query's nearest donors are all zero in its target shows only at the
    # end. Looking for further ones as well spares a second pass over the table.
    may_stick = queries.has_room & ~np.any(queries.target & ~zero_parts, axis=1)
    for batch, k, alpha in tuned.batches(queries):
        for nonzero, which in [(False, batch), (True, batch[may_stick[batch]])]:
            if len(which):
                yield Hunt(which, queries.take(which), k, alpha, nonzero)


def search(
    hunts: list[Hunt], donors: Donors, so_far: list[Ties] | None = None
) -> list[Ties]:
    """The nearest of these donors, or of them and those found before."""
    if not hunts:
        return []
    groups = np.concatenate([hunt.queries.group for hunt in hunts])
    if (groups != WHOLE_TABLE).all():
        donors = donors.take(np.isin(donors.group, groups))
    if not len(donors):
        return so_far or [hunt.nothing() for hunt in hunts]
    method = JsdKnn(donors, Workers(), seed=0)
    available = Supply.of(donors.group, max(groups.max(), donors.group.max()) + 1).count
    found = [hunt.search(method, available) for hunt in hunts]
    return found if so_far is None else merge([so_far, found], hunts)


def merge(pieces: list[list[Ties]], hunts: list[Hunt]) -> list[Ties]:
    return [hunt.merge(ties) for hunt, *ties in zip(hunts, *pieces, strict=True)]


def estimate(queries: Queries, hunts: list[Hunt], found: list[Ties]) -> Estimate:
    result = Estimate.blank(queries)
    for hunt, ties in zip(hunts, found, strict=True):
        answer = hunt.estimate(ties)
        if hunt.nonzero:
            stuck = np.flatnonzero(result.take(hunt.positions).stuck(hunt.queries))
            result.reach(hunt.positions[stuck], answer.take(stuck))
        else:
            result.put(hunt.positions, answer)
    return result
