"""The one trip from table to fill: ``fit(table, settings).fill(rows)``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.blend import Blend, Member
from pdcomp.core.constraints.meeting import meet
from pdcomp.core.constraints.plan import Plan
from pdcomp.core.constraints.reading import Evidence, read_total, same_units
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note, Status
from pdcomp.core.data.table import Table
from pdcomp.core.distances import Metric, scoring_metric
from pdcomp.core.donors import gather
from pdcomp.core.draws.sampling import draw_targets
from pdcomp.core.methods import METHODS, method_named
from pdcomp.core.methods.base import Method
from pdcomp.core.methods.censored.model import CensoredModel
from pdcomp.core.validation.choosing import Choice, choose
from pdcomp.core.validation.doubts import Ranges
from pdcomp.core.validation.hiding import random_templates
from pdcomp.core.validation.tuning import Tuned, tune
from pdcomp.core.workers import one_blas_thread

ENOUGH_DONORS = 10
EXPLAINED = (Status.FAR_BELOW_TOTAL | Status.FAR_ABOVE_DONORS | Status.AT_TOTAL).value


@dataclass(frozen=True)
class Filled:
    """A table's incomplete rows, completed as far as they can be."""

    rows: Ints  # where they are in the table
    values: Floats
    status: Ints
    totals: Floats
    point: Ints  # of the method's grid; -1 where no donor was asked
    outside: Bools  # the cells that lie far outside their part's range
    links: Links | None = None  # from places in ``rows`` to the donors' positions

    @property
    def asked(self) -> int:
        return int(np.count_nonzero(self.point >= 0))


@dataclass(frozen=True)
class Pending:
    """A table's incomplete rows, with all done that needs no donor."""

    rows: Ints
    given: Table  # those rows
    gaps: Table  # and the same with their censored cells filled
    status: Ints
    plan: Plan


