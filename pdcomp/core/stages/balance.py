"""Move the fills until the margins hold too, and round them if they are to be whole."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.core.constraints.balancing import Balance
from pdcomp.core.constraints.meeting import INSET, RowProblem, bounds
from pdcomp.core.constraints.programs import WHOLE
from pdcomp.core.constraints.total import Total
from pdcomp.core.constraints.uncertainty import variances
from pdcomp.core.data.margins import Margins
from pdcomp.core.data.rows import Filled, Rows
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import UNFILLED, Status
from pdcomp.core.data.table import Table

LEAST_SIZE = 0.01  # of its part's mean; a fill of 0 is not sure to be 0
VAGUE = 1e6  # times the variance: a gap with no fill moves before any that has one
AT_AN_END = 2  # costs more than any rounding: "<5" is 5 only if a sum makes it so


def balance(rows: Rows, totals: Floats, total: Total, settings: Settings) -> Rows:
    """``totals`` are those in force, and NaN for a row that was filled without."""
    given = rows.given
    if not len(given) or (given.margins is None and not settings.integers):
        return rows
    margins = None if given.margins is None else given.margins.of_rows(given.position)
    system = _System(given, margins, totals, total.noise, settings.integers)
    values, off = system.met(rows.values, rows.values)
    found = rows.took(Status.FROM_MARGINS) & ~rows.took(UNFILLED)
    values[np.isnan(rows.values) & ~found[:, None]] = np.nan
    return rows.after(values, off * Status.NO_WHOLE_NUMBERS.value)


def balance_draws(
    given: Table, filled: Filled, draws: Floats, total: Total, settings: Settings
) -> Floats:
    """Draws, as (draw, gap), that meet the same sums as the single fill does."""
    if not len(given) or (given.margins is None and not settings.integers):
        return draws
    fills, margins = filled.values, None
    if given.margins is not None:
        margins = given.margins.of_rows(given.position).as_met_by(fills)
    system = _System(given, margins, filled.totals, total.noise, settings.integers)
    gaps, values, draws = np.isnan(given.values), fills.copy(), draws.copy()
    for draw in draws:
        values[gaps] = draw
        draw[:] = system.met(values, fills)[0][gaps]
    draws[:, np.isnan(fills[gaps])] = np.nan
    return draws


@dataclass(frozen=True)
class _System:
    """All that a table's fills must meet."""

    given: Table
    margins: Margins | None
    totals: Floats
    noise: float
    integers: bool

    def met(self, values: Floats, sizes: Floats) -> tuple[Floats, Bools]:
        """The moved values, and the rows in which whole numbers miss a sum.

        ``sizes`` set the variances: every draw has those of the single fill.
        """
        problem = self._rows(values, sizes)
        if self.integers:
            problem = problem.within_reach(np.inf)
        else:  # a row's conflicts are settled and reported already
            reached = problem.sums.weights @ problem.cells.start
            problem = replace(problem, sums=replace(problem.sums, values=reached))
        x, met = Balance.of(problem, self.margins, whole=self.integers).solved()
        off = np.zeros(len(values), dtype=bool)
        if self.integers:
            x, off = _whole(problem, met, x, noisy=self.noise > 0)
        return problem.completed(x), off

    def _rows(self, values: Floats, sizes: Floats) -> RowProblem:
        given, unfilled = self.given, np.isnan(values)
        usual: Floats = np.ones(values.shape[1])
        remote: Floats | float = 1
        if self.margins is not None:
            usual, remote = self.margins.usual, self.margins.remoteness[given.position]
        # A gap without a fill has its share of a margin all the same.
        values, sizes = (np.where(unfilled, usual, a) for a in (values, sizes))
        open_: Bools = np.any(unfilled, axis=1)
        totals = np.where(open_, np.nan, self.totals)
        if given.subtotals is not None:
            subtotals = np.where(open_[:, None], np.nan, given.subtotals)
            given = replace(given, subtotals=subtotals)
        low, high = bounds(given, margin=0)
        if self.integers:
            low, high = np.ceil(low - WHOLE), np.floor(high + WHOLE)
        else:  # what is below a limit is not nothing
            low = np.where(given.censored, np.fmax(low, INSET * values), low)
        variance = variances(sizes + LEAST_SIZE * usual, remote, np.isnan(given.values))
        variance[unfilled] *= VAGUE
        # No more than if it might be anywhere between its bounds.
        variance = np.minimum(variance, (high - low) ** 2 / 12)
        error = np.nan_to_num(totals - row_sums(values))
        facts = given, values, variance, (low, high), totals
        return RowProblem.of(*facts, self.noise, error)


def _whole(
    problem: RowProblem, met: Balance, x: Floats, *, noisy: bool
) -> tuple[Floats, Bools]:
    """The cells rounded, and the rows in which that misses a sum by a unit."""
    given = problem.rows
    gaps = np.isnan(given.values)
    row = np.nonzero(gaps)[0]
    low, high = (limit[gaps] for limit in bounds(given, margin=0))
    # Going up rather than down adds this much to the distance from x.
    cost, fills = 1 - 2 * (x % 1), x[: len(row)]
    cost[: len(row)] += AT_AN_END * ((np.ceil(fills) == high) & (low == 0))
    cost[: len(row)] -= AT_AN_END * (
        (np.floor(fills) == low) & (low > 0) & np.isinf(high)
    )
    if noisy:  # such a total need not hold to a unit
        met = met.only(~met.is_total)
    whole = met.rounded(x, cost)
    missed = np.abs(met.sums.weights @ whole - met.sums.values) > 0.999
    off = np.zeros(len(given), dtype=bool)
    off[row[met.sums.holding(missed)[: len(row)]]] = True
    return whole, off
