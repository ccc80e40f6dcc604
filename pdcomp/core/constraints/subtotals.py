"""What reported subtotals say about the gaps among their members."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, observed_means, row_sums
from pdcomp.core.constraints.rounding import MOST_ROUNDING
from pdcomp.core.data.table import Table


class Equations(NamedTuple):
    """``weights @ values == sums``, one for each row and aggregate.

    An aggregate's equation holds the gaps that no reported inner one accounts for.
    """

    weights: Floats  # (n, L, D) all 0 where it is not reported, or has no such gap
    sums: Floats  # (n, L)
    contradicted: Bools  # (n, L) by the observed cells, beyond rounding

    @property
    def plain(self) -> Bools:
        """(n, L) those without weights, whose gaps are in no other."""
        alone = np.count_nonzero(self.weights, axis=1) == 1
        own = (self.weights == 1) & alone[:, None]
        return np.asarray(np.all((self.weights == 0) | own, axis=2))


def equations(rows: Table) -> Equations:
    count, width = rows.values.shape
    if rows.aggregates is None or rows.subtotals is None:
        none = np.zeros((count, 0))
        return Equations(np.zeros((count, 0, width)), none, none > 0)
    reported, (gaps, known) = ~np.isnan(rows.subtotals), expanded(rows)
    left, has_gap = rows.subtotals - known, reported & (row_sums(gaps) > 0)
    # A subtotal without a gap is only checked, and may have been measured apart.
    relative = MOST_ROUNDING * rows.subtotals * np.where(has_gap, 1, 4)
    allowed = np.fmax(rows.aggregates.rounding, relative)
    contradicted = np.where(has_gap, -left, np.abs(left)) > allowed
    sums = np.where(has_gap & (left > 4 * rows.eps * rows.subtotals), left, 0)
    return Equations(gaps * has_gap[..., None], sums, contradicted)


def expanded(rows: Table) -> tuple[Floats, Floats]:
    """Each aggregate as weights on the row's gaps, (n, L, D), and a known amount.

    An inner aggregate counts as known where it is reported, and else by its members.
    """
    assert rows.aggregates is not None and rows.subtotals is not None
    members, inner = rows.aggregates.members, rows.aggregates.inner
    gaps = members * np.isnan(rows.values)[:, None]
    known = np.fmax(rows.values, 0) @ members.T
    for outer, within in zip(*np.nonzero(inner), strict=True):
        given, weight = ~np.isnan(rows.subtotals[:, within]), inner[outer, within]
        gaps[~given, outer] += weight * gaps[~given, within]
        amount = np.where(given, rows.subtotals[:, within], known[:, within])
        known[:, outer] += weight * amount
    return gaps, known


def published(rows: Table) -> Floats:
    """The numbers that each row shows, subtotals included, and 0 for its gaps."""
    beside = [] if rows.subtotals is None else [rows.subtotals]
    return np.fmax(np.hstack([rows.values, *beside]), 0)


def with_unlisted(rows: Table) -> Table:
    """Find by subtraction the parts that stand for members which the table lacks."""
    assert rows.aggregates is not None and rows.subtotals is not None
    first = rows.values.shape[1] - rows.aggregates.n_unlisted
    weights, sums, contradicted = equations(rows)
    alone = (np.count_nonzero(weights, axis=2) == 1) & ~contradicted
    row, aggregate, part = np.nonzero(weights[..., first:] * alone[..., None])
    found = sums[row, aggregate] / weights[row, aggregate, first + part]
    # What rounding hides is little, but not a zero that would rule out logarithms.
    least = 1e-4 * rows.subtotals[row, aggregate] * (not rows.has_zero)
    values = rows.values.copy()
    values[row, first + part] = np.where(found > 0, found, least)
    return replace(rows, values=values)


def summed(rows: Table) -> Floats:
    """The subtotals, with each gap that its members can fill."""
    assert rows.aggregates is not None and rows.subtotals is not None
    subtotals = rows.subtotals.copy()
    sound = ~np.any(equations(rows).contradicted, axis=1)
    for place, column in enumerate(subtotals.T):
        parts, inner = rows.aggregates.members[place], rows.aggregates.inner[place]
        sums = rows.values[:, parts > 0] @ parts[parts > 0]
        sums += subtotals[:, inner > 0] @ inner[inner > 0]
        np.copyto(column, sums, where=np.isnan(column) & sound)
    return subtotals


def within_limits(rows: Table, limits: Floats) -> tuple[Table, Bools]:
    """Share what each subtotal's limit leaves among its gaps, by their usual sizes.

    Also returns the subtotals whose observed members leave nothing.
    """
    assert rows.aggregates is not None and rows.upper is not None
    inner, known = rows.aggregates.inner, np.fmax(rows.values, 0)
    weights = np.linalg.solve(np.eye(len(inner)) - inner, rows.aggregates.members)
    room = limits - known @ weights.T
    upper, gaps = rows.upper, np.isnan(rows.values)
    usual = observed_means(rows.values)
    usual += 1e-3 * usual.mean()
    for left, own in zip(room.T, weights, strict=True):
        sizes = gaps * (own > 1e-12) * usual
        shares = sizes * (left / np.maximum(sizes @ own, 1e-300))[:, None]
        upper = np.fmin(upper, np.where(shares > 0, shares, np.nan))
    return replace(rows, upper=upper), room <= 0
