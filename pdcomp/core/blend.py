"""One method with its parameters, or a weighted blend of several."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.constraints.meeting import place
from pdcomp.core.context.expectation import Expectation
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.base import Method
from pdcomp.core.models.scales import Scale
from pdcomp.core.simplex import close
from pdcomp.core.validation.tuning import Tuned
from pdcomp.core.workers import Workers

# Each kind of row has its own weights.
KINDS = PARTS_ONLY, WITH_CONTEXT, CONTEXT_ONLY = range(3)


@dataclass(frozen=True)
class Member:
    name: str
    method: Method
    tuned: Tuned


@dataclass(frozen=True)
class Blend:
    members: tuple[Member, ...]
    weights: Floats = field(default_factory=lambda: np.ones((len(KINDS), 1)))
    context: Expectation | None = None

    @property
    def donors(self) -> Table:
        return self.members[0].method.donors

    def with_donors(self, donors: Table, workers: Workers) -> Blend:
        """The same parameters, with other donors or with some of the same."""
        context = self.context
        if context is not None and len(donors):
            context = context.refitted(donors)
            donors = context.of(donors, workers) if donors.expected is None else donors
        members = [
            replace(member, method=member.method.with_donors(donors))
            for member in self.members
        ]
        return Blend(tuple(members), self.weights, context)

    def informs(self, queries: Queries) -> Bools:
        """Which queries have context that shows in the donors' parts."""
        if self.context is None or not self.context.model.tells:
            return np.zeros(len(queries), dtype=bool)
        return self.context.informs(queries)

    def kinds(self, queries: Queries) -> Ints:
        if self.context is None:
            return np.full(len(queries), PARTS_ONLY)
        kind = np.where(np.any(queries.covered, axis=1), WITH_CONTEXT, CONTEXT_ONLY)
        kind[~self.context.informs(queries)] = PARTS_ONLY
        return kind

    def informed(self, queries: Queries, workers: Workers) -> Queries:
        """The queries with what their context expects."""
        if self.context is None:
            return queries
        return self.context.of(queries, workers, queries.target)

    def estimate(
        self, queries: Queries, workers: Workers, *, record: bool = False
    ) -> Estimate:
        if len(self.members) == 1 or not len(queries):
            only = self.members[0]
            return only.tuned.estimate(only.method, queries, workers, record=record)
        weights, links = self.weights[self.kinds(queries)].T, []
        if weights[[member.method.uses_context for member in self.members]].any():
            queries = self.informed(queries, workers)
        fills = np.zeros((len(weights), *queries.values.shape))
        reached, void = np.zeros((2, len(queries)), dtype=bool)
        for member, weight, fill in zip(self.members, weights, fills, strict=True):
            if len(which := np.flatnonzero(weight)):
                some = queries.take(which)
                found = member.tuned.estimate(
                    member.method, some, workers, record=record
                )
                fill[which] = place(some, found)
                reached[which] |= found.reached
                void[which] |= row_sums(found.shares) == 0
                if found.links is not None:
                    links.append(found.links.pooled(which, weight[which]))
        result = mix(queries, fills, weights, self.donors.scale)
        result.shares[void & queries.has_room], result.reached = 0, reached
        if record:
            pooled = Links.join(links)
            sums = np.bincount(pooled.query, pooled.weight, len(queries))
            share = 1 / np.where(sums, sums, 1)
            result.links = pooled.pooled(np.arange(len(queries)), share)
        return result


def mix(queries: Queries, fills: Floats, weights: Floats, scale: Scale) -> Estimate:
    """The weighted mean, on each part's scale, of the members that have a fill.

    ``fills`` are (member, query, part), and ``weights`` (member, query).
    """
    weights = np.where(np.isnan(row_sums(fills)), 0, weights)
    sums = weights.sum(axis=0)
    weights /= np.where(sums, sums, np.nan)
    scaled = np.einsum("mq,mqj->qj", weights, scale.forward(np.nan_to_num(fills)))
    # A logarithm turns a 0 into a speck, which must not pass for a fill.
    values = scale.back(scaled) * queries.target * np.any(fills != 0, axis=0)
    # The members have weighed a noisy total already, which a variance of 0 says.
    none = np.zeros(len(queries))
    return Estimate(np.nan_to_num(close(values)), row_sums(values), none, none > 0)