@dataclass(frozen=True)
class Fitted:
    """All that was learned from a table. It fills each row on its own."""

    settings: Settings
    total: Total
    censoring: CensoredModel | None
    unmeasured: Bools  # the parts that no donor has
    # The others, unless subtraction finds those: a composition of their own.
    seen: Bools
    seen_total: Total
    counts: DonorCounts
    blend: Blend
    metric: Metric
    ranges: Ranges
    notes: Mapping[Note, Ints]  # each with the rows that it is about
    choice: Choice | None = None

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

    @one_blas_thread()
    def fill(self, table: Table, *, record: bool = False) -> Filled:
        pending = self.prepare(table)
        return self.finish(pending, self.estimate(pending.plan.queries, record=record))

    def with_donors(self, table: Table) -> Fitted:
        """The same total and parameters, with donors of the same kind from a table."""
        rows = _uncensored(table, self.censoring, self.total)[0].take_parts(self.seen)
        kind: Any = "complete" if self.counts.by_part is None else "all"
        donors, _ = gather(rows, self.seen_total, replace(self.settings, donors=kind))
        counts = replace(DonorCounts.of(donors), typical=self.counts.typical)
        blend = self.blend.with_donors(donors, self.settings.workers)
        return replace(self, counts=counts, blend=blend)

    def prepare(self, table: Table) -> Pending:
        given = table.take(table.incomplete)
        gaps, status = _uncensored(given, self.censoring, self.total)
        seen = gaps.take_parts(self.seen)
        plan = Plan(seen, self.seen_total, self.counts, self.settings.fallback)
        return Pending(table.incomplete, given, gaps, status, plan)

    def estimate(self, queries: Queries, *, record: bool = False) -> Estimate:
        return self.blend.estimate(queries, self.settings.workers, record=record)

    def finish(self, pending: Pending, estimate: Estimate) -> Filled:
        plan, values = pending.plan, pending.gaps.values.copy()
        point = np.full(len(values), -1)
        point[plan.row] = points = self.tuned.points(plan.queries)
        ks = np.array(self.tuned.grid.axes["k"])
        # A wide neighbourhood that the method picked itself is no promise.
        ks = ks if "k" in self.settings.parameters else ks.clip(max=ENOUGH_DONORS)
        values[:, self.seen], status = plan.finish(estimate, ks[points % len(ks)])
        if self.censoring is not None:
            status |= pending.status
            status[status & Status.CENSORED.value > 0] &= ~Status.AT_TOTAL.value
        if plan.queries.context is not None:
            empty = status[plan.row] & Status.FROM_CONTEXT.value > 0
            blind = ~self.blend.informs(plan.queries.take(empty))
            status[plan.row[empty][blind]] |= Status.NEAR_AVERAGE.value
        usual = self.settings.donors == "auto"
        usual &= Note.INCOMPLETE_DONORS not in self.notes
        if self.method.donors.measured is not None and not usual:
            status[plan.row] |= Status.INCOMPLETE_DONORS.value
        if not self.seen.all():
            lacking = np.isnan(values[:, ~self.seen]).any(axis=1)
            status[lacking] |= Status.UNFILLED_NEVER_OBSERVED.value
        given = pending.given
        if given.subtotals is not None:
            values = self.reconciled(given, values)
            left = status & Status.UNFILLED_CONTRADICTION.value > 0
            values[left] = given.values[left]
            status[left] = Status.UNFILLED_CONTRADICTION
        outside = self.ranges.outside(given.values, values)
        if outside.any():
            # What subtraction finds may be next to nothing, and needs no warning.
            subtracted = status & Status.SUBTRACTED.value > 0
            outside[subtracted] &= values[subtracted] > self.ranges.high
            outside[given.censored] = outside[status & EXPLAINED > 0] = False
            status[outside.any(axis=1)] |= Status.OUT_OF_RANGE.value
        links = estimate.links
        if links is not None:
            links = links.pooled(plan.row, 1 / np.bincount(plan.row)[plan.row])
            links = replace(links, donor=self.method.donors.position[links.donor])
        return Filled(pending.rows, values, status, plan.totals, point, outside, links)

    def reconciled(self, given: Table, values: Floats) -> Floats:
        """The values, moved to meet the subtotals and the total."""
        rows, total = np.flatnonzero(~np.isnan(row_sums(values))), self.total
        values, given = values.copy(), given.take(rows)
        if total.noise:  # the fills have weighed it already, so their own sums count
            total = replace(total, given=True)
            given = replace(given, totals=row_sums(values[rows]))
        values[rows] = meet(given, values[rows], np.ones(1), total)[0]
        return values

    @one_blas_thread()
    def draw(self, table: Table, m: int) -> tuple[Filled, Floats]:
        """The single fill, and m draws of its cells as (draw, gap), row by row."""
        pending = self.prepare(table)
        plan, given = pending.plan, pending.given
        estimate = self.estimate(plan.queries)
        filled, gaps = self.finish(pending, estimate), np.isnan(given.values)
        rng = np.random.default_rng([self.settings.seed, 1])
        cell = np.cumsum(gaps).reshape(gaps.shape) - 1
        draws = np.tile(filled.values[gaps], (m, 1))
        query, part = np.nonzero(plan.queries.target)
        draws[:, cell[:, self.seen][plan.row[query], part]], few = draw_targets(
            self.blend, plan.queries, estimate, m, rng, self.settings.workers
        )
        filled.status[plan.row[few]] |= Status.FEW_DONORS.value
        censored = np.any(given.censored, axis=1)
        if self.censoring is not None and censored.any():
            some = given.take(censored)
            drawn = self.censoring.draw(some, self.total, m, rng)
            draws[:, cell[given.censored]] = drawn[:, some.censored]
        draws[:, np.isnan(filled.values[gaps])] = np.nan
        # Cells that were drawn apart must meet their totals together.
        apart = censored | (given.subtotals is not None)
        some, cells = given.take(apart), cell[gaps & apart[:, None]]
        for draw in draws if apart.any() else ():
            values = some.values.copy()
            values[gaps[apart]] = draw[cells]
            draw[cells] = self.reconciled(some, values)[gaps[apart]]
        return filled, draws


