"""Make fills meet their totals, subtotals and bounds.

`place` gives a method's estimate its size. `meet` states a row's sums as linear
equations in its gaps, and solves them by calibration (Deville and Särndal 1992; the
formula is in `models.calibration`). `balancing` adds the sums down the table to the
same equations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pdcomp.core.arrays import Bools, Floats, row_sums, slices
from pdcomp.core.constraints.left_out import with_left_out
from pdcomp.core.constraints.rounding import MOST_ROUNDING, rounding_excess
from pdcomp.core.constraints.subtotals import equations, published
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.queries import NOISE_REACH, Estimate, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.models.calibration import Cells, Matrix, Sums, calibrate
from pdcomp.core.simplex import close

INSET = 2.0**-22  # of a bound; float32 can still tell a fill from it
EXACT = 2e-14  # of a sum: the error of adding up a hundred floats
BLOCK_CELLS = 2**16  # so that the work stays in the processor's cache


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
    """The exact remainder, the donors' guess, or for a noisy total their mean by
    inverse variances: what calibration gives for one sum, in closed form.
    """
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


def bounds(rows: Table, margin: float = INSET) -> tuple[Floats, Floats]:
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
    subtotals alone are met; such a row is marked False. A fill comes to lie at a
    bound only if a sum puts it there or, by no more than rounding, beyond; a censored
    one never at 0, and one that its sum left out does not move.
    """
    values = np.where(np.isnan(rows.values), np.clip(fills, *bounds(rows)), fills)
    variance, errors = variance * values**2, np.broadcast_to(error, len(rows))
    rows, totals = with_left_out(rows, values, total)
    met = np.zeros(len(rows), dtype=bool)

    def attempt(totals: Floats, *, to_the_ends: bool) -> None:
        left = np.flatnonzero(~met)
        for run in slices(len(left), BLOCK_CELLS // values.shape[1]):
            some, row = rows.take(left[run]), left[run]
            limits = bounds(some, margin=0 if to_the_ends else INSET)
            facts = some, values[row], variance[row], limits, totals[row]
            problem = RowProblem.of(*facts, total.noise, errors[row])
            problem = problem.within_reach(problem.rounding) if to_the_ends else problem
            values[row], met[row] = problem.solved()

    attempt(totals, to_the_ends=False)
    attempt(totals, to_the_ends=True)
    whole = met.copy()
    if rows.subtotals is not None:
        attempt(totals * np.nan, to_the_ends=True)
    return values, whole


@dataclass(frozen=True)
class RowProblem:
    """The gaps, row by row, and what subtotals and totals ask of them; a row a block.

    With a noisy total each row has one more cell, after all gaps, for its error.
    """

    rows: Table
    fills: Floats
    cells: Cells
    sums: Sums
    is_total: Bools

    @classmethod
    def of(
        cls,
        rows: Table,
        fills: Floats,
        variance: Floats,
        limits: tuple[Floats, Floats],
        totals: Floats,
        noise: float = 0,
        error: Floats | float = 0,
    ) -> RowProblem:
        gaps, (low, high) = np.isnan(rows.values), limits
        row, part = np.nonzero(gaps)
        start = np.fmax(fills[gaps], 0).clip(low[gaps], high[gaps])
        cells = Cells(start, low[gaps], high[gaps], np.fmax(variance[gaps], 0))
        found = equations(rows)
        members, amounts, plain = found.weights, found.sums, found.plain
        left = totals - row_sums(np.where(gaps, 0, np.fmax(fills, 0)))
        # A plain subtotal is taken out of the total, so that the two share no gap.
        left -= row_sums(amounts * plain)
        weights = members[row, :, part]
        weights = np.column_stack([weights, 1 - row_sums(weights * plain[row])])
        values = np.column_stack([amounts, left])
        stated = np.column_stack([members.any(axis=2), ~np.isnan(totals)])
        subtotals = amounts if rows.subtotals is None else rows.subtotals
        tolerance = EXACT * np.column_stack([subtotals, totals])[stated]
        if noise:
            each, reach = np.ones(len(rows)), NOISE_REACH * noise
            # A start at the very end of its range could not leave it.
            start = reach * each + np.clip(error, -0.9 * reach, 0.9 * reach)
            errors = start, 0 * each, 2 * reach * each, noise**2 * each
            cells = Cells(*map(np.concatenate, zip(cells, errors, strict=True)))
            in_total = np.zeros(values.shape)
            in_total[:, -1] = 1
            row = np.append(row, np.arange(len(rows)))
            weights = np.vstack([weights, in_total])
            values[:, -1] += reach
        cell, kind = np.nonzero(weights * stated[row])
        number = np.cumsum(stated).reshape(stated.shape) - 1
        places, shape = (number[row[cell], kind], cell), (len(tolerance), len(row))
        entries: Any = weights[cell, kind], places
        matrix: Matrix = sparse.csr_array(entries, shape)
        block, kind = np.nonzero(stated)
        sums = Sums(matrix, values[stated], tolerance, block)
        return cls(rows, fills, cells, sums, kind == amounts.shape[1])

    @property
    def rounding(self) -> Floats:
        """How far the rounding of the published cells may have put each sum off."""
        rows = self.rows
        by_row = rounding_excess(published(rows), row_sums(np.fmax(self.fills, 0)))
        allowed = by_row[self.sums.block]
        if rows.aggregates is not None:
            stated = equations(rows).weights.any(axis=2)
            allowed[~self.is_total] = rows.aggregates.rounding[np.nonzero(stated)[1]]
        return allowed

    def within_reach(self, allowed: Floats | float) -> RowProblem:
        """With each sum that is so little beyond its cells' bounds brought to them."""
        sums, cells = self.sums, self.cells
        near = sums.values.clip(sums.weights @ cells.low, sums.weights @ cells.high)
        values = np.where(np.abs(near - sums.values) <= allowed, near, sums.values)
        return replace(self, sums=replace(sums, values=values))

    def completed(self, x: Floats) -> Floats:
        values, gaps = self.fills.copy(), np.isnan(self.rows.values)
        values[gaps] = x[: np.count_nonzero(gaps)]
        return np.where(np.isnan(self.fills), np.nan, values)

    def solved(self) -> tuple[Floats, Bools]:
        """The rows, and which are met. The others keep their fills."""
        x, held = calibrate(self.cells, self.sums)
        values = self.completed(x)
        met = ~np.any(self.rows.censored & (values == 0) & (self.fills > 0), axis=1)
        met[self.sums.block[~held]] = False
        return np.where(met[:, None], values, self.fills), met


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
