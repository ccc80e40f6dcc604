"""Fill a very wide table from incomplete donors, in time linear in its parts.

`lending` searches once for each gap, over all parts. Here the parts are dealt into
*panels*, and a panel's gaps are filled from a subcomposition: its own parts, and the
table's largest, which all panels share and which decide most of any distance. The
values of all panels are then closed together.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from pdcomp.core.arrays import Bools, Ints, row_sums
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

# On simulated tables of 2,000 parts, 400 shared ones cost 1% more error than all parts
# did, in a quarter of the time; 200 cost 2%. A narrower table is not worth that loss.
SHARED, LEAST_PARTS = 400, 2000
OWN = 200  # more would slow each search, and fewer would add calls

M = TypeVar("M")


@dataclass(frozen=True)
class Panels(Generic[M]):
    shared: Ints
    parts: list[Ints]  # each panel's own, then the other shared ones
    n_own: list[int]
    methods: list[M]

    @classmethod
    def of(cls, donors: Table, method: Callable[[Table], M]) -> Panels[M] | None:
        """None if the table needs none, or if the shared parts miss some donor."""
        if donors.measured is None or donors.values.shape[1] <= LEAST_PARTS:
            return None
        order = np.argsort(-close(donors.values).mean(axis=0), kind="stable")
        shared, rest = order[:SHARED], order[SHARED:]
        if not row_sums(donors.values[:, shared]).all():
            return None
        count = -(-len(rest) // OWN)
        dealt = [rest[first::count] for first in range(count)]
        parts: list[Ints] = [np.append(shared, dealt[0])]
        parts += [np.append(own, shared) for own in dealt[1:]]
        methods = [
            method(
                Table(
                    donors.values[:, some],
                    donors.group,
                    donors.position,
                    measured=donors.measured[:, some],
                    n_groups=donors.n_groups,
                )
            )
            for some in parts
        ]
        return cls(shared, parts, [len(parts[0]), *map(len, dealt[1:])], methods)

    def serve(self, queries: Queries) -> Bools:
        """The queries with a shape in the shared parts, and no subtotal to compare."""
        shaped = np.sum(queries.values[:, self.shared] > 0, axis=1) > 1
        return shaped & ~queries.aggregate_parts.any(axis=(1, 2))

    def estimate(
        self,
        queries: Queries,
        estimate: Callable[[M, Queries], Estimate],
        points: int,
        workers: Workers,
    ) -> Estimate:
        result, gaps = Estimate.blank(queries, points), queries.target.sum(axis=1)
        values = np.zeros(result.shares.shape)

        def task(panel: int) -> tuple[Ints, Estimate] | None:
            asked = _narrowed(queries, self.parts[panel], self.n_own[panel])
            rows = np.flatnonzero(asked.target.any(axis=1))
            if not len(rows):
                return None
            found = estimate(self.methods[panel], asked.take(rows))
            cells = slice(None), rows[:, None], self.parts[panel][: self.n_own[panel]]
            result.shares[cells] = own = found.shares[..., : self.n_own[panel]]
            values[cells] = own * found.amount[..., None]
            if (links := found.links) is not None:  # a panel counts by its gaps
                query = rows[links.query]
                weight = links.weight * (asked.target.sum(axis=1) / gaps)[query]
                links = replace(links, query=query, weight=weight)
            return rows, replace(found, shares=np.zeros(0), links=links)

        answers = [*filter(None, workers.map(task, range(len(self.parts))))]
        for rows, found in answers:
            result.variance[:, rows] += found.variance
            result.reached[:, rows] |= found.reached
        result.amount = row_sums(values)
        scaled = result.amount[..., None] > 0  # with no scale, the shares will do
        result.shares = close(np.where(scaled, values, result.shares))
        if links := [found.links for _, found in answers if found.links is not None]:
            each = np.arange(len(queries))
            result.links = Links.join(links).pooled(each, np.ones(len(each)))
        return result


def _narrowed(queries: Queries, parts: Ints, n_own: int) -> Queries:
    rows = Table(queries.values[:, parts], queries.group, queries.position)
    target = queries.target[:, parts] & (np.arange(len(parts)) < n_own)
    narrow = replace(Queries.plain(rows, np.nan), target=target, wanted=target)
    return replace(narrow, remainder=queries.remainder, noise=queries.noise)
