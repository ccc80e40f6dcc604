"""The k-NN imputers of Hron, Templ and Filzmoser (2010).

Take the k donors nearest to the row x in its observed parts O. Each donor y is scaled
by sum(x_O) / sum(y_O), and a gap gets the median or the mean of its scaled values.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from pdcomp.core.arrays import (
    Bools,
    Floats,
    Ints,
    places_by_label,
    row_dots,
    row_sums,
    slices,
)
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.methods.base import Grid, NearestDonors
from pdcomp.core.methods.neighbours import Neighbours
from pdcomp.core.simplex import close, log
from pdcomp.core.workers import Workers

BLOCK_CELLS = 2**21  # of a block's temporaries: 16 MB
# The distance of a donor that is zero in all that the query knows. Only Euclid's meets
# such donors, and between closed rows it is at most the root of 2.
FAR = 1e3
ROUGH = 1e-8  # above the rounding error of `squared_distances`; it only adds candidates


class HronKnn(NearestDonors):
    """Neighbours are scaled to the row's size in the known parts, then summarised."""

    parameters: ClassVar = {"k": tuple(range(2, 11))}  # as for "jsd"

    @abstractmethod
    def squared_distances(self, block: Queries, donors: Floats) -> Floats:
        """(query, donor), by matrix products, with a small absolute error."""

    @abstractmethod
    def distances(self, known: Floats, seen: Floats, compared: Bools) -> Floats:
        """The exact distance of each pair of closed rows, on the compared columns."""

    @abstractmethod
    def centre(self, values: Floats, query: Ints, weight: Floats, size: int) -> Floats:
        """Each query's weighted centre of its neighbours' values, by part."""

    def compares_remainder(self, queries: Queries) -> Bools:
        return queries.compares_remainder

    def nearest(
        self,
        queries: Queries,
        grid: Grid,
        workers: Workers,
        record: bool,
        nonzero: bool,
    ) -> Estimate:
        result, ks = Estimate.blank(queries, grid.size), np.array(grid.axes["k"])
        closed = close(self.donors.values)

        def task(job: tuple[Ints, Ints, bool]) -> Links | None:
            positions, members, on_remainder = job
            block = queries.take(positions)
            compared = block.with_remainder() if on_remainder else block
            depth = block.depth(ks[-1])
            found = self._nearest(compared, closed[members], members, depth, nonzero)
            donors = closed[found.donor]
            for point, k in enumerate(ks):
                result[point].put(positions, self._summary(block, donors, found, k))
            if not record:
                return None
            weight = found.weights(ks[-1])
            distance = np.where(found.distance < FAR, found.distance, np.inf)
            links = Links(positions[found.query], found.donor, distance, weight)
            return links.take(weight > 0)

        jobs = []
        kinds = 2 * queries.group + self.compares_remainder(queries)
        for which in places_by_label(kinds):
            members = self.donors.members(queries.group[which[0]])
            size = BLOCK_CELLS // (len(members) * max(2, closed.shape[1] // 8))
            on_remainder = bool(kinds[which[0]] % 2)
            for run in slices(len(which), size):
                jobs.append((which[run], members, on_remainder))
        links = workers.map(task, jobs)
        result.links = Links.join(links) if record else None
        return result

    def _nearest(
        self, block: Queries, donors: Floats, members: Ints, k: int, nonzero: bool
    ) -> Neighbours:
        rough = self.squared_distances(block, donors)
        if nonzero:
            rough[block.target @ donors.T == 0] = np.inf
        if self.donors.measured is not None:
            rough[block.wanted @ (1.0 - self.donors.measured[members].T) > 0] = np.inf
        own = self.donors.find(block.position)
        if (own >= 0).any():
            rough[own[:, None] == members] = np.inf
        last = min(k, len(donors)) - 1
        kth = np.partition(rough, last, axis=1)[:, last, None]
        query, donor = np.nonzero(rough <= np.minimum(kth + ROUGH, 2 * FAR**2))
        compared, whole = block.compared[query], donors[donor]
        aggregates = row_dots(block.aggregate_parts[query], whole[:, None])
        seen = np.hstack([whole, aggregates]) * compared
        distance = self.distances(close(block.known)[query], close(seen), compared)
        distance[row_sums(seen) == 0] = FAR
        once = np.ones(len(query))
        return Neighbours.rank(len(block), query, members[donor], once, distance, k)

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
        centre = self.centre(scaled, query, weight, size)
        amount = row_sums(centre) * known
        amount[np.bincount(query, weight * sized, size) == 0] = np.nan
        weight, amounts = neighbours.weights(block.depth(1)), row_sums(scaled)
        mean = np.bincount(query, weight * amounts, size)
        spread = np.bincount(query, weight * (amounts - mean[query]) ** 2, size)
        return Estimate(close(centre), amount, spread * known**2, np.zeros(size, bool))


