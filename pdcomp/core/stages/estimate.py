"""Estimate the gaps from the donors, by a method that cross-validation has tuned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Ints
from pdcomp.core.blend import Blend, Member
from pdcomp.core.constraints.plan import Plan
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.data.rows import Rows
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note, Status
from pdcomp.core.data.table import Table
from pdcomp.core.distances import Metric, scoring_metric
from pdcomp.core.methods import METHODS, method_named
from pdcomp.core.methods.base import Method
from pdcomp.core.stages.total import Scope
from pdcomp.core.validation.choosing import Choice, choose
from pdcomp.core.validation.hiding import random_templates
from pdcomp.core.validation.tuning import Tuned, tune

ENOUGH_DONORS = 10  # the paper's largest k


class Purpose(NamedTuple):
    """What a fit is for, beyond filling its own table."""

    ahead: bool = False  # other rows will come, so without gaps tune on random ones
    always_tune: bool = False  # the same, and score even a grid of one point
    worth: bool = False  # measure what each kind of context is worth
    draws: bool = False  # the gaps will be drawn


class Pending(NamedTuple):
    """A table's incomplete rows, with all done that needs no donor."""

    places: Ints  # in the table
    rows: Rows
    plan: Plan


@dataclass(frozen=True)
class Estimator:
    settings: Settings
    unmeasured: Bools  # these three as in a `Scope`
    seen: Bools
    seen_total: Total
    counts: DonorCounts
    blend: Blend
    metric: Metric
    notes: Mapping[Note, Ints]  # each with the rows that it is about
    choice: Choice | None

    @cached_property
    def lead(self) -> Member:
        """The method with most weight. The first one's variants count toward it."""
        members = self.blend.members
        if self.choice is not None:
            for member, weight in zip(members, self.choice.weights, strict=True):
                if weight > 0.5 and member.name in METHODS:
                    return member
        return members[0]

    @property
    def method(self) -> Method:
        return self.lead.method

    @property
    def tuned(self) -> Tuned:
        return self.lead.tuned

    def plan(self, rows: Rows) -> Plan:
        seen = rows.table.take_parts(self.seen)
        return Plan(seen, self.seen_total, self.counts, self.settings.fallback)

    def estimate(self, queries: Queries, *, record: bool = False) -> Estimate:
        return self.blend.estimate(queries, self.settings.workers, record=record)

    def placed(self, pending: Pending, estimate: Estimate) -> Rows:
        """The rows with the estimate in their gaps."""
        _, rows, plan = pending
        values = rows.values.copy()
        values[:, self.seen], status = plan.finish(estimate, self._enough(plan.queries))
        # A censored cell that took all the room is no sign of a row closed too early.
        status[rows.took(Status.CENSORED)] &= ~Status.AT_TOTAL.value
        if plan.queries.context is not None:
            empty = status[plan.row] & Status.FROM_CONTEXT.value > 0
            blind = ~self.blend.informs(plan.queries.take(empty))
            status[plan.row[empty][blind]] |= Status.NEAR_AVERAGE.value
        unusual = self.settings.donors == "all" or Note.INCOMPLETE_DONORS in self.notes
        if unusual and self.method.donors.measured is not None:
            status[plan.row] |= Status.INCOMPLETE_DONORS.value
        lacking = np.isnan(values[:, ~self.seen]).any(axis=1)
        status[lacking] |= Status.UNFILLED_NEVER_OBSERVED.value
        return rows.after(values, status)

    def points(self, plan: Plan) -> Ints:
        """Each row's point of the grid; -1 where no donor was asked."""
        point = np.full(len(plan.values), -1)
        point[plan.row] = self.tuned.points(plan.queries)
        return point

    def links(self, plan: Plan, estimate: Estimate) -> Links | None:
        """From the rows to the donors' positions."""
        if estimate.links is None:
            return None
        links = estimate.links.pooled(plan.row, 1 / np.bincount(plan.row)[plan.row])
        return replace(links, donor=self.method.donors.position[links.donor])

    def _enough(self, queries: Queries) -> Ints:
        """How many donors each query should have. k is a grid's last axis."""
        ks = np.array(self.tuned.grid.axes.get("k", [1]))
        # A wide neighbourhood that the method picked itself is no promise.
        ks = ks if "k" in self.settings.parameters else ks.clip(max=ENOUGH_DONORS)
        return ks[self.tuned.points(queries) % len(ks)]


def learn(
    rows: Table,
    donors: Table,
    scope: Scope,
    settings: Settings,
    purpose: Purpose,
    *,
    has_zero: bool,
) -> Estimator:
    """Tune the method on the rows' own patterns, then weigh it against others."""
    counts, metric = DonorCounts.of(donors), scoring_metric(has_zero=has_zero)
    kind, notes = method_named(settings.method), dict(scope.notes)
    grid = kind.grid(settings.parameters, has_zero=has_zero)
    name = "local" if settings.method == "auto" else settings.method
    lead = Member(name, kind(donors, settings.seed), Tuned.untuned(grid))
    blend, choice = Blend((lead,)), None
    blends = settings.method == "auto" or rows.context is not None
    tunes = grid.size > 1 or (purpose.always_tune and not blends)
    if len(donors) and (tunes or blends):
        gaps = rows.take(rows.incomplete)
        own = templates = Plan(gaps, scope.total, counts, settings.fallback).queries
        if not len(own) and (purpose.ahead or purpose.always_tune):
            rng = np.random.default_rng(settings.seed)
            templates = random_templates(donors, scope.total, rng)
        if len(templates) and tunes:
            tuned = tune(kind, donors, templates, grid, metric, settings)
            blend = Blend((lead := replace(lead, tuned=tuned),))
            if grid.size > 1 and not tuned.n_scored:
                notes[Note.NOT_TUNED] = donors.position
        if len(templates) and blends:
            how = scope.total.kind != "unknown", metric, settings
            blend, choice = choose(lead, templates, *how, purpose.worth, purpose.draws)
        doubts = lead.tuned.doubts if choice is None else choice.doubts
        if doubts is not None:
            moved = doubts.moved_sums(own.target.sum(axis=0) / len(rows))
            found = {Note.WORSE_THAN_MEDIAN: doubts.worse}
            if settings.estimate == "typical" and not purpose.draws:
                found[Note.SUMS_MOVED] = moved
            parts = np.flatnonzero(scope.seen)
            notes |= {note: parts[some] for note, some in found.items() if len(some)}
    where = scope.unmeasured, scope.seen, scope.total
    return Estimator(settings, *where, counts, blend, metric, notes, choice)
