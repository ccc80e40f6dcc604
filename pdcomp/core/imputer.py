"""Learn from donors once, then fill any rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pdcomp.core import donors
from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.choice import CANDIDATES, Choice, choose
from pdcomp.core.distances import scoring_metric
from pdcomp.core.donors import Pool
from pdcomp.core.methods import METHODS
from pdcomp.core.methods.base import Method
from pdcomp.core.plan import Plan
from pdcomp.core.queries import Estimate, Links, Queries
from pdcomp.core.read_total import same_units
from pdcomp.core.status import Note, Status
from pdcomp.core.table import Settings, Table
from pdcomp.core.totals import Total
from pdcomp.core.trials import random_templates
from pdcomp.core.tuning import Grid, Tuned, tune

ENOUGH_DONORS = 10

Estimator: TypeAlias = Callable[[Queries, int, float], Estimate]


@dataclass
class Filled:
    """A table's incomplete rows, completed as far as they can be."""

    rows: Ints  # their positions in the table
    values: Floats
    status: Ints
    totals: Floats
    k: Floats  # NaN where no donor was asked
    alpha: Floats
    links: Links | None = None  # from positions in ``rows`` to rows of the source


class Imputer:
    """Holds the donors, the total, the method and its parameters."""

    def __init__(
        self, table: Table, reference: Table | None, total: Total, settings: Settings
    ) -> None:
        self.settings = settings
        self.total = total
        self.has_zero = table.has_zero or (reference is not None and reference.has_zero)
        self.metric = scoring_metric(has_zero=self.has_zero)
        self.notes: dict[Note, Ints] = {}
        self.pool = self._gather(table, reference)
        self._own = self.pool.own(len(table)) if reference is None else None
        self.method_name = (
            CANDIDATES[0] if settings.method == "auto" else settings.method
        )
        self.choice: Choice | None = None
        self.tuned = Tuned.untuned(self._grid(), self.metric)
        self._method: Method | None = None

    def plan(self, table: Table, *, learned_from: bool = False) -> Plan:
        """``learned_from``: this is the first table, so a row may be its own donor."""
        own = self._own if learned_from else None
        fallback = self.settings.fallback
        return Plan(table, self.total, self.pool.supply, fallback=fallback, own=own)

    def tune(
        self, templates: Queries, *, ahead: bool = False, always: bool = False
    ) -> None:
        """Choose the method and its parameters, for queries like these.

        ``ahead``: more rows will come, so without queries make do with random patterns.
        ``always``: the same, and score even a grid of one point.
        """
        if not len(templates):
            if not (ahead or always) or not len(self.pool.donors):
                return
            rng = np.random.default_rng(self.settings.seed)
            templates = random_templates(self.pool, self.total, rng)
        if self.settings.method == "auto":
            self.choice = choose(
                self.pool, templates, self.metric, self.settings, has_zero=self.has_zero
            )
            self.method_name = self.choice.method if self.choice else CANDIDATES[0]
        method, grid = METHODS[self.method_name], self._grid()
        self.tuned = Tuned.untuned(grid, self.metric)
        if grid.size > 1 or always:
            self.tuned = tune(
                method, self.pool, templates, grid, self.metric, self.settings
            )
            if grid.size > 1 and not self.tuned.n_scored:
                self.notes[Note.NOT_TUNED] = self.pool.origin

    @property
    def was_tuned(self) -> bool:
        return bool(self.tuned.n_scored) or self.choice is not None

    @property
    def method(self) -> Method:
        if self._method is None:
            self._method = METHODS[self.method_name](
                self.pool.donors, self.settings.workers, self.settings.seed
            )
        return self._method

    def estimate(self, queries: Queries, *, record: bool = False) -> Estimate:
        return estimate_tuned(
            lambda some, k, alpha: self.method.estimate(some, k, alpha, record=record),
            queries,
            self.tuned,
        )

    def fill(self, plan: Plan, estimate: Estimate) -> Filled:
        if self.pool.real is not None:
            plan.flag(np.ones(len(plan.queries), bool), Status.INCOMPLETE_DONORS)
        filled = finish(plan, estimate, self.tuned, self.settings)
        if estimate.links is not None:
            links = estimate.links
            sections = np.bincount(plan.row)[plan.row[links.query]]
            filled.links = Links(
                plan.row[links.query],
                self.pool.origin[links.donor],
                links.distance,
                links.weight / sections,
            )
        return filled

    def _grid(self) -> Grid:
        return Grid.of(METHODS[self.method_name], self.settings, has_zero=self.has_zero)

    def _gather(self, table: Table, reference: Table | None) -> Pool:
        source = table if reference is None else reference
        wanted = self.settings.donors
        few = donors.too_few_complete(len(source.complete), len(source.incomplete))
        if wanted == "complete" or (wanted == "auto" and not few):
            return Pool.complete_rows(source)
        same = reference is None or same_units(table, reference)
        pool = donors.all_rows(source, self.total if same else Total(), self.settings)
        if wanted == "auto" and pool.real is not None:
            self.notes[Note.INCOMPLETE_DONORS] = source.complete
        return pool


def estimate_tuned(estimator: Estimator, queries: Queries, tuned: Tuned) -> Estimate:
    """Estimate each query at its own point of the grid."""
    result = Estimate.blank(queries)
    for which, k, alpha in tuned.batches(queries):
        if len(which) == len(queries):
            return estimator(queries, k, alpha)
        result.put(which, estimator(queries.take(which), k, alpha))
    return result


def finish(plan: Plan, estimate: Estimate, tuned: Tuned, settings: Settings) -> Filled:
    """Complete a plan's rows, and note the parameters that each one used."""
    ks, alphas = tuned.grid.point(tuned.points(plan.queries))
    # A wide neighbourhood that the method picked itself is no promise to the caller.
    plan.finish(estimate, ks if settings.ks else np.minimum(ks, ENOUGH_DONORS))
    k, alpha = np.full((2, len(plan.rows)), np.nan)
    k[plan.row], alpha[plan.row] = ks, alphas
    return Filled(plan.rows, plan.values, plan.status, plan.totals, k, alpha)
