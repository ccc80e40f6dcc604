"""The k-NN imputers of Hron, Templ and Filzmoser (2010)."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_dots, row_sums, slices
from pdcomp.core.methods.base import Judge, Method
from pdcomp.core.queries import NO_DONOR, Estimate, Links, Queries
from pdcomp.core.search.neighbours import Neighbours
from pdcomp.core.simplex import close, log

BLOCK_CELLS = 2**21
FAR = 1e3  # the distance of a donor that is zero in all that the query knows


class HronKnn(Method):
    """Neighbours are scaled to the row's size in the known parts, then summarised."""

    default_k = tuple(range(2, 11))

    @abstractmethod
    def squared_distances(self, block: Queries, donors: Floats) -> Floats:
        """(query, donor), by matrix products, with a small absolute error."""

    @abstractmethod
    def distances(self, known: Floats, seen: Floats, compared: Bools) -> Floats:
        """The exact distance of each pair of closed rows, on the compared columns."""

    @abstractmethod
    def summarise(
        self, values: Floats, query: Ints, weight: Floats, size: int
    ) -> Floats:
        """Each query's weighted centre of its neighbours' values, by part."""

    def compares_remainder(self, queries: Queries) -> Bools:
        return queries.compares_remainder

    def estimate(
        self, queries: Queries, k: int, alpha: float, *, record: bool = False
    ) -> Estimate:
        del alpha
        (estimate,) = self._estimates(queries, np.array([k]), record=record)
        return estimate

    def score(self, queries: Queries, ks: Ints, alphas: Floats, judge: Judge) -> Floats:
        everyone = np.arange(len(queries))
        errors = [judge(everyone, found) for found in self._estimates(queries, ks)]
        return np.array([errors] * len(alphas))

    def _estimates(
        self, queries: Queries, ks: Ints, *, record: bool = False
    ) -> list[Estimate]:
        results = self._search(queries, ks, record=record, nonzero=False)
        again = np.flatnonzero(results[0].stuck(queries))
        if len(again):
            further = self._search(queries.take(again), ks, record=record, nonzero=True)
            for result, other in zip(results, further, strict=True):
                stuck = np.flatnonzero(result.stuck(queries)[again])
                # Only a single k is ever recorded, and then all of these are stuck.
                result.reach(again[stuck], other if record else other.take(stuck))
        return results

    def _search(
        self, queries: Queries, ks: Ints, *, record: bool, nonzero: bool
    ) -> list[Estimate]:
        results = [Estimate.blank(queries) for _ in ks]
        if not len(queries):
            return results
        closed = close(self.donors.values)

        def task(job: tuple[Ints, Ints, bool]) -> Links | None:
            positions, members, on_remainder = job
            block = queries.take(positions)
            compared = block.with_remainder() if on_remainder else block
            neighbours = self._nearest(
                compared, closed[members], members, block.depth(ks[-1]), nonzero
            )
            donors = closed[neighbours.donor]
            for k, result in zip(ks, results, strict=True):
                result.put(positions, self._summary(block, donors, neighbours, k))
            if not record:
                return None
            weight = neighbours.weights(ks[-1])
            distance = np.where(neighbours.distance < FAR, neighbours.distance, np.inf)
            links = Links(
                positions[neighbours.query], neighbours.donor, distance, weight
            )
            return links.take(weight > 0)

        jobs = []
        kinds = 2 * queries.group + self.compares_remainder(queries)
        order = np.argsort(kinds, kind="stable")
        for which in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
            members = self.donors.members(queries.group[which[0]])
            size = BLOCK_CELLS // (len(members) * max(2, closed.shape[1] // 8))
            on_remainder = bool(kinds[which[0]] % 2)
            jobs += [
                (which[run], members, on_remainder) for run in slices(len(which), size)
            ]
        # The products are large, so BLAS has the cores.
        links = self.workers.serial().map(task, jobs)
        if record:
            results[0].links = Links.join(
                [found for found in links if found is not None]
            )
        return results

    def _nearest(
        self, block: Queries, donors: Floats, members: Ints, k: int, nonzero: bool
    ) -> Neighbours:
        rough = self.squared_distances(block, donors)
        if nonzero:
            rough[block.target @ donors.T == 0] = np.inf
        if (block.own != NO_DONOR).any():
            rough[block.own[:, None] == members] = np.inf
        last = min(k, len(donors)) - 1
        kth = np.partition(rough, last, axis=1)[:, last, None]
        query, donor = np.nonzero(rough <= np.minimum(kth + 1e-8, 2 * FAR**2))
        compared = np.hstack([block.observed, block.lumps.any(axis=2)])[query]
        whole = donors[donor]
        seen = (
            np.hstack([whole, row_dots(block.lumps[query], whole[:, None])]) * compared
        )
        distance = self.distances(close(block.known)[query], close(seen), compared)
        distance[row_sums(seen) == 0] = FAR
        return Neighbours.rank(
            len(block), query, members[donor], np.ones(len(query)), distance, k
        )

    def _summary(
        self, block: Queries, donors: Floats, neighbours: Neighbours, k: int
    ) -> Estimate:
        query, size = neighbours.query, len(block)
        covered = row_dots(donors, block.covered[query])
        known = row_sums(block.known)
        targets = donors * block.target[query]
        # Without a size to match, a neighbour still shows how the target divides.
        sized = (covered > 0) & (known[query] > 0)
        scaled = targets / np.where(sized, covered, 1)[:, None]
        weight = neighbours.weights(k)
        centre = self.summarise(scaled, query, weight, size)
        mass = row_sums(centre) * known
        mass[np.bincount(query, weight * sized, size) == 0] = np.nan
        weight, masses = neighbours.weights(block.depth(1)), row_sums(scaled)
        mean = np.bincount(query, weight * masses, size)
        spread = np.bincount(query, weight * (masses - mean[query]) ** 2, size)
        return Estimate(close(centre), mass, spread * known**2, np.zeros(size, bool))


