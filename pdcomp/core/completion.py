"""One table's trip: total, censored cells, donors, parameters, fill."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.censoring.cells import CensoredCells
from pdcomp.core.draws import draw_queries
from pdcomp.core.imputer import Filled, Imputer
from pdcomp.core.queries import Estimate
from pdcomp.core.read_total import read_total, same_units
from pdcomp.core.status import Note, Status
from pdcomp.core.table import Settings, Table
from pdcomp.core.totals import Total


class Completion:
    """Learns from a table, or from a reference, in order to fill that table."""

    def __init__(
        self,
        table: Table,
        reference: Table | None,
        settings: Settings,
        *,
        always_tune: bool = False,
    ) -> None:
        self.table = table
        self.total, self.notes = read_total(table, reference, settings)
        self._censoring = None
        if table.limits is not None and not np.isnan(table.limits).all():
            alike = reference is None or same_units(table, reference)
            if not alike:
                self.notes[Note.REFERENCE_NOT_MODELLED] = table.incomplete
            self._censoring = CensoredCells(
                table,
                table.limits,
                reference if alike else None,
                self.total,
                settings.workers,
            )
            table = replace(table, values=self._censoring.fill(), limits=None)
        self._uncensored = table.values
        self.unseen = _never_observed(table, reference, self.total)
        if self.unseen.any():
            # The other parts are a composition of their own, with its own total.
            table = table.take_parts(~self.unseen)
            if reference is not None:
                reference = reference.take_parts(~self.unseen)
            inner = replace(settings, total=None if settings.total is None else "auto")
            self.total, self.notes = read_total(table, reference, inner)
            self.notes.pop(Note.TOO_FEW_FOR_TOTAL, None)
        self.imputer = Imputer(table, reference, self.total, settings)
        self.plan = self.imputer.plan(table, learned_from=True)
        self.imputer.tune(self.plan.queries, always=always_tune)
        if len(self.plan.queries):
            self.notes |= self.imputer.notes
        if not len(self.table.incomplete):
            self.notes = {}

    def fill(self, *, record: bool = False) -> Filled:
        return self._fill(self.imputer.estimate(self.plan.queries, record=record))

    def _fill(self, estimate: Estimate) -> Filled:
        filled = self.imputer.fill(self.plan, estimate)
        if self._censoring is None and not self.unseen.any():
            return filled
        rows = self.table.incomplete
        inner = np.searchsorted(rows, filled.rows)
        values = self._uncensored[rows]
        values[np.ix_(inner, ~self.unseen)] = filled.values
        status = np.zeros(len(rows), dtype=np.int64)
        status[inner] = filled.status
        totals = self.total.by_row(self.table)[rows]
        k, alpha = np.full((2, len(rows)), np.nan)
        totals[inner], k[inner], alpha[inner] = filled.totals, filled.k, filled.alpha
        if self._censoring is not None:
            status |= self._censoring.status()[rows]
        if self.unseen.any():
            lacking = np.isnan(values[:, self.unseen]).any(axis=1)
            status[lacking] |= Status.UNFILLED_NEVER_OBSERVED.value
        links = filled.links
        if links is not None:
            links = links._replace(query=inner[links.query])
        return Filled(rows, values, status, totals, k, alpha, links)

    def draw(self, m: int) -> tuple[Filled, Floats]:
        """The single fill, and m draws of its cells as (draw, gap), row by row."""
        estimate = self.imputer.estimate(self.plan.queries)
        filled = self._fill(estimate)
        rng = np.random.default_rng([self.imputer.settings.seed, 1])
        gaps = np.isnan(self.table.values[filled.rows])
        cell = np.full(gaps.shape, -1)
        cell[gaps] = np.arange(np.count_nonzero(gaps))
        draws = np.tile(filled.values[gaps], (m, 1))
        row = np.searchsorted(filled.rows, self.plan.rows[self.plan.row])
        query, part = np.nonzero(self.plan.queries.target)
        cells = cell[row[query], np.flatnonzero(~self.unseen)[part]]
        few = draw_queries(self.imputer, self.plan.queries, estimate, rng, draws, cells)
        filled.status[row[few]] |= Status.FEW_DONORS.value
        draws[:, np.isnan(filled.values[gaps])] = np.nan
        if self._censoring is not None:
            self._censoring.draw(draws, ~np.isnan(filled.totals), rng)
        return filled, draws


def _never_observed(table: Table, reference: Table | None, total: Total) -> Bools:
    """The parts that no donor has, unless subtraction can stand in for them."""
    source = table if reference is None else reference
    nothing = np.zeros(table.values.shape[1], dtype=bool)
    if len(source.complete) or table.subtotals is not None:
        return nothing
    missing, known = np.isnan(source.values), np.nansum(source.values, axis=1)
    unseen = missing[known > 0].all(axis=0)
    totals, single = total.by_row(source), missing.sum(axis=1) == 1
    room = totals - known > total.leeway(totals)
    # Rows in which subtraction finds nothing cannot show others how much to put there.
    subtracted = (single & room).any() or (single & ~np.isnan(totals)).all()
    if (subtracted and not total.noise) or np.count_nonzero(~unseen) < 2:
        return nothing
    return unseen & np.isnan(table.values).any(axis=0)
