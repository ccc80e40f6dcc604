"""Incomplete donors lend only the cells that they measured.

A query whose gaps are mostly measured together takes donors that measured them all.
Any other is asked once for each gap j, of the donors that measured j, as in the k-NN
of Troyanskaya et al. (2001). If that answer has the shares s(j) and the amount a(j),
the gap's value is v_j = a(j) s(j)_j; the query's amount is sum(v), and its shares are
v closed. Gaps of one suite, which rows have together or lack together, share an answer.
Each answer is a whole row, so a very wide table first goes into `panels`.

Troyanskaya, O. et al. (2001). Missing value estimation methods for DNA microarrays.
Bioinformatics 17, 520-525.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Bools, Ints, row_sums, run_starts, slices
from pdcomp.core.data.counts import DonorCounts, enough
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.data.table import WHOLE_TABLE
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

ALL = -1
BLOCK_CELLS = 2**21  # of answers: 16 MB. Smaller blocks cost more in calls


def by_gap(queries: Queries, counts: DonorCounts) -> Bools:
    """Which queries are asked once for each gap."""
    if counts.by_part is None:
        return np.zeros(len(queries), dtype=bool)
    most = (counts.by_part[queries.group] * queries.target).max(axis=1)
    return ~enough(counts.complete[queries.group], most)


def _asks(queries: Queries, counts: DonorCounts) -> tuple[Ints, Ints]:
    """Pairs of a query and a suite, or `ALL` for all its gaps."""
    assert counts.suite is not None
    apart, first = by_gap(queries, counts), np.cumsum(queries.target, axis=1) == 1
    query, gap = np.nonzero(queries.target & (first | apart[:, None]))
    suite = counts.suite[queries.group[query], gap]
    once = np.sort(np.unique(query * first.shape[1] + suite, return_index=True)[1])
    return query[once], np.where(apart[query], suite, ALL)[once]


def _asked(queries: Queries, counts: DonorCounts, query: Ints, gap: Ints) -> Queries:
    assert counts.by_part is not None and counts.suite is not None
    asked, together = queries.take(query), gap == ALL
    own = counts.suite[asked.group] == gap[:, None]
    has_lenders = together | (counts.by_part[asked.group, gap] > 0)
    wanted = asked.target & (own | together[:, None])
    group = np.where(has_lenders, asked.group, WHOLE_TABLE)
    return replace(asked, wanted=wanted, group=group)


def from_lenders(
    queries: Queries,
    counts: DonorCounts,
    estimate: Callable[[Queries], Estimate],
    points: int = 1,
    workers: Workers | None = None,
) -> Estimate:
    """Estimate each wanted part, and put a query's parts together again.

    A row of answers for each gap and each of the grid's ``points`` would grow with the
    square of the parts, so only a block of them is held at a time.
    """
    if counts.by_part is None or not len(queries):
        return estimate(queries)
    size = max(1, BLOCK_CELLS // (points * queries.values.shape[1]))
    asks = np.where(by_gap(queries, counts), queries.target.sum(axis=1), 1)
    block = (np.cumsum(asks) - 1) // size
    blocks = np.split(np.arange(len(queries)), np.flatnonzero(np.diff(block)) + 1)

    def task(rows: Ints) -> Estimate:
        return _joined(queries.take(rows), counts, estimate, size)

    found = (workers or Workers()).serial().map(task, blocks)
    if len(found) == 1:
        return found[0]
    result = Estimate.blank(queries, *found[0].amount.shape[:-1])
    for rows, some in zip(blocks, found, strict=True):
        result.put(rows, some)
    return result


def _joined(
    queries: Queries,
    counts: DonorCounts,
    estimate: Callable[[Queries], Estimate],
    size: int,
) -> Estimate:
    query, gap = _asks(queries, counts)
    if len(query) == len(queries):
        return estimate(_asked(queries, counts, query, gap))
    links = []
    for run in slices(len(query), 2 * size):  # one run, unless a query has many gaps
        asked = _asked(queries, counts, query[run], gap[run])
        found = estimate(asked)
        if not run.start:
            shape = *found.amount.shape[:-1], *queries.values.shape
            own, values, others, variances, reached = np.zeros((5, *shape))
        row, part = np.nonzero(asked.wanted)
        cells = ..., query[run][row], part
        own[cells] = shares = found.shares[..., row, part]
        values[cells] = shares * found.amount[..., row]
        variances[cells] = shares * found.variance[..., row]
        reached[cells] = found.reached[..., row]
        if not shares.all():
            starts = np.flatnonzero(run_starts(query[run]))
            others[..., query[run][starts], :] += np.add.reduceat(
                found.shares, starts, -2
            )
        if found.links is not None:
            links.append(replace(found.links, query=found.links.query + run.start))
    amount = row_sums(values)
    # With no scale, shares will do; and with nothing of its own, a part takes others'.
    shares = np.where(amount[..., None] > 0, values, own)
    shares = np.where(row_sums(shares)[..., None] > 0, shares, others)
    weight = 1 / np.bincount(query)[query]
    pooled = Links.join(links).pooled(query, weight) if links else None
    variance = row_sums(variances)
    return Estimate(close(shares), amount, variance, row_sums(reached) > 0, pooled)
