"""The paper's method: the Fréchet mean of the nearest donors by divergence."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from pdcomp.core import simplex
from pdcomp.core.arrays import Floats, Ints, matches, row_dots, row_maxima, row_sums
from pdcomp.core.data.queries import SPREAD_K, Estimate, Links, Queries
from pdcomp.core.distances import MAX_JSD
from pdcomp.core.methods.base import Grid, NearestDonors
from pdcomp.core.methods.jsd.index import DonorIndex, Probes
from pdcomp.core.methods.jsd.refine import LAST
from pdcomp.core.methods.jsd.search import search
from pdcomp.core.methods.neighbours import Neighbours
from pdcomp.core.workers import Workers

LARGEST_LOG = 600  # exp overflows at 709, and its values are still to be added up


class JsdKnn(NearestDonors):
    """k-NN by Jensen-Shannon divergence, with a Fréchet mean. C closes a vector.

    1. Close the row's observed parts, x, and the same parts of each donor, y.
    2. Take the k donors with the least
       JSD(x, y) = sum_j x_j ln(2 x_j / (x_j + y_j)) + y_j ln(2 y_j / (x_j + y_j)).
    3. Average their whole rows: m = C((sum_i w_i C(y_i^alpha))^(1 / alpha)), with
       w_i = 1 / k but for ties. At alpha = 0 this is the closed geometric mean.
    4. The gaps divide the row's remainder as C(m_gaps).

    The paper has no unknown totals. There the gaps sum to
    sum(observed) sum(m_gaps) / sum(m_observed). That is the estimate's amount, and its
    variance is the delta method's, from the scatter of the neighbours' gap shares.

    Tsagris, M., Stewart, C. and Alenazi, A. A Jensen-Shannon divergence based k-NN
    algorithm for missing value imputation in compositional data.
    """

    parameters: ClassVar = {  # the paper's grid
        "alpha": tuple(step / 10 for step in range(-10, 11)),
        "k": tuple(range(2, 11)),
    }

    @classmethod
    def grid(cls, given: Mapping[str, tuple[float, ...]], *, has_zero: bool) -> Grid:
        if has_zero and "alpha" not in given:
            positive = tuple(alpha for alpha in cls.parameters["alpha"] if alpha > 0)
            given = {**given, "alpha": positive}
        return super().grid(given, has_zero=has_zero)

    @cached_property
    def index(self) -> DonorIndex:
        return DonorIndex(self.donors)

    def nearest(
        self,
        queries: Queries,
        grid: Grid,
        workers: Workers,
        record: bool,
        nonzero: bool,
    ) -> Estimate:
        result, ks = Estimate.blank(queries, grid.size), np.array(grid.axes["k"])
        links: list[Links] = []

        def consume(positions: Ints, row: Ints, neighbours: Neighbours) -> None:
            block, moments = queries.take(positions), None
            if block.noise.any():
                moments = gap_moments(self.index, block, row, neighbours)
            means = NeighbourMeans(block, row, neighbours, ks, moments)
            donors = self.index.values
            which = neighbours.donor if len(neighbours.donor) >= len(donors) else None
            if which is None:  # the neighbours are fewer to transform than the donors
                donors = donors.take(neighbours.donor, axis=0)
            for step, alpha in enumerate(grid.axes["alpha"]):
                powers = neighbours.tie_means(simplex.to_power(donors, alpha), which)
                points = slice(step * len(ks), (step + 1) * len(ks))
                result[points].put(positions, means.estimate(powers, alpha))
            if record:
                links.append(self._links(positions, block, row, neighbours, ks[0]))

        self.search(queries, queries.depth(ks[-1]), consume, workers, nonzero=nonzero)
        result.links = Links.join(links) if record else None
        return result

    def search(
        self,
        queries: Queries,
        k: int,
        consume: Callable[[Ints, Ints, Neighbours], None],
        workers: Workers,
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
                workers,
            )

        on_remainder = queries.compares_remainder
        if not on_remainder.any():
            run(np.arange(len(queries)), queries)
            return
        run(np.flatnonzero(~on_remainder), queries.take(~on_remainder))
        run(np.flatnonzero(on_remainder), queries.take(on_remainder).with_remainder())

    def _links(
        self, positions: Ints, block: Queries, row: Ints, neighbours: Neighbours, k: int
    ) -> Links:
        query, entry = matches(neighbours.query, row)
        weight = (neighbours.weights(k) / neighbours.count)[entry]
        query, entry, weight = query[weight > 0], entry[weight > 0], weight[weight > 0]
        pair, donor = self.index.donors_of(neighbours.donor[entry])
        divergence = neighbours.distance[entry[pair]] ** 2
        divergence[divergence > (MAX_JSD + LAST) / 2] = np.inf
        kept = donor != self.donors.find(block.position)[query[pair]]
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
        top = row_maxima(logs + self._outside)[..., None]
        void = top == -np.inf
        logs -= np.where(void, 0, top)
        mean = np.exp(np.minimum(logs, LARGEST_LOG, out=logs), out=logs)
        covered = row_dots(mean, self._covered)
        mean *= self._target
        mean[void[..., 0]] = 0
        target = row_sums(mean)
        mean /= target[..., None] + void
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            amount = np.where(void[..., 0], 0, self._known * target / covered)
        amount[~np.isfinite(amount)] = np.nan
        return Estimate(mean, amount, self._variance, np.zeros(len(self._known), bool))


def gap_moments(
    index: DonorIndex, block: Queries, row: Ints, neighbours: Neighbours
) -> Floats:
    """By tie, the mean and mean square of the share that the query does not know."""
    unknown = np.empty((neighbours.n_queries, block.target.shape[1]), dtype=bool)
    unknown[row] = ~block.covered
    gap = row_dots(index.values[neighbours.donor], unknown[neighbours.query])
    return neighbours.tie_means(np.column_stack([gap, gap**2]))
