"""Move the fills until the margins hold too, and round them if they are to be whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.core.constraints.balancing import Balance
from pdcomp.core.constraints.meeting import MARGIN, RowProblem, bounds
from pdcomp.core.constraints.programs import WHOLE
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.margins import Margins
from pdcomp.core.data.rows import Filled, Rows
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table

# A fill's variance grows with this power of it (Taylor's law): 1 would be raking, and
# 2 an error in proportion. It did best on tables of output, capital and population.
POWER = 1.5
SPREAD = 0.3  # of a fill of average size; it only weighs fills against a noisy total
LEAST_SIZE = 0.01  # of its part's mean; a fill of 0 is not sure to be 0
AT_AN_END = 2  # costs more than any rounding: "<5" is 5 only if a sum makes it so


def balance(rows: Rows, totals: Floats, total: Total, settings: Settings) -> Rows:
    """``totals`` are those in force, and NaN for a row that was filled without."""
    given, fills = rows.given, rows.values
    if not len(given) or (given.margins is None and not settings.integers):
        return rows
    margins = None if given.margins is None else given.margins.of_rows(given.position)
    values, off = _balanced(
        given, fills, fills, margins, totals, total.noise, settings.integers
    )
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
    gaps, values, draws = np.isnan(given.values), fills.copy(), draws.copy()
    facts = fills, margins, filled.totals, total.noise, settings.integers
    for draw in draws:
        values[gaps] = draw
        draw[:] = _balanced(given, values, *facts)[0][gaps]
    return draws


def _balanced(
    given: Table,
    values: Floats,
    sizes: Floats,
    margins: Margins | None,
    totals: Floats,
    noise: float,
    integers: bool,
) -> tuple[Floats, Bools]:
    """The values, and the rows in which no whole numbers were found to meet a sum."""
    unfilled, gaps = np.isnan(values), np.isnan(given.values)
    usual = np.ones(values.shape[1]) if margins is None else margins.usual
    # A gap that stays open has its share of a margin all the same.
    values, sizes = np.where(unfilled, usual, values), np.where(unfilled, usual, sizes)
    open_: Bools = np.any(unfilled, axis=1)
    totals = np.where(open_, np.nan, totals)
    if given.subtotals is not None:
        given = replace(
            given, subtotals=np.where(open_[:, None], np.nan, given.subtotals)
        )
    limits = _limits(given, values, integers)
    variance = _variance(sizes + LEAST_SIZE * usual, gaps, limits)
    error = np.nan_to_num(totals - row_sums(values))
    problem = RowProblem.of(given, values, variance, limits, totals, noise, error)
    if integers:
        problem = problem.within_reach(np.inf)
    else:  # a row's conflicts are settled and reported already
        reached = problem.sums.weights @ problem.cells.start
        problem = replace(problem, sums=replace(problem.sums, values=reached))
    x, met = Balance.of(problem, margins, whole=integers).solved()
    off = np.zeros(len(given), dtype=bool)
    if integers:
        x, off = _whole(problem, met, x, noisy=noise > 0)
    return np.where(unfilled, np.nan, problem.completed(x)), off


def _limits(given: Table, values: Floats, integers: bool) -> tuple[Floats, Floats]:
    low, high = bounds(given, margin=0)
    if integers:
        return np.ceil(low - WHOLE), np.floor(high + WHOLE)
    # What is below a limit is not nothing.
    return np.where(given.censored, np.fmax(low, MARGIN * values), low), high


def _variance(sizes: Floats, gaps: Bools, limits: tuple[Floats, Floats]) -> Floats:
    mean = sizes[gaps].mean() + 1e-300
    variance = (SPREAD * mean) ** 2 * (sizes / mean) ** POWER
    # No more than if it might be anywhere between its bounds.
    return np.minimum(variance, (limits[1] - limits[0]) ** 2 / 12)


def _whole(
    problem: RowProblem, met: Balance, x: Floats, *, noisy: bool
) -> tuple[Floats, Bools]:
    given = problem.rows
    gaps = np.isnan(given.values)
    row = np.nonzero(gaps)[0]
    low, high = (limit[gaps] for limit in bounds(given, margin=0))
    cost, fills = 1 - 2 * (x % 1), x[: len(row)]
    cost[: len(row)] += AT_AN_END * ((np.ceil(fills) == high) & (low == 0))
    cost[: len(row)] -= AT_AN_END * (
        (np.floor(fills) == low) & (low > 0) & np.isinf(high)
    )
    if noisy:  # such a total need not hold to a unit
        met = met.only(~met.is_total)
    whole = met.rounded(x, cost)
    missed = np.abs(met.sums.weights @ whole - met.sums.values) > 1 - 1e-3
    off = np.zeros(len(given), dtype=bool)
    off[row[met.sums.holding(missed)[: len(row)]]] = True
    return whole, off
