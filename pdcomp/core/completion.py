"""One table's trip: total, censored cells, donors, parameters, fill."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.censoring import CensoredModel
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
            self._censoring = _Censoring(table, reference, self.total, settings)
            table = replace(table, values=self._censoring.fill(), limits=None)
        self._uncensored = table.values
        self.unseen = _never_observed(table, reference, self.total)
        total = self.total
        if self.unseen.any():
            # The other parts are a composition of their own, whose total is unknown.
            table, total = table.take_parts(~self.unseen), Total()
            reference = (
                None if reference is None else reference.take_parts(~self.unseen)
            )
        self.imputer = Imputer(table, reference, total, settings)
        self.plan = self.imputer.plan(table, learned_from=True)
        self.imputer.tune(self.plan.queries, always=always_tune)
        if len(self.plan.queries):
            self.notes |= self.imputer.notes
        if not len(self.table.incomplete):
            self.notes = {}
        if self.unseen.any():
            self.notes.pop(Note.TOO_FEW_FOR_TOTAL, None)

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
            self._censoring.draw(draws, gaps, filled, rng)
        return filled, draws


class _Censoring:
    """Censored cells come first: their rows can then donate, like complete ones."""

    def __init__(
        self, table: Table, reference: Table | None, total: Total, settings: Settings
    ) -> None:
        assert table.limits is not None
        values, limits, group = table.values, table.limits, table.group
        self._table, self._limits = table, limits
        self._censored = ~np.isnan(limits)
        self._remainder = total.by_row(table) - np.nansum(values, axis=1)
        if total.noise:
            self._remainder[:] = np.nan
        remainder = self._remainder
        if reference is not None and same_units(table, reference):
            values = np.vstack([values, reference.values])
            limits = np.vstack([limits, np.full(reference.values.shape, np.nan)])
            group = np.concatenate([group, reference.group])
            remainder = np.concatenate([remainder, np.full(len(reference), np.nan)])
        self._all_remainders = remainder
        self._model = CensoredModel(values, limits, group, settings.workers)

    def fill(self) -> Floats:
        return self._model.fill(self._all_remainders)[: len(self._table)]

    def status(self) -> Ints:
        censored = np.any(self._censored, axis=1)
        only_censored = np.all(np.isnan(self._table.values) == self._censored, axis=1)
        too_much = self._remainder >= np.nansum(self._limits, axis=1)
        conflict = censored & ((self._remainder <= 0) | (only_censored & too_much))
        return (
            censored * Status.CENSORED.value
            | conflict * Status.LIMIT_CONFLICT.value
            | self._model.unmodelled[: len(censored)] * Status.LIMIT_RULE.value
        )

    def draw(
        self, draws: Floats, gaps: Bools, filled: Filled, rng: np.random.Generator
    ) -> None:
        """Draw the censored cells; a row's other gaps make up the difference."""
        censored = self._censored[filled.rows][gaps]
        draws[:, censored] = self._model.draws(self._all_remainders, len(draws), rng)
        row = np.nonzero(gaps)[0]
        starts = np.searchsorted(row, np.arange(len(gaps)))
        taken = np.add.reduceat(np.where(censored, draws, 0), starts, axis=1)
        others = np.add.reduceat(np.where(censored, 0, draws), starts, axis=1)
        left = (
            np.where(np.isnan(filled.totals), np.nan, self._remainder[filled.rows])
            - taken
        )
        adjust = (left > 0) & (others > 0)
        factor = np.divide(left, others, out=np.ones_like(left), where=adjust)
        draws[:, ~censored] *= factor[:, row[~censored]]


def _never_observed(table: Table, reference: Table | None, total: Total) -> Bools:
    """The parts that no donor has, unless subtraction can stand in for them."""
    source = table if reference is None else reference
    nothing = np.zeros(table.values.shape[1], dtype=bool)
    if len(source.complete) or table.subtotals is not None:
        return nothing
    missing = np.isnan(source.values)
    unseen = missing[np.nansum(source.values, axis=1) > 0].all(axis=0)
    subtracted = (row_sums(missing * 1.0) == 1) & ~np.isnan(total.by_row(source))
    if (subtracted.any() and not total.noise) or np.count_nonzero(~unseen) < 2:
        return nothing
    return unseen & np.isnan(table.values).any(axis=0)
