"""Exact ``jsd`` over donors in many partitions: search each, and keep the nearest.

Donors at one distance from a query are kept as their number and their mean, so a
query takes at most k entries, however many donors tie.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdcomp.core import simplex
from pdcomp.core.arrays import Floats, Ints, matches, run_starts
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.engine import Fitted
from pdcomp.core.methods.jsd.method import JsdKnn, NeighbourMeans, gap_moments
from pdcomp.core.methods.neighbours import Neighbours
from pdcomp.core.workers import Workers
from pdcomp.dask.answers import Answers


@dataclass(frozen=True)
class Ties(ByRow):
    query: Ints
    size: Floats
    distance: Floats
    means: Floats  # of the donors' powers, then the two `gap_moments`
    n_queries: int
    depth: int

    def ranked(self) -> tuple[Neighbours, Floats]:
        """Each query's nearest, and the means of their ties."""
        entries = self.query, np.arange(len(self)), self.size, self.distance
        ranked = Neighbours.rank(self.n_queries, *entries, self.depth)
        return ranked, ranked.tie_means(self.means, ranked.donor)

    def like(self, ranked: Neighbours, means: Floats) -> Ties:
        distance = ranked.distance[run_starts(ranked.tie)]
        found = ranked.tie_query, ranked.tie_size, distance, means
        return Ties(*found, self.n_queries, self.depth)


@dataclass(frozen=True)
class Search:
    """For some queries that share k and alpha."""

    positions: Ints  # among all queries
    queries: Queries
    k: int
    alpha: float
    nonzero: bool  # among the donors that are positive in the target

    def among(self, method: JsdKnn, workers: Workers) -> Ties:
        (count, width), depth = self.queries.values.shape, self.queries.depth(self.k)
        which = np.flatnonzero(DonorCounts.of(method.donors).available(self.queries))
        queries, none = self.queries.take(which), np.zeros(0)
        found = [Ties(which[:0], none, none, np.zeros((0, width + 2)), count, depth)]

        def keep(positions: Ints, row: Ints, ranked: Neighbours) -> None:
            entries, entry = np.unique(ranked.donor, return_inverse=True)
            powers = simplex.to_power(method.index.values[entries], self.alpha)
            moments = gap_moments(method.index, queries.take(positions), row, ranked)
            means = np.hstack([ranked.tie_means(powers, entry), moments])
            # Equal queries were searched as one; each gets its own copy of the ties.
            copy, tie = matches(ranked.tie_query, row)
            ties = found[0].like(ranked, means).take(tie)
            found.append(replace(ties, query=which[positions[copy]]))

        if len(which):
            method.search(queries, depth, keep, workers, nonzero=self.nonzero)
        return Ties.concat(found)

    def estimate(self, ties: Ties) -> Estimate:
        (ranked, means), rows = ties.ranked(), np.arange(len(self.queries))
        ks = np.array([self.k])
        average = NeighbourMeans(self.queries, rows, ranked, ks, means[:, -2:])
        found = average.estimate(means[:, :-2], self.alpha)
        return replace(found, shares=found.shares[0], amount=found.amount[0])


class Batch:
    """Incomplete rows that search the partitions together."""

    def __init__(self, table: Table, fitted: Fitted, *, has_zero: bool) -> None:
        self._table = table
        self._fitted = fitted
        self._has_zero = has_zero
        self._pending = fitted.prepare(table)
        self.queries = self._pending.plan.queries

    @cached_property
    def searches(self) -> list[Search]:
        # Whether a query's nearest donors are all zero in its target shows only at the
        # end. Looking for further ones as well spares a second pass over the table.
        searches, queries = [], self.queries
        may_stick = queries.has_room & self._has_zero
        for batch, grid in self._fitted.tuned.batches(queries):
            point = int(grid.axes["k"][0]), grid.axes["alpha"][0]
            for nonzero, which in [(False, batch), (True, batch[may_stick[batch]])]:
                if len(which):
                    searches.append(Search(which, queries.take(which), *point, nonzero))
        return searches

    def among(self, donors: Table) -> list[Ties]:
        method, workers = JsdKnn(donors), self._fitted.settings.workers
        return [search.among(method, workers) for search in self.searches]

    def answers(self, found: list[Ties]) -> Answers:
        result = Estimate.blank(self.queries)
        for search, ties in zip(self.searches, found, strict=True):
            answer, wanted = search.estimate(ties), np.ones(len(search.queries), bool)
            if search.nonzero:
                wanted = result[search.positions].stuck(search.queries)
                answer.reached = np.any(answer.shares, axis=1)
            result.put(search.positions[wanted], answer[wanted])
        return Answers.of(self._table, self._fitted.finish(self._pending, result))


def merge(pieces: list[list[Ties]]) -> list[Ties]:
    joined = map(Ties.concat, zip(*pieces, strict=True))
    return [ties.like(*ties.ranked()) for ties in joined]