class AitchisonKnn(HronKnn):
    """The distance is |clr(x_O) - clr(y_O)|, and a gap gets the median."""

    needs_logs = True

    def squared_distances(self, block: Queries, donors: Floats) -> Floats:
        compared = block.compared & (block.known > 0)
        own = _centred_logs(block.known, compared)
        width = donors.shape[1]
        logs, mask = np.log(donors).T, compared[:, :width] * 1.0
        sums = mask @ logs
        result = np.hstack([mask, -2 * own[:, :width]]) @ np.vstack([logs**2, logs])
        for aggregate in range(block.aggregate_parts.shape[1]):
            rows = compared[:, width + aggregate]
            summed = np.log(block.aggregate_parts[rows, aggregate] @ donors.T)
            sums[rows] += summed
            result[rows] += summed * (summed - 2 * own[rows, width + aggregate, None])
        result -= sums**2 / np.maximum(1, compared.sum(axis=1, keepdims=True))
        return result + row_dots(own, own)[:, None]

    def distances(self, known: Floats, seen: Floats, compared: Bools) -> Floats:
        compared = compared & (known > 0)
        gap = _centred_logs(known, compared) - _centred_logs(seen, compared)
        return np.sqrt(row_dots(gap, gap))

    def centre(self, values: Floats, query: Ints, weight: Floats, size: int) -> Floats:
        used = weight > 0
        values, query, weight = values[used], query[used], weight[used]
        starts, medians = np.searchsorted(query, np.arange(size)), []
        order = np.lexsort((values.T, np.broadcast_to(query, values.T.shape)))
        reached = np.cumsum(weight[order], axis=1) - query  # a query's weights sum to 1
        for half in (0.5 - 1e-9, 0.5 + 1e-9):  # the two middle values, or one twice
            middle = starts + np.add.reduceat(reached < half, starts, 1, dtype=int)
            entry = np.take_along_axis(order, middle, axis=1)
            medians.append(np.take_along_axis(values, entry.T, axis=0))
        return (medians[0] + medians[1]) / 2


class EuclideanKnn(HronKnn):
    """The distance is |C(x_O) - C(y_O)|, where C closes, and a gap gets the mean."""

    def compares_remainder(self, queries: Queries) -> Bools:
        """With a total, the distance is between shares of it, as the rows give them."""
        return (queries.remainder > 0) & ~queries.splits_aggregate

    def squared_distances(self, block: Queries, donors: Floats) -> Floats:
        own = close(block.known)
        width = donors.shape[1]
        sums = block.covered @ donors.T
        squares = block.observed @ (donors**2).T
        products = own[:, :width] @ donors.T
        for aggregate in range(block.aggregate_parts.shape[1]):
            summed = block.aggregate_parts[:, aggregate] @ donors.T
            squares += summed**2
            products += summed * own[:, width + aggregate, None]
        void = sums == 0
        sums += void
        result = (squares / sums - 2 * products) / sums + row_dots(own, own)[:, None]
        result[void] = FAR**2
        return result

    def distances(self, known: Floats, seen: Floats, compared: Bools) -> Floats:
        gap = (known - seen) * compared
        return np.sqrt(row_dots(gap, gap))

    def centre(self, values: Floats, query: Ints, weight: Floats, size: int) -> Floats:
        entries = query, np.arange(len(query))
        return csr_array((weight, entries), (size, len(query))) @ values


def _centred_logs(values: Floats, compared: Bools) -> Floats:
    logs = np.where(compared, log(values), 0)
    mean = row_sums(logs) / np.maximum(1, compared.sum(axis=1))
    return (logs - mean[:, None]) * compared
