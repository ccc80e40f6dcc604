"""Fills and draws for cells that lie below, above or between limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.constraints.meeting import bounds, meet
from pdcomp.core.constraints.total import Total
from pdcomp.core.context.model import ContextModel
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.normal import PRIOR_ROWS, Normal
from pdcomp.core.methods.censored.posterior import Posterior, truncated_quantile
from pdcomp.core.simplex import log
from pdcomp.core.workers import Workers

LEAST_DETECTED = 3
DOUBT = 0.4  # by how much of the tail weight draws reach further
PASSED_ON = 0.3
ENOUGH_EVIDENCE = 6 * 30.0**2  # with 6 non-detects in 30 rows, both count alike
# From a cell's centre to its bounds: in spreads, and in logs.
UNLIKELY, FAR = 3.5, 1.5
PLAIN_FRACTION = 0.65  # of the limit: the customary substitute
PLAIN_SPREAD = float(np.log(PLAIN_FRACTION) / ndtri(0.25))  # makes that the median
# Of the tails: the first is a normal in effect, the second about a t with 3 degrees.
TAIL_RANGE = (1e-3, 0.9)
FURTHEST = float(np.log(1e12))  # of a fill from its limit, in logs


@dataclass(frozen=True)
class Cells:
    """Before its bounds cut it off, a cell's log is ``centre + spread * sinh(tail * z)
    / tail``, with z standard normal. All are (row, part).
    """

    low: Floats
    high: Floats
    centre: Floats
    spread: Floats
    tail: Floats

    def quantile(self, probability: Floats | float) -> Floats:
        low, high = (
            np.arcsinh(self.tail * (bound - self.centre) / self.spread) / self.tail
            for bound in (self.low, self.high)
        )
        z = truncated_quantile(low, high, probability)
        logs = self.centre + self.spread * np.sinh(self.tail * z) / self.tail
        top = np.where(np.isinf(self.low), self.centre, self.low) + FURTHEST
        top = np.where(np.isinf(self.high), top, self.high)
        return np.clip(logs, np.maximum(self.low, top - 2 * FURTHEST), top)


@dataclass(frozen=True)
class CensoredModel:
    """A censored multivariate normal on the logs of the parts.

    A part with fewer than three detected values is not modelled. Its cells are filled
    with 0.65 times their limits.
    """

    detected: Ints  # by part
    censored: Ints
    least: Floats  # each part's smallest detected value
    zero: Floats  # what a zero counts as: half the part's smallest value or limit
    normal: Normal | None = None  # of the modelled parts
    # Real residuals have heavier tails than the normal's, and come in bad rows.
    tail: float = TAIL_RANGE[0]
    usual_residual: float = 1.0
    context: ContextModel | None = None

    @classmethod
    def fit(cls, rows: Table) -> CensoredModel:
        found = rows.values > 0
        least = rows.values.min(axis=0, where=found, initial=np.inf)
        zero = (
            np.minimum(least, bounds(rows, margin=0)[1].min(axis=0, initial=np.inf)) / 2
        )
        detected, censored = found.sum(axis=0), rows.censored.sum(axis=0).clip(1)
        model = cls(detected, censored, least, zero)
        if not model.modelled.any():
            return model
        low, high = model._bounds(rows)
        model = model._refitted(rows, (low, high))
        if rows.context is None:
            return model
        # The detected cells alone show which of the censored ones add something.
        first = model._informed(rows, low == high, np.where(low == high, low, 0))
        assert first.normal is not None
        posterior = first.normal.condition(*first._bounds(rows), rows.group)
        centre = posterior.centre[:, : low.shape[1]]
        # A cell that is expected beyond its bound tells its neighbours of that bound,
        # but little of what the model only guesses within it. The others tell nothing.
        bound = np.clip(centre, low, high)
        logs = bound + PASSED_ON * (posterior.completed[:, : low.shape[1]] - bound)
        return model._informed(rows, (low == high) | (bound != centre), logs, first)

    def _informed(
        self, rows: Table, told: Bools, logs: Floats, like: CensoredModel | None = None
    ) -> CensoredModel:
        """With what the context of the ``told`` cells expects, if that shows."""
        known = None if like is None else like.context
        context = ContextModel.fit(replace(rows, measured=told), logs, known)
        if not context.tells:
            return self
        model = replace(self, context=context)
        return model._refitted(rows, model._bounds(rows))

    def _refitted(self, rows: Table, logs: tuple[Floats, Floats]) -> CensoredModel:
        normal = Normal.fit(*logs, rows.group, rows.n_groups or 0)
        completed = normal.condition(*logs, rows.group).completed
        found = np.zeros(completed.shape, dtype=bool)
        found[:, : self.modelled.sum()] = rows.values[:, self.modelled] > 0
        tail = _tail_for(normal.kurtosis(completed, rows.group, found))
        usual = np.square(normal.whitened(completed, rows.group)).sum(axis=1).mean()
        return replace(self, normal=normal, tail=tail, usual_residual=max(usual, 1e-6))

    def _bounds(self, rows: Table) -> tuple[Floats, Floats]:
        """On the normal's columns: the modelled parts, and what context expects."""
        low, high = (logs[:, self.modelled] for logs in self._logs(rows))
        if self.context is None:
            return low, high
        expected = self.context.predict(rows, Workers())
        unknown = np.where(self.context.informs(rows), 0, np.inf)[:, None]
        return np.hstack([low, expected - unknown]), np.hstack(
            [high, expected + unknown]
        )

    @property
    def modelled(self) -> Bools:
        return self.detected >= LEAST_DETECTED

    def fill(self, rows: Table, total: Total) -> tuple[Floats, Ints]:
        """The values with the censored cells filled, and the rows' statuses."""
        cells, _ = self._cells(rows)
        logs = cells.quantile(0.5)
        # A small table with few non-detects says less than the plain rule does.
        plain = np.maximum(logs, np.log(self.least))
        plain = np.minimum(plain, cells.high + np.log(PLAIN_FRACTION))
        below = rows.censored & np.isinf(cells.low)
        count = self.detected + self.censored
        caution = 1 / (1 + (self.censored * count**2.0 / ENOUGH_EVIDENCE) ** 2)
        # Nor do a few detected values justify going far below all of them.
        deep = (
            PRIOR_ROWS / (PRIOR_ROWS + self.detected) * np.sqrt(self.detected / count)
        )
        caution = np.maximum(caution, deep * (logs < plain))
        logs[below] += (caution * (plain - logs))[below]
        values, met = self._met(rows, cells, logs, total)
        unmodelled = rows.censored[:, ~self.modelled].any(axis=1)
        beyond = np.maximum(cells.centre - cells.high, cells.low - cells.centre)
        unlikely = rows.censored & (beyond > UNLIKELY * cells.spread) & (beyond > FAR)
        return values, (
            Status.CENSORED.value
            | (unlikely.any(axis=1) & (not rows.stated_bounds))
            * Status.LIMIT_UNLIKELY.value
            | ~met * Status.LIMIT_CONFLICT.value
            | unmodelled * Status.LIMIT_RULE.value
        )

    def draw(
        self, rows: Table, total: Total, m: int, rng: np.random.Generator
    ) -> Floats:
        """(draw, row, part), as ``fill`` gives them.

        Each draw has its own error in a part's regression on the others, in its group
        means and in its spread. All of the part's cells share that error.
        """
        (cells, posterior), normal = self._cells(rows), self.normal
        draws = np.empty((m, *rows.values.shape))
        # The fewer and the further from normal the detected values are, the less they
        # say about those beyond the limit.
        doubt = 1 + DOUBT * cells.tail + PRIOR_ROWS / (PRIOR_ROWS + self.detected)
        detected = self.detected[self.modelled]
        for draw in draws:
            scores, error = rng.standard_normal(draw.shape), np.zeros(draw.shape)
            stretch = np.ones(draw.shape[1])
            if normal is not None and posterior is not None:
                scores[:, self.modelled] = _joint(posterior, normal, rng)[
                    :, : len(detected)
                ]
                whitened = normal.whitened(posterior.completed, rows.group)
                slopes = rng.standard_normal((whitened.shape[1] + 1, len(detected)))
                offsets = rng.normal(0, normal.group_error())[
                    normal.slot[rows.group], : len(detected)
                ]
                error[:, self.modelled] = offsets + (
                    slopes[0] + whitened @ slopes[1:]
                ) / np.sqrt(detected + PRIOR_ROWS)
                stretch[self.modelled] = np.sqrt(detected / rng.chisquare(detected))
            centre = cells.centre + error * cells.spread
            moved = replace(cells, centre=centre, spread=cells.spread * stretch)
            off = rng.normal(0, total.noise, len(rows))
            draw[:] = self._met(
                rows,
                cells,
                moved.quantile(ndtr(np.clip(scores * doubt, -7, 7))),
                total,
                off,
            )[0]
        return draws

    def _logs(self, rows: Table) -> tuple[Floats, Floats]:
        """Bounds on each cell's log; they are equal where it is observed."""
        values = log(np.where(rows.values == 0, self.zero.clip(max=1e300), rows.values))
        low, high = bounds(rows, margin=0)
        gaps = np.isnan(values)
        return np.where(gaps, log(low), values), np.where(gaps, log(high), values)

    def _cells(self, rows: Table) -> tuple[Cells, Posterior | None]:
        low, high = self._logs(rows)
        centre = np.where(np.isinf(high), low, high)
        # Of a gap with no model and no bound, let anything up to the row's size do.
        absent, size = np.isinf(centre), np.nansum(rows.values, axis=1, keepdims=True)
        centre = np.where(absent, np.log(np.where(size > 0, size, 1)), centre)
        spread = np.where(absent, 3, PLAIN_SPREAD)
        tail, posterior, parts = np.full(low.shape, TAIL_RANGE[0]), None, self.modelled
        if self.normal is not None:
            posterior = self.normal.condition(*self._bounds(rows), rows.group)
            whitened = self.normal.whitened(posterior.completed, rows.group)
            # The heavier the tails, the more a row's own residuals say of its spread.
            trust = self.tail**2 * whitened.shape[1]
            relative = np.square(whitened).sum(axis=1) / self.usual_residual
            stretch = np.sqrt((3 + trust * relative) / (3 + trust))[:, None]
            spread[:, parts] = np.maximum(
                posterior.spread[:, : parts.sum()] * stretch, 1e-9
            )
            centre[:, parts], tail[:, parts] = (
                posterior.centre[:, : parts.sum()],
                self.tail,
            )
        return Cells(low, high, centre, spread, tail), posterior

    def _met(
        self,
        rows: Table,
        cells: Cells,
        logs: Floats,
        total: Total,
        off: Floats | float = 0,
    ) -> tuple[Floats, Bools]:
        """The other gaps take their share of the total, but are left to a method."""
        fills = np.where(np.isnan(rows.values), np.exp(logs), rows.values)
        spread = (cells.quantile(0.75) - cells.quantile(0.25)) / (2 * ndtri(0.75))
        values, met = meet(rows, fills, np.maximum(spread, 1e-3) ** 2, total, off)
        return np.where(rows.censored, values, rows.values), met


def _joint(posterior: Posterior, normal: Normal, rng: np.random.Generator) -> Floats:
    """Standard normal scores, correlated within a row as its unknown cells are."""
    scores = rng.standard_normal(posterior.completed.shape)
    for cells in posterior.blocks:
        root = np.linalg.cholesky(posterior.covariance(cells, normal.precision))
        root /= np.linalg.norm(root, axis=2, keepdims=True)
        scores[cells] = np.einsum("rij,rj->ri", root, scores[cells])
    return scores


def _tail_for(kurtosis: float) -> float:
    """The t for which ``sinh(t * z) / t`` has this kurtosis, z being normal."""
    squared = np.log(np.sqrt(2 * max(kurtosis, 3) - 2) - 1) / 2
    return float(np.clip(np.sqrt(squared), *TAIL_RANGE))
