"""Make fills meet their totals, subtotals and bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums, slices
from pdcomp.core.constraints.subtotals import equations
from pdcomp.core.constraints.total import MOST_ROUNDING, Total
from pdcomp.core.data.queries import NOISE_REACH, Estimate, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.simplex import close

MARGIN = 2.0**-22  # of a bound; float32 can still tell a fill from it
MOST_STEPS = 60
LONGEST_STEP = 1.5  # in log odds; the linearisation holds no further
BLOCK_CELLS = 2**18


def place(queries: Queries, estimate: Estimate) -> Floats:
    """The values for the targets: 0 elsewhere, and NaN if they have no scale."""
    shares = estimate.shares
    amount = target_amount(queries, estimate.amount, estimate.variance)
    void = row_sums(shares) == 0
    if np.count_nonzero(void):
        # What lies within a noisy total's error is no reason to overrule the donors.
        amount = np.where(void & (queries.noise > 0) & ~queries.has_room, 0, amount)
        shares = np.where(void[..., None], close(queries.target * 1.0), shares)
    return shares * amount[..., None]


def target_amount(queries: Queries, guess: Floats, variance: Floats) -> Floats:
    """The exact remainder, the donors' guess, or for a noisy total a blend of both."""
    amount = np.where(np.isnan(queries.remainder), guess, queries.remainder)
    if not np.count_nonzero(queries.noise):
        return amount
    remainder = np.maximum(queries.remainder, 0)
    trust = queries.noise**2 / (queries.noise**2 + variance + 1e-300)
    # Donors that happen to agree must not carry the row's sum out of bounds.
    reach = NOISE_REACH * queries.noise
    blend = remainder + np.clip(trust * (guess - remainder), -reach, reach)
    blend = np.where(np.isnan(blend), remainder, blend)
    return np.where(queries.noise > 0, blend, amount)


def bounds(rows: Table, margin: float = MARGIN) -> tuple[Floats, Floats]:
    """The least and the most that each cell may be filled with."""
    if rows.lower is None or rows.upper is None:
        return np.zeros(rows.values.shape), np.full(rows.values.shape, np.inf)
    low, high = np.fmax(rows.lower, 0), np.fmin(rows.upper, np.inf)
    inset = np.fmin(margin, (high - low) / (4 * np.fmin(high, 1e300)))
    return low * (1 + inset), high * (1 - inset)


def meet(
    rows: Table,
    fills: Floats,
    variance: Floats,
    total: Total,
    error: Floats | float = 0,
) -> tuple[Floats, Bools]:
    """Move the fills within their bounds until the rows' subtotals and totals hold.

    Large and uncertain cells move most; ``variance`` is that of their logs. ``error``
    is what a noisy total is taken to be off by. Where the total cannot hold too, the
    subtotals alone are met; such a row is marked False.
    """
    low, high = bounds(rows)
    free, totals = np.isnan(rows.values), total.by_row(rows)
    members, sums, _ = equations(rows)
    fills = np.where(free, np.clip(fills, low, high), fills)
    # A noisy total has one more part, which takes up its error.
    reach = np.full(len(rows), NOISE_REACH * total.noise)
    slack = reach + np.clip(error, -0.9 * reach, 0.9 * reach)
    variance = np.nan_to_num(variance * free * fills**2)
    cells = (
        np.column_stack([np.nan_to_num(fills), slack]),
        np.column_stack([low, 0 * reach]),
        np.column_stack([high, 2 * reach]),
        np.column_stack([variance, np.full(len(rows), total.noise**2)]),
    )
    weights = np.pad(members, ((0, 0), (0, 1), (0, 1)))
    weights[:, -1] = ~np.isnan(totals)[:, None]
    all_sums = np.column_stack([sums, np.nan_to_num(totals + reach)])
    values, met = _project(*cells, weights, all_sums)
    if sums.shape[1] and not met.all():
        values[~met] = _project(*(a[~met] for a in (*cells, weights[:, :-1], sums)))[0]
    return np.where(np.isnan(fills), np.nan, values[:, :-1]), met


def nearly_meet(rows: Table, fills: Floats, total: Total) -> Floats:
    """Where the bounds leave no room, add little: what rounding would, or as much
    again as the row is over its total anyway.
    """
    totals = total.by_row(rows)
    least = row_sums(np.where(np.isnan(rows.values), bounds(rows)[0], rows.values))
    most = np.maximum(least, totals + total.leeway(totals))
    most += np.maximum(MOST_ROUNDING * totals, least - totals)
    eased = replace(rows, totals=np.where(row_sums(fills) > most, most, np.nan))
    return meet(eased, fills, np.ones(1), Total(given=True))[0]


def _project(
    values: Floats,
    low: Floats,
    high: Floats,
    variance: Floats,
    weights: Floats,
    sums: Floats,
) -> tuple[Floats, Bools]:
    """Gauss-Newton steps in log odds, toward ``weights @ values == sums`` by row."""

    def gaps(row: Ints | slice, x: Floats) -> Floats:
        gap = sums[row] - np.einsum("mrd,md->mr", weights[row], x)
        return np.where(np.abs(gap) <= 1e-14 * sums[row], 0, gap)

    moves, everyone = (variance > 0) & (low < values), slice(None)
    result, off = values.copy(), gaps(everyone, values) != 0
    met = ~np.any(off, axis=1)
    has_room = gaps(everyone, np.where(moves, low, values)) > 0
    has_room &= gaps(everyone, np.where(moves, high.clip(max=1e200), values)) <= 0
    open_ = np.flatnonzero(~met & np.all(has_room | ~off, axis=1))
    for block in slices(len(open_), BLOCK_CELLS // max(1, weights[:1].size)):
        row = open_[block]
        x, width = values[row], np.where(moves[row], high[row] - low[row], np.inf)
        excess = np.where(moves[row], x - low[row], 1)
        headroom = np.where(width < np.inf, np.fmax(width - excess, MARGIN * excess), 1)
        odds = np.log(excess / headroom)
        deviation = np.fmin(np.sqrt(variance[row]) / _slope(odds, width), 10)
        rate = np.where(moves[row], deviation, 0) ** 2
        gap = gaps(row, x)
        for _ in range(MOST_STEPS):
            scale = np.where(sums[row] > 0, sums[row], 1)
            slope = _slope(odds, width) * (rate > 0)
            jacobian = weights[row] * slope[:, None] / scale[..., None]
            pull = jacobian * rate[:, None]
            gram = pull @ jacobian.swapaxes(1, 2)
            gram += np.eye(gap.shape[1]) * (1e-10 * gram + 1e-200)
            step = (pull * np.linalg.solve(gram, (gap / scale)[..., None])).sum(axis=1)
            odds += step.clip(-LONGEST_STEP, LONGEST_STEP)
            within = expit(odds) * width.clip(max=1e300)
            excess = np.where(width < np.inf, within, np.exp(odds))
            x = np.where(rate > 0, np.minimum(low[row] + excess, high[row]), x)
            left = np.any(gap := gaps(row, x), axis=1)
            result[row[~left]], met[row[~left]] = x[~left], True
            if not left.any():
                break
            row, x, gap = row[left], x[left], gap[left]
            odds, width, rate = odds[left], width[left], rate[left]
    return result, met


def _slope(odds: Floats, width: Floats) -> Floats:
    """How fast a cell grows with its log odds, or without an upper bound its log."""
    bounded = width < np.inf
    within = np.where(bounded, width, 0) * expit(odds) * expit(-odds)
    return np.where(bounded, within, np.exp(odds))
