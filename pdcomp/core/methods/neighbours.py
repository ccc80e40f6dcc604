"""Ranked neighbours, with ties sharing their weight.

In a mean of k, each of t donors that tie, behind b nearer ones, has the weight
clip((k - b) / t, 0, 1) / k. That is its mean weight over all ways to break the tie, so
the order of the rows has no say. With fewer than k donors, k is their number.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pdcomp.core.arrays import Floats, Ints, run_starts

# Donors tie when their distances, on a scale linear in the parts, are this close: a
# thousand times their rounding error, and far below the digits of any measurement.
TIE = 1e-12


@dataclass(frozen=True)
class Neighbours:
    """The nearest donors of some queries, sorted by query and then by distance.

    An entry stands for ``count`` identical donors. Entries at one distance from a
    query form a *tie*; most ties have one member.
    """

    n_queries: int
    query: Ints
    donor: Ints
    count: Floats
    distance: Floats
    tie: Ints  # of each entry
    tie_query: Ints
    tie_size: Floats  # donors in the tie
    tie_before: Floats  # donors nearer than the tie

    @classmethod
    def rank(
        cls,
        n_queries: int,
        query: Ints,
        donor: Ints,
        count: Floats,
        distance: Floats,
        k: int,
    ) -> Neighbours:
        """Keep each query's k nearest candidates, and all that tie with the last."""
        order = _by_query_and_distance(query, distance)
        query, count, distance = query[order], count[order], distance[order]
        opens_query = run_starts(query)
        opens_tie = opens_query.copy()
        opens_tie[1:] |= distance[1:] - distance[:-1] > TIE
        if not opens_tie.all():
            # A chain of small steps must not carry a tie far from where it began.
            began = np.flatnonzero(opens_tie)[opens_tie.cumsum() - 1]
            opens_tie |= run_starts(((distance - distance[began]) / TIE).astype(int))
        before = count.cumsum() - count
        in_earlier_queries = np.maximum.accumulate(before * opens_query)
        before = np.maximum.accumulate(before * opens_tie) - in_earlier_queries
        kept = np.flatnonzero(before < k)
        query, count, opens_tie = query[kept], count[kept], opens_tie[kept]
        tie = opens_tie.cumsum() - 1
        return cls(
            n_queries,
            query,
            donor[order[kept]],
            count,
            distance[kept],
            tie,
            query[opens_tie],
            np.bincount(tie, count).astype(float, copy=False),
            before[kept][opens_tie],
        )

    def used(self, k: int | Ints) -> Floats:
        """How many donors each query averages over: k, or as many as there are."""
        found = np.bincount(self.tie_query, self.tie_size, self.n_queries)
        return np.minimum(k, found)

    def weights(self, k: int) -> Floats:
        """The weight of each entry in its query's mean of k."""
        share = np.clip((k - self.tie_before) / self.tie_size, 0, 1)
        return self.count * (share / self.used(k)[self.tie_query])[self.tie]

    def tie_means(self, features: Floats, row: Ints | None = None) -> Floats:
        """Average over each tie. An entry has its ``row`` of features, or its own."""
        if len(self.tie_size) == len(self.tie):
            return features if row is None else features.take(row, axis=0)
        row = np.arange(len(self.tie)) if row is None else row
        share = self.count / self.tie_size[self.tie]
        return (
            _matrix(share, self.tie, row, len(self.tie_size), len(features)) @ features
        )

    def averager(self, ks: Ints) -> Callable[[Floats], Floats]:
        """A map from means by tie to means by (k, query), for increasing ``ks``."""
        if len(self.tie_size) == self.n_queries * ks[0] and self._is_plain(ks):
            shape = (1, self.n_queries, ks[0], -1)
            return lambda by_tie: np.einsum("aqkj->aqj", by_tie.reshape(shape)) / ks[0]
        taken = np.minimum(np.maximum(ks[:, None] - self.tie_before, 0), self.tie_size)
        taken[1:] -= taken[:-1].copy()
        step, tie = np.nonzero(taken)
        steps = _matrix(
            taken[step, tie],
            step * self.n_queries + self.tie_query[tie],
            tie,
            len(ks) * self.n_queries,
            len(self.tie_size),
        )
        scale = 1 / np.maximum(1, self.used(ks[:, None]))[..., None]

        def average(by_tie: Floats) -> Floats:
            sums = (steps @ by_tie).reshape(len(ks), self.n_queries, by_tie.shape[1])
            for later in range(1, len(ks)):
                sums[later] += sums[later - 1]
            sums *= scale
            return sums

        return average

    def _is_plain(self, ks: Ints) -> bool:
        """Whether there is one k and no donors tie, so that a plain mean will do."""
        return (
            len(ks) == 1 and self.tie_before.max() < ks[0] and self.tie_size.max() == 1
        )


def _by_query_and_distance(query: Ints, distance: Floats) -> Ints:
    """As ``lexsort``, which is several times slower but needed for equal distances."""
    order = distance.argsort()
    if run_starts(distance[order]).all():
        small = query[order].astype(np.min_scalar_type(query.max(initial=0)))
        return order[small.argsort(kind="stable")]
    return np.lexsort((distance, query))


def _matrix(
    values: Floats, sorted_rows: Ints, columns: Ints, height: int, width: int
) -> csr_array:
    starts = np.searchsorted(sorted_rows, np.arange(height + 1))
    return csr_array((values, columns, starts), shape=(height, width))
