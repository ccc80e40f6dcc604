"""The paper's method: the Fréchet mean of the nearest donors by divergence."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pdcomp.core import simplex
from pdcomp.core.arrays import Floats, Ints, matches, row_dots, row_sums
from pdcomp.core.distances import MAX_JSD
from pdcomp.core.methods.base import Judge, Method
from pdcomp.core.queries import SPREAD_K, Donors, Estimate, Links, Queries
from pdcomp.core.search.index import DonorIndex, Probes
from pdcomp.core.search.neighbours import Neighbours
from pdcomp.core.search.plan import search
from pdcomp.core.workers import Workers


class JsdKnn(Method):
    default_k = tuple(range(2, 11))
    takes_alpha = True

    def __init__(self, donors: Donors, workers: Workers, seed: int) -> None:
        super().__init__(donors, workers, seed)
        self.index = DonorIndex(donors)

    def estimate(
        self, queries: Queries, k: int, alpha: float, *, record: bool = False
    ) -> Estimate:
        result = self._estimate(queries, k, alpha, record=record, nonzero=False)
        stuck = np.flatnonzero(result.stuck(queries))
        if len(stuck):
            further = self._estimate(
                queries.take(stuck), k, alpha, record=record, nonzero=True
            )
            result.reach(stuck, further)
        return result

    def score(self, queries: Queries, ks: Ints, alphas: Floats, judge: Judge) -> Floats:
        errors = np.empty((len(alphas), len(ks), len(queries)))
        stuck = np.zeros((len(ks), len(queries)), dtype=bool)

        def first(positions: Ints, row: Ints, neighbours: Neighbours) -> None:
            block = queries.take(positions)
            grid = self._grid(block, row, neighbours, ks, alphas)
            for scores, estimate in zip(errors, grid, strict=True):
                scores[:, positions] = judge(positions, estimate)
            stuck[:, positions] = estimate.stuck(block)

        def further(positions: Ints, row: Ints, neighbours: Neighbours) -> None:
            positions = again[positions]
            grid = self._grid(queries.take(positions), row, neighbours, ks, alphas)
            for scores, estimate in zip(errors, grid, strict=True):
                scores[:, positions] = np.where(
                    stuck[:, positions],
                    judge(positions, estimate),
                    scores[:, positions],
                )

        self.search(queries, queries.depth(ks[-1]), first)
        again = np.flatnonzero(stuck[0])
        self.search(queries.take(again), queries.depth(ks[-1]), further, nonzero=True)
        return errors

    def search(
        self,
        queries: Queries,
        k: int,
        consume: Callable[[Ints, Ints, Neighbours], None],
        *,
        nonzero: bool = False,
    ) -> None:
        """Find neighbours; with ``nonzero``, among donors positive in the target."""

        def run(which: Ints, compared: Queries) -> None:
            search(
                self.index,
                Probes.of(compared, self.index, nonzero=nonzero),
                k,
                lambda positions, *found: consume(which[positions], *found),
                self.workers,
            )

        on_remainder = queries.compares_remainder
        if not on_remainder.any():
            run(np.arange(len(queries)), queries)
            return
        run(np.flatnonzero(~on_remainder), queries.take(~on_remainder))
        run(np.flatnonzero(on_remainder), queries.take(on_remainder).with_remainder())

    def _estimate(
        self, queries: Queries, k: int, alpha: float, *, record: bool, nonzero: bool
    ) -> Estimate:
        result = Estimate.blank(queries)
        links: list[Links] = []

        def consume(positions: Ints, row: Ints, neighbours: Neighbours) -> None:
            block = queries.take(positions)
            (found,) = self._grid(block, row, neighbours, np.array([k]), [alpha])
            result.shares[positions] = found.shares[0]
            result.mass[positions] = found.mass[0]
            result.variance[positions] = found.variance
            if record:
                links.append(self._links(positions, block.own, row, neighbours, k))

        self.search(queries, queries.depth(k), consume, nonzero=nonzero)
        result.links = Links.join(links) if record else None
        return result

    def _grid(
        self,
        block: Queries,
        row: Ints,
        neighbours: Neighbours,
        ks: Ints,
        alphas: Floats | list[float],
    ) -> Iterator[Estimate]:
        """For each alpha, the estimates by (k, query), from one set of neighbours."""
        moments = None
        if block.noise.any():
            moments = gap_moments(self.index, block, row, neighbours)
        means = NeighbourMeans(block, row, neighbours, ks, moments)
        donors, which = self.index.values, neighbours.donor
        if len(which) < len(donors):
            donors, which = donors.take(which, axis=0), np.arange(len(which))
        for alpha in alphas:
            powers = simplex.to_power(donors, alpha)
            yield means.estimate(neighbours.tie_means(powers, which), alpha)

    def _links(
        self, positions: Ints, own: Ints, row: Ints, neighbours: Neighbours, k: int
    ) -> Links:
        query, entry = matches(neighbours.query, row)
        weight = (neighbours.weights(k) / neighbours.count)[entry]
        query, entry, weight = query[weight > 0], entry[weight > 0], weight[weight > 0]
        pair, donor = self.index.donors_of(neighbours.donor[entry])
        divergence = neighbours.distance[entry[pair]] ** 2
        divergence[divergence > 1.1 * MAX_JSD] = np.inf
        kept = donor != own[query[pair]]
        links = Links(positions[query[pair]], donor, divergence, weight[pair])
        return links.take(kept)


class NeighbourMeans:
    """Turns means by tie into estimates by (k, query)."""

    def __init__(
        self,
        block: Queries,
        row: Ints,
        neighbours: Neighbours,
        ks: Ints,
        moments: Floats | None,
    ) -> None:
        self._average = neighbours.averager(ks)
        self._row = row if len(row) > neighbours.n_queries else slice(None)
        found = neighbours.used(1)[row] > 0
        self._outside = np.where(block.target & found[:, None], 0, -np.inf)
        self._target = block.target * 1.0
        self._covered = block.covered * 1.0
        self._known = row_sums(block.known)
        self._variance = np.zeros(len(block))
        if moments is not None:
            average = neighbours.averager(np.array([SPREAD_K]))
            mean, square = average(moments)[0, row].T
            slope = self._known / np.maximum(1 - mean, 1e-12) ** 2
            self._variance = slope**2 * np.maximum(0, square - mean**2)

    def estimate(self, powers_by_tie: Floats, alpha: float) -> Estimate:
        logs = simplex.from_power(self._average(powers_by_tie)[:, self._row], alpha)
        # Scaled by the target's largest part, which a small alpha could underflow.
        top = (logs + self._outside).max(axis=-1, keepdims=True)
        void = top == -np.inf
        logs -= np.where(void, 0, top)
        mean = np.exp(np.minimum(logs, 600, out=logs), out=logs)
        covered = row_dots(mean, self._covered)
        mean *= self._target
        mean[void[..., 0]] = 0
        target = row_sums(mean)
        mean /= target[..., None] + void
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            mass = np.where(void[..., 0], 0, self._known * target / covered)
        mass[~np.isfinite(mass)] = np.nan
        return Estimate(mean, mass, self._variance, np.zeros(len(self._known), bool))


def gap_moments(
    index: DonorIndex, block: Queries, row: Ints, neighbours: Neighbours
) -> Floats:
    """By tie, the mean and mean square of the share that the query does not know."""
    unknown = np.empty((neighbours.n_queries, block.target.shape[1]), dtype=bool)
    unknown[row] = ~block.covered
    gap = row_dots(index.values[neighbours.donor], unknown[neighbours.query])
    return neighbours.tie_means(np.column_stack([gap, gap**2]), np.arange(len(gap)))
