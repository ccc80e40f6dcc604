"""Choose the donors. Incomplete rows are completed, but only so as to place them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Floats, Ints, row_dots, row_sums
from pdcomp.core.constraints.plan import Plan
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note, Status
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.methods import method_named
from pdcomp.core.methods.censored.normal import Normal
from pdcomp.core.simplex import Scale, close

ROUNDS = 6  # of EM
LEAST_ROOT = 1e-3  # of a part's mean


def gather(
    source: Table, total: Total, settings: Settings
) -> tuple[Table, dict[Note, Ints]]:
    """The donors, and what the caller should hear about them."""
    wanted, complete = settings.donors, source.complete
    if wanted == "auto" and method_named(settings.method).prefers_all_rows:
        wanted = "all"
    few = wanted == "auto" and too_few_complete(len(complete), len(source.incomplete))
    if (few or wanted == "all") and (donors := _all_rows(source, total)) is not None:
        return donors, {Note.INCOMPLETE_DONORS: complete} if few else {}
    grouped = wanted == "auto" and source.n_groups is not None
    unused = _could_lend(source) if grouped else complete[:0]
    return source.take(complete), {Note.GROUP_COULD_LEND: unused} if len(unused) else {}


def too_few_complete(complete: int, incomplete: int) -> bool:
    """Whether incomplete rows make the better donors."""
    if complete == 0:
        return incomplete > 0
    return incomplete >= 10 and (
        complete < min(10, incomplete) or complete < min(100, incomplete / 9)
    )


def _could_lend(source: Table) -> Ints:
    """The rows in groups without a complete one, whose gaps another row observed."""
    gaps = source.incomplete
    gaps = gaps[~np.isin(source.group[gaps], source.group[source.complete])]
    gaps = gaps[source.group[gaps] != WHOLE_TABLE]
    if not len(gaps):
        return gaps
    rows, missing = source.take(gaps), np.isnan(source.values[gaps])
    lenders = DonorCounts.of(replace(rows, measured=~missing)).by_part
    assert lenders is not None
    return gaps[np.any(missing & (lenders[rows.group] > 0), axis=1)]


def _all_rows(source: Table, total: Total) -> Table | None:
    """None if no row is incomplete, or if some part is never measured."""
    if not len(source.incomplete):
        return None
    gaps = replace(source.take(source.incomplete), context=None)
    plan, values = Plan(gaps, total, None), source.values.copy()
    values[source.incomplete] = plan.values
    measured = ~np.isnan(values)  # what subtraction settles is as good as observed
    usable = row_sums(np.fmax(values, 0)) > 0
    if not source.has_zero:  # a row without room must not bring any
        usable &= np.all(values != 0, axis=1)
    if not measured[usable].any(axis=0).all():
        return None
    likely = np.zeros(values.shape)
    rows = replace(source, values=values).take(usable)
    likely[usable] = _likely(rows, total.by_row(rows))
    likely = likely[source.incomplete[plan.row]] * plan.queries.target
    amount = row_sums(likely)
    estimate = Estimate(close(likely), amount, (amount / 2) ** 2, amount < 0)
    values[source.incomplete], status = plan.finish(estimate)
    usable &= row_sums(values) > 0
    usable[source.incomplete[status & Status.OVER_TOTAL.value > 0]] = False
    return replace(source, values=values, measured=measured).take(usable)


def _likely(rows: Table, totals: Floats) -> Floats:
    """The rows, completed by a multivariate normal on their logarithms or roots."""
    scale, gaps = Scale(rows.has_zero), np.isnan(rows.values)
    known = row_sums(np.fmax(rows.values, 0))
    centre = close(np.nanmean(rows.values, axis=0))
    size = known / row_dots(~gaps, centre) if scale.roots else np.ones(len(rows))
    size = np.where(totals > 0, totals, size)[:, None]
    y = scale.forward(rows.values / size)
    mean, spread = np.nanmean(y, axis=0), np.nanstd(y, axis=0) + 1e-9
    y = (y - mean) / spread
    low, high = np.where(gaps, -np.inf, y), np.where(gaps, np.inf, y)
    normal = Normal.fit(low, high, rows.group, rows.n_groups or 0, ROUNDS)
    completed = normal.condition(low, high, rows.group).completed
    y = mean + spread * np.clip(completed, np.fmin.reduce(y), np.fmax.reduce(y))
    return size * scale.back(np.maximum(y, LEAST_ROOT * mean) if scale.roots else y)
