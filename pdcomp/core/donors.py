"""Choose the donors; where complete rows are too few, complete the others first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdcomp.core import simplex
from pdcomp.core.arrays import Bools, Floats, Ints, row_dots, row_sums
from pdcomp.core.methods.jsd import JsdKnn
from pdcomp.core.plan import Plan, Supply
from pdcomp.core.queries import NO_DONOR, Donors, Estimate, Queries
from pdcomp.core.status import Status
from pdcomp.core.table import Settings, Table
from pdcomp.core.totals import Total

PASSES = 2
PASS_K = 10


@dataclass(frozen=True)
class Pool:
    """The donors, and where they came from."""

    donors: Donors
    origin: Ints  # each donor's row in the source table
    n_groups: int | None
    real: Bools | None = None  # the cells that were observed, if not all were

    @classmethod
    def complete_rows(cls, source: Table) -> Pool:
        rows = source.complete
        donors = Donors(source.values.take(rows, axis=0), source.group[rows])
        return cls(donors, rows, source.n_groups)

    @cached_property
    def supply(self) -> Supply:
        supply = Supply.of(self.donors.group, self.n_groups, self.real)
        return supply.with_typical(self.donors.values)

    def own(self, size: int) -> Ints | None:
        """The donor that each row of the source table is, if incomplete rows donate."""
        if self.real is None:
            return None
        own = np.full(size, NO_DONOR)
        own[self.origin] = np.arange(len(self.origin))
        return own


def too_few_complete(complete: int, incomplete: int) -> bool:
    """Whether incomplete rows make the better donors; see docs/donors.md."""
    if complete == 0:
        return incomplete > 0
    return incomplete >= 10 and (
        complete < min(10, incomplete) or complete < min(100, incomplete / 9)
    )


def all_rows(source: Table, total: Total, settings: Settings) -> Pool:
    """Complete the incomplete rows, first from the centre and then from each other."""
    real = ~np.isnan(source.values)
    positive = not source.has_zero
    anywhere = Supply(np.full((source.n_groups or 0) + 1, len(source)))
    plan = Plan(source, total, anywhere, fallback=True)
    values = source.values.copy()
    values[plan.rows] = plan.values
    real |= ~np.isnan(values)  # what subtraction settles is as good as observed
    if not real.any(axis=0).all():
        return Pool.complete_rows(source)
    plan.finish(_from_centre(plan.queries, _centre(values, positive)))
    pool = _completed(source, plan, real, positive)
    for _ in range(PASSES):
        if len(pool.donors) < 2:
            break
        plan = Plan(
            source, total, pool.supply, fallback=True, own=pool.own(len(source))
        )
        method = JsdKnn(pool.donors, settings.workers, settings.seed)
        plan.finish(method.estimate(plan.queries, PASS_K, 0 if positive else 1))
        pool = _completed(source, plan, real, positive)
    return pool


def _centre(values: Floats, positive: bool) -> Floats:
    values = values[np.nansum(values, axis=1) > 0]
    seen = values > 0 if positive else ~np.isnan(values)
    scaled = np.where(seen, simplex.log(values) if positive else values, 0)
    mean = scaled.sum(axis=0) / np.maximum(1, seen.sum(axis=0))
    return simplex.from_logs(mean) if positive else simplex.close(mean)


def _from_centre(queries: Queries, centre: Floats) -> Estimate:
    covered = row_dots(queries.covered, centre)
    scale = row_sums(queries.known) / np.where(covered > 0, covered, np.nan)
    mass = scale * row_dots(queries.target, centre)
    shares = simplex.close(queries.target * centre)
    return replace(Estimate.blank(queries), shares=shares, mass=mass, variance=mass**2)


def _completed(source: Table, plan: Plan, real: Bools, positive: bool) -> Pool:
    values = source.values.copy()
    values[plan.rows] = plan.values
    usable = row_sums(values) > 0
    usable[plan.rows[plan.status & Status.OVER_TOTAL.value > 0]] = False
    if positive:  # a row without room must not bring zeros to a table that has none
        usable &= values.all(axis=1)
    rows = np.flatnonzero(usable)
    donors = Donors(values[rows], source.group[rows])
    return Pool(donors, rows, source.n_groups, real[rows])
