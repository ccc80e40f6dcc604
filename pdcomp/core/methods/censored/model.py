"""Fills and draws for cells that lie below, above or between limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.constraints.meeting import bounds, meet
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.normal import PRIOR_ROWS, Normal
from pdcomp.core.methods.censored.posterior import Posterior, truncated_quantile
from pdcomp.core.simplex import log

LEAST_DETECTED = 3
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
    least: Floats  # each part's smallest detected value
    zero: Floats  # what a zero counts as: half the part's smallest value or limit
    normal: Normal | None = None  # of the modelled parts
    # Real residuals have heavier tails than the normal's, and come in bad rows.
    tail: float = TAIL_RANGE[0]
    usual_residual: float = 1.0

    @classmethod
    def fit(cls, rows: Table) -> CensoredModel:
        found = rows.values > 0
        least = rows.values.min(axis=0, where=found, initial=np.inf)
        zero = (
            np.minimum(least, bounds(rows, margin=0)[1].min(axis=0, initial=np.inf)) / 2
        )
        model = cls(found.sum(axis=0), least, zero)
        if not model.modelled.any():
            return model
        low, high = (logs[:, model.modelled] for logs in model._logs(rows))
        normal = Normal.fit(low, high, rows.group, rows.n_groups or 0)
        logs = normal.condition(low, high, rows.group).completed
        tail = _tail_for(normal.kurtosis(logs, rows.group, found[:, model.modelled]))
        usual = np.square(normal.whitened(logs, rows.group)).sum(axis=1).mean()
        return replace(model, normal=normal, tail=tail, usual_residual=max(usual, 1e-6))

    @property
    def modelled(self) -> Bools:
        return self.detected >= LEAST_DETECTED

    def fill(self, rows: Table, total: Total) -> tuple[Floats, Ints]:
        """The values with the censored cells filled, and the rows' statuses."""
        cells, _ = self._cells(rows)
        logs = cells.quantile(0.5)
        # A few detected values do not justify going far below them and the plain rule.
        below = rows.censored & np.isinf(cells.low)
        limit, part = cells.high[below], np.nonzero(below)[1]
        depth = np.maximum(limit - logs[below], 1e-12)
        safe = np.maximum(limit - np.log(self.least[part]), -np.log(PLAIN_FRACTION))
        caution = PRIOR_ROWS / (PRIOR_ROWS + self.detected[part])
        logs[below] = limit - depth * np.minimum(safe / depth, 1) ** caution
        values, met = self._met(rows, cells, logs, total)
        unmodelled = rows.censored[:, ~self.modelled].any(axis=1)
        return values, (
            Status.CENSORED.value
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
        # The further from normal the detected values are, the less they say about
        # those beyond the limit.
        doubt = 1 + cells.tail**2
        detected = self.detected[self.modelled]
        for draw in draws:
            scores, error = rng.standard_normal(draw.shape), np.zeros(draw.shape)
            stretch = np.ones(draw.shape[1])
            if normal is not None and posterior is not None:
                scores[:, self.modelled] = _joint(posterior, normal, rng)
                whitened = normal.whitened(posterior.completed, rows.group)
                slopes = rng.standard_normal((len(detected) + 1, len(detected)))
                offsets = rng.normal(0, normal.group_error())[normal.slot[rows.group]]
                error[:, self.modelled] = offsets + (
                    slopes[0] + whitened @ slopes[1:]
                ) / np.sqrt(detected + PRIOR_ROWS)
                stretch[self.modelled] = np.sqrt(detected / rng.chisquare(detected))
            centre = cells.centre + error * cells.spread
            moved = replace(cells, centre=centre, spread=cells.spread * doubt * stretch)
            off = rng.normal(0, total.noise, len(rows))
            draw[:] = self._met(rows, cells, moved.quantile(ndtr(scores)), total, off)[
                0
            ]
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
            posterior = self.normal.condition(low[:, parts], high[:, parts], rows.group)
            whitened = self.normal.whitened(posterior.completed, rows.group)
            # The heavier the tails, the more a row's own residuals say of its spread.
            trust = self.tail**2 * whitened.shape[1]
            relative = np.square(whitened).sum(axis=1) / self.usual_residual
            stretch = np.sqrt((3 + trust * relative) / (3 + trust))[:, None]
            spread[:, parts] = np.maximum(posterior.spread * stretch, 1e-9)
            centre[:, parts], tail[:, parts] = posterior.centre, self.tail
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
