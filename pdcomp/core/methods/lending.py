"""Incomplete donors lend only the cells that they measured.

A query whose gaps are mostly measured together takes donors that measured them all.
Any other is asked once for each gap, so that no donor goes to waste.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Floats, Ints, row_dots, row_sums, run_starts
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.table import WHOLE_TABLE
from pdcomp.core.simplex import close

TOGETHER = 0.8  # complete donors, as a share of those that measured a part


def split(queries: Queries, counts: DonorCounts) -> tuple[Queries, Ints]:
    """The queries to ask, and which of the given ones each stands for."""
    if counts.by_part is None:
        return queries, np.arange(len(queries))
    lenders = counts.by_part[queries.group] * queries.target
    complete = counts.complete[queries.group]
    whole = complete >= np.maximum(TOGETHER * lenders.max(axis=1), 2)
    first = np.cumsum(queries.target, axis=1) == 1
    query, part = np.nonzero(queries.target & (first | ~whole[:, None]))
    asked = queries.take(query)
    alone = np.arange(lenders.shape[1]) == part[:, None]
    group = np.where(lenders[query, part] > 0, asked.group, WHOLE_TABLE)
    wanted = np.where(whole[query, None], asked.target, alone)
    return replace(asked, wanted=wanted, group=group), query


def from_lenders(
    queries: Queries, counts: DonorCounts, estimate: Callable[[Queries], Estimate]
) -> Estimate:
    """Estimate each wanted part, and put a query's parts together again."""
    asked, query = split(queries, counts)
    found = estimate(asked)
    if len(asked) == len(queries):
        return found
    starts = np.flatnonzero(run_starts(query))

    def summed(array: np.ndarray, axis: int = -1) -> Floats:
        return np.add.reduceat(array, starts, axis=axis)

    own = found.shares * asked.wanted
    values = summed(own * found.amount[..., None], -2)
    amount = row_sums(values)
    # With no scale, shares will do; and with nothing of its own, a part takes others'.
    shares = np.where(amount[..., None] > 0, values, summed(own, -2))
    shares = np.where(row_sums(shares)[..., None] > 0, shares, summed(found.shares, -2))
    variance = summed(found.variance * row_dots(found.shares, asked.wanted))
    links = found.links and found.links.pooled(query, 1 / np.bincount(query)[query])
    return Estimate(close(shares), amount, variance, summed(found.reached) > 0, links)
