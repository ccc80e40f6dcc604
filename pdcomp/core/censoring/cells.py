"""A table's censored cells. They are filled first, so that their rows can donate."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.censoring.model import HIGHEST, CensoredModel
from pdcomp.core.status import Status
from pdcomp.core.table import Table
from pdcomp.core.totals import Total
from pdcomp.core.workers import Workers

# A noisy total binds a row whose limits add up to this many of its deviations.
LARGE = 20


class CensoredCells:
    def __init__(
        self,
        table: Table,
        limits: Floats,
        reference: Table | None,
        total: Total,
        workers: Workers,
    ) -> None:
        self._table, self._limits, self._noise = table, limits, total.noise
        self._censored = ~np.isnan(limits)
        self._only_censored = np.all(np.isnan(table.values) == self._censored, axis=1)
        totals = total.by_row(table)
        remainder = totals - np.nansum(table.values, axis=1)
        capacity = np.nansum(limits, axis=1)
        if total.noise:
            remainder[capacity < LARGE * total.noise] = np.nan
            near = self._only_censored & (remainder < capacity + total.leeway(totals))
            remainder[near] = np.minimum(remainder, capacity - total.noise)[near]
        too_much = self._only_censored & (remainder >= capacity)
        self._conflict = (capacity > 0) & ((remainder <= 0) | too_much)
        values, group = table.values, table.group
        if reference is not None:
            values = np.vstack([values, reference.values])
            limits = np.vstack([limits, np.full(reference.values.shape, np.nan)])
            group = np.concatenate([group, reference.group])
            remainder = np.concatenate([remainder, np.full(len(reference), np.nan)])
        self._remainder = remainder
        self._model = CensoredModel(values, limits, group, workers)

    def fill(self) -> Floats:
        return self._model.fill(self._remainder)[: len(self._table)]

    def status(self) -> Ints:
        return (
            np.any(self._censored, axis=1) * Status.CENSORED.value
            | self._conflict * Status.LIMIT_CONFLICT.value
            | self._model.unmodelled[: len(self._table)] * Status.LIMIT_RULE.value
        )

    def draw(self, draws: Floats, bound: Bools, rng: np.random.Generator) -> None:
        """Put the censored cells in ``draws``, which is (draw, gap).

        In an incomplete row that is ``bound`` by a total, other gaps make up the rest.
        """
        rows = self._table.incomplete
        gaps = np.isnan(self._table.values[rows])
        censored, row = self._censored[rows][gaps], np.nonzero(gaps)[0]
        remainder = np.where(bound, self._remainder[rows], np.nan)
        drawn = self._model.draws(self._remainder, len(draws), rng)
        if self._noise:
            error = rng.normal(0, self._noise, (len(draws), len(rows)))
            free = ~(self._only_censored[rows] & (remainder > 0))
            factor = np.exp(np.clip(error / np.where(free, np.inf, remainder), -1, 1))
            ceilings = HIGHEST * self._limits[self._censored]
            drawn = np.minimum(drawn * factor[:, row[censored]], ceilings)
            remainder = remainder + error
        draws[:, censored] = drawn
        starts = np.searchsorted(row, np.arange(len(rows)))
        taken = np.add.reduceat(np.where(censored, draws, 0), starts, axis=1)
        others = np.add.reduceat(np.where(censored, 0, draws), starts, axis=1)
        left = remainder - taken
        adjust = (left > 0) & (others > 0)
        factor = np.divide(left, others, out=np.ones_like(left), where=adjust)
        draws[:, ~censored] *= factor[:, row[~censored]]