class AitchisonKnn(HronKnn):
    """Aitchison distance, and the median of each part."""

    needs_logs = True

    def squared_distances(self, block: Queries, donors: Floats) -> Floats:
        compared = np.hstack([block.observed, block.lumps.any(axis=2)]) & (
            block.known > 0
        )
        own = _centred_logs(block.known, compared)
        width = donors.shape[1]
        logs, mask = np.log(donors).T, compared[:, :width] * 1.0
        sums = mask @ logs
        result = np.hstack([mask, -2 * own[:, :width]]) @ np.vstack([logs**2, logs])
        for lump in range(block.lumps.shape[1]):
            rows = compared[:, width + lump]
            lumped = np.log(block.lumps[rows, lump] @ donors.T)
            sums[rows] += lumped
            result[rows] += lumped * (lumped - 2 * own[rows, width + lump, None])
        result -= sums**2 / np.maximum(1, compared.sum(axis=1, keepdims=True))
        return result + row_dots(own, own)[:, None]

    def distances(self, known: Floats, seen: Floats, compared: Bools) -> Floats:
        compared = compared & (known > 0)
        gap = _centred_logs(known, compared) - _centred_logs(seen, compared)
        return np.sqrt(row_dots(gap, gap))

    def summarise(
        self, values: Floats, query: Ints, weight: Floats, size: int
    ) -> Floats:
        used = weight > 0
        values, query, weight = values[used], query[used], weight[used]
        halves = np.arange(size) + 0.5  # each query's weights sum to 1
        medians = np.empty((size, values.shape[1]))
        for part, column in enumerate(values.T):
            order = np.lexsort((column, query))
            reached = np.cumsum(weight[order])
            middle = np.searchsorted(reached, [halves - 1e-9, halves + 1e-9])
            medians[:, part] = column[order[middle]].mean(axis=0)
        return medians


class EuclideanKnn(HronKnn):
    """Euclidean distance, and the mean of each part."""

    def compares_remainder(self, queries: Queries) -> Bools:
        """With a total, the distance is between shares of it, as the rows give them."""
        return (queries.mass > 0) & ~queries.is_lump

    def squared_distances(self, block: Queries, donors: Floats) -> Floats:
        own = close(block.known)
        width = donors.shape[1]
        sums = block.covered @ donors.T
        squares = block.observed @ (donors**2).T
        products = own[:, :width] @ donors.T
        for lump in range(block.lumps.shape[1]):
            lumped = block.lumps[:, lump] @ donors.T
            squares += lumped**2
            products += lumped * own[:, width + lump, None]
        void = sums == 0
        sums += void
        result = (squares / sums - 2 * products) / sums + row_dots(own, own)[:, None]
        result[void] = FAR**2
        return result

    def distances(self, known: Floats, seen: Floats, compared: Bools) -> Floats:
        gap = (known - seen) * compared
        return np.sqrt(row_dots(gap, gap))

    def summarise(
        self, values: Floats, query: Ints, weight: Floats, size: int
    ) -> Floats:
        return np.column_stack(
            [np.bincount(query, weight * column, size) for column in values.T]
        )


def _centred_logs(values: Floats, compared: Bools) -> Floats:
    logs = np.where(compared, log(values), 0)
    mean = row_sums(logs) / np.maximum(1, compared.sum(axis=1))
    return (logs - mean[:, None]) * compared
