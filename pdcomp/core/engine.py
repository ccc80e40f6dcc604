"""From table to fill, stage by stage: ``fit(table, settings).fill(rows)``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.constraints.reading import Evidence, read_total, same_units
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate
from pdcomp.core.data.rows import Filled as Filled
from pdcomp.core.data.rows import Rows
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.model import CensoredModel
from pdcomp.core.stages import balance, censor, check, counts, draw, estimate, meet
from pdcomp.core.stages.donors import gather
from pdcomp.core.stages.estimate import Estimator, Pending, Purpose
from pdcomp.core.stages.total import scope
from pdcomp.core.workers import one_blas_thread


@one_blas_thread()
def fit(
    table: Table,
    settings: Settings,
    reference: Table | None = None,
    evidence: Evidence | None = None,
    **purpose: bool,
) -> Fitted:
    """Learn to fill rows like the table's, from its own or from a reference's.

    ``evidence`` is on the total, from a whole table of which this one is a sample.
    """
    aim, whole = Purpose(**purpose), read_total(table, reference, settings, evidence)
    alike = reference is None or same_units(table, reference)
    both = table.joined(reference if alike else None)
    censoring = censor.learn(both, settings.workers, ahead=aim.ahead)
    own = censor.fill(Rows.of(table), censoring, whole.total)
    rows = own.table
    seen = scope(rows, reference, whole, settings)
    source = (rows if reference is None else reference).take_parts(seen.seen)
    rows = rows.take_parts(seen.seen)
    if censoring is not None and not alike:
        seen.notes[Note.REFERENCE_NOT_MODELLED] = table.incomplete
    donors, notes = gather(source, seen.total if alike else Total(), settings)
    seen.notes.update(notes)
    has_zero = rows.has_zero or source.has_zero
    learned = estimate.learn(rows, donors, seen, settings, aim, has_zero=has_zero)
    counting = counts.learn(table if reference is None else reference, settings)
    models: dict[str, Any] = {"censoring": censoring, "counting": counting}
    ranges = check.Ranges.of(both.values)
    kept = None if aim.ahead or censoring is None else own
    return Fitted(**vars(learned), **models, total=whole.total, ranges=ranges, own=kept)


@dataclass(frozen=True)
class Fitted(Estimator):
    """All that was learned from a table. It adds the other stages to the estimator."""

    total: Total
    censoring: CensoredModel | None
    counting: counts.CountModel | None
    ranges: check.Ranges
    own: Rows | None  # the table with its censored cells filled, to do that once

    @one_blas_thread()
    def fill(self, table: Table, *, record: bool = False) -> Filled:
        pending = self.prepare(table)
        found = self.estimate(pending.plan.queries, record=record)
        filled = self.finish(pending, found)
        return counts.fill(table, filled, self.counting, self.settings)

    def prepare(self, table: Table) -> Pending:
        """The stages before the donors are asked. Dask asks them itself."""
        if self.own is not None and self.own.given is table:
            rows = self.own.take(table.incomplete)
        else:
            rows = Rows.of(table.take(table.incomplete))
            rows = censor.fill(rows, self.censoring, self.total)
        return Pending(table.incomplete, rows, self.plan(rows))

    def finish(self, pending: Pending, found: Estimate) -> Filled:
        rows = meet.subtotals(self.placed(pending, found), self.total)
        if self.settings.estimate == "mean":
            rows = draw.mean(*self._drawn(rows, pending, found, None))
        return self._checked(rows, pending, found)

    @one_blas_thread()
    def draw(self, table: Table, m: int) -> tuple[Filled, Bools, Floats]:
        """The single fill, the cells to draw, and their m draws as (draw, cell)."""
        pending = self.prepare(table)
        found = self.estimate(pending.plan.queries)
        rows = meet.subtotals(self.placed(pending, found), self.total)
        rows, draws = self._drawn(rows, pending, found, m)
        filled, how = self._checked(rows, pending, found), (self.total, self.settings)
        draws = balance.balance_draws(rows.given, filled, draws, *how)
        filled = counts.fill(table, filled, self.counting, self.settings)
        return filled, *counts.draw(table, draws, self.counting, self.settings)

    def _drawn(
        self, rows: Rows, pending: Pending, found: Estimate, m: int | None
    ) -> tuple[Rows, Floats]:
        return draw.draws(rows, pending, found, self, self.censoring, self.total, m)

    def _checked(self, rows: Rows, pending: Pending, found: Estimate) -> Filled:
        places, _, plan = pending
        rows = balance.balance(rows, plan.totals, self.total, self.settings)
        rows, outside = check.in_range(rows, self.ranges)
        how = plan.totals, self.points(plan), outside, self.links(plan, found)
        return Filled(places, rows.values, rows.status, *how)

    def with_donors(self, table: Table) -> Fitted:
        """The same total and parameters, with donors of the same kind from a table."""
        rows = censor.fill(Rows.of(table), self.censoring, self.total).table
        kind: Any = "complete" if self.counts.by_part is None else "all"
        settings = replace(self.settings, donors=kind)
        donors, _ = gather(rows.take_parts(self.seen), self.seen_total, settings)
        counts = replace(DonorCounts.of(donors), typical=self.counts.typical)
        blend = self.blend.with_donors(donors, self.settings.workers)
        return replace(self, counts=counts, blend=blend)