@one_blas_thread()
def fit(
    table: Table,
    settings: Settings,
    reference: Table | None = None,
    *,
    ahead: bool = False,
    always_tune: bool = False,
    worth: bool = False,
    evidence: Evidence | None = None,
) -> Fitted:
    """Learn to fill rows like the table's, from its own or from a reference's.

    ``ahead``: other rows will come, so without gaps tune on random ones.
    ``always_tune``: the same, and score even a grid of one point.
    ``worth``: measure what each kind of context is worth.
    ``evidence``: on the total, from a whole table of which this one is a sample.
    """
    total, notes = read_total(table, reference, settings, evidence)
    alike = reference is None or same_units(table, reference)
    both = table if reference is None or not alike else _joined(table, reference)
    censoring = None
    if table.upper is not None and (ahead or table.censored.any()):
        censoring = CensoredModel.fit(both)
        if not alike:
            notes[Note.REFERENCE_NOT_MODELLED] = table.incomplete
    rows, _ = _uncensored(table, censoring, total)
    source = rows if reference is None else reference
    unmeasured = np.zeros(rows.values.shape[1], dtype=bool)
    if not len(source.complete):
        unmeasured = np.all(np.isnan(source.values), axis=0)
    seen = ~_never_observed(rows, source, total)
    rows, seen_total = rows.take_parts(seen), total
    reference = None if reference is None else reference.take_parts(seen)
    if not seen.all():
        inner = replace(settings, total=None if settings.total is None else "auto")
        seen_total, notes = read_total(rows, reference, inner)
        notes.pop(Note.TOO_FEW_FOR_TOTAL, None)

    source = rows if reference is None else reference
    donors, on_donors = gather(source, seen_total if alike else Total(), settings)
    notes |= on_donors
    counts, has_zero = DonorCounts.of(donors), rows.has_zero or source.has_zero
    metric, choice = scoring_metric(has_zero=has_zero), None
    kind = method_named(settings.method)
    grid = kind.grid(settings.parameters, has_zero=has_zero)
    name = "local" if settings.method == "auto" else settings.method
    lead = Member(name, kind(donors, settings.seed), Tuned.untuned(grid))
    blend = Blend((lead,))
    blends = settings.method == "auto" or table.context is not None
    if len(donors) and (grid.size > 1 or always_tune or blends):
        gaps = rows.take(rows.incomplete)
        templates = Plan(gaps, seen_total, counts, settings.fallback).queries
        if not len(templates) and (ahead or always_tune):
            rng = np.random.default_rng(settings.seed)
            templates = random_templates(donors, seen_total, rng)
        if len(templates) and (grid.size > 1 or (always_tune and not blends)):
            tuned = tune(kind, donors, templates, grid, metric, settings)
            lead = replace(lead, tuned=tuned)
            blend = Blend((lead,))
            if grid.size > 1 and not lead.tuned.n_scored:
                notes[Note.NOT_TUNED] = donors.position
        if len(templates) and blends:
            closed = seen_total.kind != "unknown"
            blend, choice = choose(lead, templates, closed, metric, settings, worth)
    if len(worse := (choice or lead.tuned).worse):
        notes[Note.WORSE_THAN_MEDIAN] = np.flatnonzero(seen)[worse]
    learned = counts, blend, metric, Ranges.of(both.values), notes, choice
    return Fitted(settings, total, censoring, unmeasured, seen, seen_total, *learned)


def _joined(table: Table, reference: Table) -> Table:
    none = None if table.upper is None else np.full(reference.values.shape, np.nan)
    plain = replace(table, totals=None, subtotals=None)
    return Table.concat([plain, replace(reference, upper=none, lower=none)])


def _uncensored(
    table: Table, model: CensoredModel | None, total: Total
) -> tuple[Table, Ints]:
    """Censored cells are filled first, so that their rows can donate."""
    status = np.zeros(len(table), dtype=np.int64)
    if model is None or not (which := np.any(table.censored, axis=1)).any():
        return table, status
    values = table.values.copy()
    values[which], status[which] = model.fill(table.take(which), total)
    totals = table.totals
    if total.given:  # what the bounds force beyond the total is no fault of other gaps
        totals, known = total.by_row(table), row_sums(np.fmax(values, 0))
        forced = (status & Status.LIMIT_CONFLICT.value > 0) & (known > totals)
        totals[forced] = known[forced]
    return replace(table, values=values, totals=totals, upper=None, lower=None), status


def _never_observed(table: Table, source: Table, total: Total) -> Bools:
    """The parts that no donor has, unless subtraction can stand in for them."""
    nothing = np.zeros(table.values.shape[1], dtype=bool)
    if len(source.complete) or table.subtotals is not None:
        return nothing
    missing, known = np.isnan(source.values), row_sums(np.fmax(source.values, 0))
    unseen = missing[known > 0].all(axis=0)
    totals, single = total.by_row(source), missing.sum(axis=1) == 1
    room = totals - known > total.leeway(totals)
    # Rows in which subtraction finds nothing cannot show others how much to put there.
    subtracted = (single & room).any() or (single & ~np.isnan(totals)).all()
    if (subtracted and not total.noise) or np.count_nonzero(~unseen) < 2:
        return nothing
    return np.any(unseen & np.isnan(table.values), axis=0)
