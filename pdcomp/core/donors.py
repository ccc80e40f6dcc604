"""Choose the donors; where complete rows are too few, complete the others first."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core import simplex
from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums
from pdcomp.core.constraints.plan import Plan
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table
from pdcomp.core.methods.base import Grid
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.workers import Workers

PASSES = 2
PASS_K = 10


def too_few_complete(complete: int, incomplete: int) -> bool:
    """Whether incomplete rows make the better donors."""
    if complete == 0:
        return incomplete > 0
    return incomplete >= 10 and (
        complete < min(10, incomplete) or complete < min(100, incomplete / 9)
    )


def all_rows(source: Table, total: Total, workers: Workers) -> Table:
    """Complete the incomplete rows, first from the centre and then from each other."""
    gaps, positive = source.take(source.incomplete), not source.has_zero
    plan = Plan(gaps, total, None)
    values = source.values.copy()
    values[source.incomplete] = plan.values
    measured = ~np.isnan(values)  # what subtraction settles is as good as observed
    if not measured.any(axis=0).all():
        return source.take(source.complete)
    estimate = _from_centre(plan.queries, _centre(values, positive))
    donors = _completed(source, plan, estimate, measured)
    grid = Grid({"alpha": (0 if positive else 1,), "k": (PASS_K,)})
    for _ in range(PASSES):
        if len(donors) < 2:
            break
        plan = Plan(gaps, total, DonorCounts.of(donors))
        estimate = JsdKnn(donors).estimate(plan.queries, grid, workers)[0]
        donors = _completed(source, plan, estimate, measured)
    return donors


def _centre(values: Floats, positive: bool) -> Floats:
    values = values[np.nansum(values, axis=1) > 0]
    seen = values > 0 if positive else ~np.isnan(values)
    scaled = np.where(seen, simplex.log(values) if positive else values, 0)
    mean = scaled.sum(axis=0) / np.maximum(1, seen.sum(axis=0))
    return simplex.from_logs(mean) if positive else simplex.close(mean)


def _from_centre(queries: Queries, centre: Floats) -> Estimate:
    covered = row_dots(queries.covered, centre)
    scale = row_sums(queries.known) / np.where(covered > 0, covered, np.nan)
    amount = scale * row_dots(queries.target, centre)
    return Estimate(
        simplex.close(queries.target * centre), amount, amount**2, amount < 0
    )


def _completed(source: Table, plan: Plan, estimate: Estimate, measured: Bools) -> Table:
    values = source.values.copy()
    values[source.incomplete], status = plan.finish(estimate)
    usable = row_sums(values) > 0
    usable[source.incomplete[status & Status.OVER_TOTAL.value > 0]] = False
    if not source.has_zero:  # a row without room must not bring any
        usable &= values.all(axis=1)
    return replace(source, values=values, measured=measured).take(usable)
