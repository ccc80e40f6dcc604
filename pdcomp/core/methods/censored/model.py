"""Fills and draws for cells that lie below, above or between limits.

No donor has a value beyond a limit to lend, so each such cell gets a distribution from
the `Tobit` model. The fill is its median. Fills and draws are then moved by `meet`
until the row's sums hold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.constraints.meeting import bounds, meet, nearly_meet
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.cells import Cells, variance_from
from pdcomp.core.methods.censored.tobit import Conditioned, Tobit
from pdcomp.core.models import truncated_normal
from pdcomp.core.models.normal import LEAST_VARIANCE
from pdcomp.core.simplex import log
from pdcomp.core.workers import Workers

LEAST_DETECTED = 3  # values, to give a part a mean, a spread and one to spare
PLAIN_FRACTION = 0.65  # of the limit: the customary substitute
PLAIN_SPREAD = float(np.log(PLAIN_FRACTION) / ndtri(0.25))  # makes that the median
VAGUE_SPREAD = 3.0  # in logs: anything from a hundredth of the row's size upward
# A bound is doubted if a cell's centre lies beyond it by both of these: in spreads
# (chance does that once in 4,000 cells), and in logs (4.5 times).
UNLIKELY, FAR = 3.5, 1.5
LEAST_TIE = 0.1  # of the other gaps' variance; less widens their range by under 5%


@dataclass(frozen=True)
class CensoredModel:
    """A part with too few detected values is not modelled. Its cells' logs are
    half-normal from their bounds, with the median at 0.65 times a limit.
    """

    zero: Floats  # what a zero counts as: half the part's smallest value or limit
    modelled: Bools
    tobit: Tobit | None
    workers: Workers

    @classmethod
    def fit(cls, rows: Table, workers: Workers | None = None) -> CensoredModel:
        found, workers = rows.values > 0, workers or Workers()
        least = np.where(found, rows.values, bounds(rows, margin=0)[1])
        zero = least.min(axis=0, initial=1e300) / 2
        model = cls(zero, found.sum(axis=0) >= LEAST_DETECTED, None, workers)
        if not model.modelled.any():
            return model
        low, high = model._logs(rows)[..., model.modelled]
        tobit = Tobit.fit(rows.take_parts(model.modelled), low, high, workers)
        return replace(model, tobit=tobit)

    def fill(self, rows: Table, total: Total) -> tuple[Floats, Ints]:
        """The values with the censored cells filled, and the rows' statuses."""
        logs, variance, given = self._medians(rows)
        values, met = _met(rows, logs, variance, total)
        status = Status.CENSORED.value | ~met * Status.LIMIT_CONFLICT.value
        status |= rows.censored[:, ~self.modelled].any(axis=1) * Status.LIMIT_RULE.value
        if given is not None and not rows.stated_bounds:
            low, high = self._logs(rows)[..., self.modelled][:, *given.at]
            doubted = given.at[0][_unlikely(given.cells, low, high)]
            status[doubted] |= Status.LIMIT_UNLIKELY.value
        return np.where(rows.censored, values, rows.values), status

    def draw(
        self, rows: Table, total: Total, m: int, rng: np.random.Generator | None
    ) -> Floats:
        """(draw, row, part), with the censored cells drawn.

        So are the other gaps of a row in which a sum ties them to censored cells that
        are not small beside them. The rest stay NaN. Without ``rng`` the draws
        are spread evenly, for a mean.
        """
        logs, variance, given = self._medians(rows)
        gaps, plain = np.isnan(rows.values), np.isnan(rows.values) & ~self.modelled
        errors = gaps * variance * np.exp(2 * (logs - logs.max(axis=1, keepdims=True)))
        ours = row_sums(errors * rows.censored)
        tied = ours > LEAST_TIE * (row_sums(errors) - ours)
        summed = ~np.isnan(total.by_row(rows))
        if rows.subtotals is not None:
            summed |= ~np.isnan(rows.subtotals).all(axis=1)
        tied &= summed & ~np.any(plain & ~rows.censored, axis=1)
        kept, draws = rows.censored | tied[:, None], np.empty((m, *gaps.shape))

        def one(index: int) -> None:
            drawn, count = logs.copy(), np.count_nonzero(plain)
            chance = rng.random(count) if rng else (index + 0.5) / m
            drawn[plain] = self._plain(rows, chance)
            if given is not None:
                drawn[gaps & ~plain] = given.draw(rng) if rng else given.even(index, m)
            off = rng.normal(0, total.noise, len(rows)) if rng else 0.0
            values = _met(rows, drawn, variance, total, off)[0]
            draws[index] = np.where(kept, values, rows.values)

        self.workers.serial().map(one, range(m), "drawing")
        return draws

    def _logs(self, rows: Table) -> Floats:
        """Two bounds on each cell's log; they are equal where it is observed."""
        values = np.where(rows.values == 0, self.zero, rows.values)
        return log(np.where(np.isnan(values), bounds(rows, margin=0), values))

    def _medians(self, rows: Table) -> tuple[Floats, Floats, Conditioned | None]:
        """Each cell's median log, and the variance of its log."""
        (low, high), gaps = self._logs(rows), np.isnan(rows.values)
        logs, variance, given = low.copy(), np.zeros(low.shape), None
        logs[gaps & ~self.modelled] = self._plain(rows, 0.5)
        variance[gaps & ~self.modelled] = variance_from(lambda p: self._plain(rows, p))
        if self.tobit is not None:
            some = low[:, self.modelled], high[:, self.modelled]
            given = self.tobit.condition(rows, *some, self.workers)
            logs[gaps & self.modelled] = given.cells.quantile(0.5)
            variance[gaps & self.modelled] = given.cells.variance
        return logs, variance, given

    def _plain(self, rows: Table, probability: Floats | float) -> Floats:
        """A quantile of the log of each gap in the parts that are not modelled."""
        at = np.nonzero(np.isnan(rows.values) & ~self.modelled)
        if not len(at[0]):
            return np.zeros(0)
        low, high = (a[at] for a in self._logs(rows))
        size, bounded = row_sums(np.fmax(rows.values, 0))[at[0]], rows.censored[at]
        centre = np.where(np.isinf(high), low, high)
        centre = np.where(bounded, centre, np.log(np.where(size > 0, size, 1)))
        spread = np.where(bounded, PLAIN_SPREAD, VAGUE_SPREAD)
        limits = (low - centre) / spread, (high - centre) / spread
        return centre + spread * truncated_normal.quantile(*limits, probability)


def _met(
    rows: Table, logs: Floats, variance: Floats, total: Total, off: Floats | float = 0
) -> tuple[Floats, Bools]:
    fills = np.where(np.isnan(rows.values), np.exp(logs), rows.values)
    values, met = meet(rows, fills, np.maximum(variance, LEAST_VARIANCE), total, off)
    if not met.all():
        values[~met] = nearly_meet(rows.take(~met), values[~met], total)
    return values, met


def _unlikely(cells: Cells, low: Floats, high: Floats) -> Bools:
    """Where the rest of the row puts a cell far beyond its bounds."""
    centre = cells.warp.back(cells.centre[-1], cells.part)
    bound = np.clip(centre, low, high)
    apart = np.abs(cells.centre[-1] - cells.warp.forward(bound, cells.part))
    return (apart > UNLIKELY * cells.spread[-1]) & (np.abs(centre - bound) > FAR)
