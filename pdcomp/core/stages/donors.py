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
from pdcomp.core.models.joint import fit_joint
from pdcomp.core.models.scales import Scale
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

TOLERANCE = 0.02  # of EM, in deviations. Fills that only place a donor need no more.
LEAST_ROOT = 1e-3  # of a part's mean, so that a row's gaps can always share a remainder


def gather(
    source: Table, total: Total, settings: Settings
) -> tuple[Table, dict[Note, Ints]]:
    """The donors, and what the caller should hear about them."""
    wanted, complete = settings.donors, source.complete
    if wanted == "auto" and method_named(settings.method).prefers_all_rows:
        wanted = "all"
    few = wanted == "auto" and too_few_complete(len(complete), len(source.incomplete))
    if few or wanted == "all":
        donors = _all_rows(source, total, settings.workers)
        if donors is not None:
            return donors, {Note.INCOMPLETE_DONORS: complete} if few else {}
    grouped = wanted == "auto" and source.n_groups is not None
    unused = _could_lend(source) if grouped else complete[:0]
    return source.take(complete), {Note.GROUP_COULD_LEND: unused} if len(unused) else {}


def too_few_complete(complete: int, incomplete: int) -> bool:
    """Whether incomplete rows make the better donors: the complete ones are too few
    for the paper's largest k, or are under 100 and under a tenth of the table.
    """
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


def _all_rows(source: Table, total: Total, workers: Workers) -> Table | None:
    """None if no row is incomplete, or if some part is never measured."""
    if not len(source.incomplete):
        return None
    gaps = replace(source.take(source.incomplete), context=None)
    plan, values = Plan(gaps, total, None), source.values.copy()
    values[source.incomplete] = plan.values
    measured = ~np.isnan(values)  # what subtraction settles is as good as observed
    usable = row_sums(np.fmax(values, 0)) > 0
    # A row without room must not bring a zero to a part that has none.
    usable &= np.all((values != 0) | source.scale.roots, axis=1)
    if not measured[usable].any(axis=0).all():
        return None
    likely = np.zeros(values.shape)
    rows = replace(source, values=values).take(usable)
    likely[usable] = _likely(rows, source.scale, total.by_row(rows), workers)
    likely = likely[source.incomplete[plan.row]] * plan.queries.target
    amount = row_sums(likely)
    estimate = Estimate(close(likely), amount, (amount / 2) ** 2, amount < 0)
    values[source.incomplete], status = plan.finish(estimate)
    usable &= row_sums(values) > 0
    usable[source.incomplete[status & Status.OVER_TOTAL.value > 0]] = False
    return replace(source, values=values, measured=measured).take(usable)


def _likely(rows: Table, scale: Scale, totals: Floats, workers: Workers) -> Floats:
    """The rows, completed by a multivariate normal on their logarithms or roots."""
    gaps = np.isnan(rows.values)
    # A row's size adds to its logarithms, but would multiply its roots.
    usual = close(np.nanmean(rows.values, axis=0))
    size = row_sums(np.fmax(rows.values, 0)) / row_dots(~gaps, usual)
    size = np.where(scale.roots, size[:, None], 1)
    size = np.where(totals[:, None] > 0, totals[:, None], size)
    y = scale.forward(rows.values / size)
    mean, spread = np.nanmean(y, axis=0), np.nanstd(y, axis=0) + 1e-9
    y = (y - mean) / spread
    low, high = np.where(gaps, -np.inf, y), np.where(gaps, np.inf, y)
    model = fit_joint(low, high, rows.group, rows.n_groups or 0, TOLERANCE, workers)
    completed = model.condition(low, high, rows.group).completed
    y = mean + spread * np.clip(completed, np.fmin.reduce(y), np.fmax.reduce(y))
    return size * scale.back(np.where(scale.roots, np.maximum(y, LEAST_ROOT * mean), y))
