"""The one trip from table to fill: ``fit(table, settings).fill(rows)``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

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
from pdcomp.core.data.table import NOWHERE, Table
from pdcomp.core.distances import Metric, scoring_metric
from pdcomp.core.donors import gather
from pdcomp.core.draws.hot_deck import draw_queries
from pdcomp.core.methods import METHODS, method_named
from pdcomp.core.methods.base import Method
from pdcomp.core.methods.censored.model import CensoredModel
from pdcomp.core.validation.choosing import Choice, choose
from pdcomp.core.validation.hiding import random_templates
from pdcomp.core.validation.tuning import Tuned, tune
from pdcomp.core.workers import one_blas_thread

ENOUGH_DONORS = 10


@dataclass(frozen=True)
class Filled:
    """A table's incomplete rows, completed as far as they can be."""

    rows: Ints  # where they are in the table
    values: Floats
    status: Ints
    totals: Floats
    point: Ints  # of the method's grid; -1 where no donor was asked
    links: Links | None = None  # from places in ``rows`` to the donors' positions

    @property
    def asked(self) -> int:
        return int(np.count_nonzero(self.point >= 0))


@dataclass(frozen=True)
class Pending:
    """A table's incomplete rows, with all done that needs no donor."""

    rows: Ints
    gaps: Table  # those rows, with their censored cells filled
    status: Ints
    plan: Plan


@dataclass(frozen=True)
class Fitted:
    """All that was learned from a table. It fills each row on its own."""

    settings: Settings
    total: Total
    censoring: CensoredModel | None
    unmeasured: Bools  # the parts that no donor has
    seen: (
        Bools  # the others, unless subtraction finds those: a composition of their own
    )
    seen_total: Total
    counts: DonorCounts
    blend: Blend
    metric: Metric
    notes: Mapping[Note, Ints]  # each with the rows that it is about
    choice: Choice | None = None

    @property
    def lead(self) -> Member:
        """The method with most weight. The first one's variants count toward it."""
        members = self.blend.members
        for member, weight in zip(
            members,
            self.blend.weights.mean(axis=0)
            if self.choice is None
            else self.choice.weights,
            strict=True,
        ):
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
        if self.counts.by_part is None:
            donors = rows.take(rows.complete)
        else:
            donors = donor_rules.all_rows(rows, self.seen_total, self.settings.workers)
        counts = replace(DonorCounts.of(donors), typical=self.counts.typical)
        method = METHODS[self.name](donors, self.settings.seed)
        return replace(self, counts=counts, method=method)

    def prepare(self, table: Table) -> Pending:
        gaps = table.take(table.incomplete)
        gaps, status = _uncensored(gaps, self.censoring, self.total)
        seen = gaps.take_parts(self.seen)
        plan = Plan(seen, self.seen_total, self.counts, self.settings.fallback)
        return Pending(table.incomplete, gaps, status, plan)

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
        status |= pending.status
        usual = (
            self.settings.donors == "auto" and Note.INCOMPLETE_DONORS not in self.notes
        )
        if self.method.donors.measured is not None and not usual:
            status[plan.row] |= Status.INCOMPLETE_DONORS.value
        if not self.seen.all():
            lacking = np.isnan(values[:, ~self.seen]).any(axis=1)
            status[lacking] |= Status.UNFILLED_NEVER_OBSERVED.value
        links = estimate.links
        if links is not None:
            links = links.pooled(plan.row, 1 / np.bincount(plan.row)[plan.row])
            links = replace(links, donor=self.method.donors.position[links.donor])
        return Filled(pending.rows, values, status, plan.totals, point, links)

    @one_blas_thread()
    def draw(self, table: Table, m: int) -> tuple[Filled, Floats]:
        """The single fill, and m draws of its cells as (draw, gap), row by row."""
        pending = self.prepare(table)
        plan, rows = pending.plan, table.take(pending.rows)
        estimate = self.estimate(plan.queries)
        filled, gaps = self.finish(pending, estimate), np.isnan(rows.values)
        rng = np.random.default_rng([self.settings.seed, 1])
        cell = np.cumsum(gaps).reshape(gaps.shape) - 1
        draws = np.tile(filled.values[gaps], (m, 1))
        query, part = np.nonzero(plan.queries.target)
        cells = cell[:, self.seen][plan.row[query], part]
        learned = self.blend, self.settings.workers
        few = draw_queries(*learned, plan.queries, estimate, rng, draws, cells)
        filled.status[plan.row[few]] |= Status.FEW_DONORS.value
        draws[:, np.isnan(filled.values[gaps])] = np.nan
        which = np.any(rows.censored, axis=1)
        if self.censoring is not None and which.any():
            some, cells = rows.take(which), cell[which][gaps[which]]
            drawn = self.censoring.draw(some, self.total, m, rng)
            for draw, values in zip(draws, drawn, strict=True):
                # The other gaps make up what the censored cells took or left.
                others = np.isnan(values)
                held = replace(some, values=values.copy())
                values[others] = draw[cell[which][others]]
                values, _ = meet(held, values, np.ones(values.shape), self.total)
                draw[cells] = values[gaps[which]]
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
    censoring = None
    if table.upper is not None and (ahead or table.censored.any()):
        both = table if reference is None or not alike else _joined(table, reference)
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
            lead = replace(
                lead, tuned=tune(kind, donors, templates, grid, metric, settings)
            )
            blend = Blend((lead,))
            if grid.size > 1 and not lead.tuned.n_scored:
                notes[Note.NOT_TUNED] = donors.position
        if len(templates) and blends:
            closed = seen_total.kind != "unknown"
            blend, choice = choose(lead, templates, closed, metric, settings, worth)
    learned = counts, blend, metric, notes, choice
    return Fitted(settings, total, censoring, unmeasured, seen, seen_total, *learned)


def _joined(table: Table, reference: Table) -> Table:
    none = np.full(reference.values.shape, np.nan)
    theirs = replace(
        reference, position=np.full(len(none), NOWHERE), upper=none, lower=none
    )
    plain = replace(table, totals=None, subtotals=None)
    return Table.concat([plain, theirs])


def _uncensored(
    table: Table, model: CensoredModel | None, total: Total
) -> tuple[Table, Ints]:
    """Censored cells are filled first, so that their rows can donate."""
    status = np.zeros(len(table), dtype=np.int64)
    if model is None or not (which := np.any(table.censored, axis=1)).any():
        return table, status
    values = table.values.copy()
    values[which], status[which] = model.fill(table.take(which), total)
    return replace(table, values=values, upper=None, lower=None), status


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
