"""Fills and draws for cells that lie below, above or between limits."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.constraints.meeting import bounds, meet, nearly_meet
from pdcomp.core.constraints.total import Total
from pdcomp.core.context.model import ContextModel
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.normal import PRIOR_ROWS, Normal
from pdcomp.core.methods.censored.posterior import Posterior, truncated_quantile
from pdcomp.core.methods.censored.reach import Reach
from pdcomp.core.methods.censored.series import Series
from pdcomp.core.methods.censored.warp import Warp
from pdcomp.core.simplex import log
from pdcomp.core.workers import Workers

LEAST_DETECTED = 3
DOUBT = 0.4  # by how much of the tail weight draws reach further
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
    """Before its bounds cut it off, a cell's warped log is ``centre + spread *
    sinh(tail * z) / tail``, with z standard normal.

    Centre and spread are (view, row, part): given the row alone, and given its series
    too. The rest are (row, part), and the bounds are logs.
    """

    low: Floats
    high: Floats
    centre: Floats
    spread: Floats
    tail: Floats
    warp: Warp
    shared: Floats  # how much of its variance a cell has in common with its series

    def quantile(self, probability: Floats | float) -> Floats:
        """The views err in different ways, so the mean of theirs beats each."""
        views = self._quantiles(probability)
        return views[0] if len(views) == 1 else (views * self._weights).sum(axis=0)

    @cached_property
    def _weights(self) -> Floats:
        """Steeper than by precision, so that a much sharper view stands alone."""
        weights = (np.abs(self._quantiles(0.75) - self._quantiles(0.25)) + 1e-6) ** -4
        return weights / weights.sum(axis=0)

    def _quantiles(self, probability: Floats | float) -> Floats:
        low, high = (
            np.arcsinh(self.tail * (bound - self.centre) / self.spread) / self.tail
            for bound in map(self.warp.forward, (self.low, self.high))
        )
        z = truncated_quantile(low, high, probability)
        warped = self.centre + self.spread * np.sinh(self.tail * z) / self.tail
        logs, centre = self.warp.back(warped), self.warp.back(self.centre)
        top = np.where(np.isinf(self.low), centre, self.low) + FURTHEST
        top = np.where(np.isinf(self.high), top, self.high)
        return np.clip(logs, np.maximum(self.low, top - 2 * FURTHEST), top)


@dataclass(frozen=True)
class CensoredModel:
    """A censored multivariate normal on the warped logs of the parts.

    A part with fewer than three detected values is not modelled. Its cells are filled
    with 0.65 times their limits.
    """

    detected: Ints  # by part
    censored: Ints
    least: Floats  # each part's smallest detected value
    zero: Floats  # what a zero counts as: half the part's smallest value or limit
    reach: Reach | None = None
    warp: Warp = field(default_factory=lambda: Warp({}))
    normal: Normal | None = None  # of the modelled parts
    # Real residuals have heavier tails than the normal's, and come in bad rows.
    tail: float = TAIL_RANGE[0]
    usual_residual: float = 1.0
    context: ContextModel | None = None
    series: Series | None = None
    by_entity: bool = False  # whether entity and time are left to ``series``

    @classmethod
    def fit(cls, rows: Table) -> CensoredModel:
        found = rows.values > 0
        least = rows.values.min(axis=0, where=found, initial=np.inf)
        lowest_limit = bounds(rows, margin=0)[1].min(axis=0, initial=np.inf)
        zero = np.minimum(least, lowest_limit) / 2
        detected, censored = found.sum(axis=0), rows.censored.sum(axis=0).clip(1)
        model = cls(detected, censored, least, zero)
        if not model.modelled.any():
            return model
        parts = model.modelled & np.any(rows.censored, axis=0)
        low, high = model._logs(rows)
        warp, repeated = Warp.fit(low, high, parts), _repeated(rows)
        reach = Reach.fit(np.where(found, low, np.nan), low, high)
        model = replace(model, reach=reach, warp=warp, by_entity=bool(repeated.any()))
        model = model._informed(rows)
        logs = model._bounds(rows)
        model = model._refitted(rows, logs)
        if not model.by_entity:
            return model
        assert model.normal is not None
        low, high = ((a - model.normal.of(rows.group))[repeated] for a in logs)
        series = Series.fit(rows.take(repeated), low, high, model.normal.within)
        return replace(model, series=series)

    def _informed(self, rows: Table) -> CensoredModel:
        """With what the context of the detected cells expects, if that shows."""
        rows = self._placed(rows)
        if rows.context is None or not rows.context.options:
            return self
        low, high = self._bounds(rows)
        found = low == high
        logs = np.where(found, low - low.min(axis=0, where=found, initial=np.inf), 0)
        context = ContextModel.fit(replace(rows, measured=found), logs)
        shows = context.tells and context.informs(rows).any()
        return replace(self, context=context) if shows else self

    def _placed(self, rows: Table) -> Table:
        """With the context that the series leave. Kriging would only find an entity's
        own rows again, so its coordinates count as covariates.
        """
        if (given := rows.context) is None:
            return rows
        left = replace(given, entity=given.entity[:, :0])
        if self.by_entity:
            numbers = np.hstack([given.numbers, given.coordinates])
            none = given.time[:, :0]
            left = replace(left, numbers=numbers, time=none, coordinates=none)
        return replace(rows, context=left)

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
        low, high = (self.warp.forward(a)[:, self.modelled] for a in self._logs(rows))
        if self.context is None:
            return low, high
        rows = self._placed(rows)
        expected = self.context.predict(rows, Workers())
        unknown = np.where(self.context.informs(rows), 0, np.inf)[:, None]
        low = np.hstack([low, expected - unknown])
        high = np.hstack([high, expected + unknown])
        return low, high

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
        low, high = self._logs(rows)
        below = rows.censored & np.isinf(low)
        count = self.detected + self.censored
        caution = 1 / (1 + (self.censored * count**2.0 / ENOUGH_EVIDENCE) ** 2)
        # Nor do a few detected values justify going far below all of them.
        deep = PRIOR_ROWS / (PRIOR_ROWS + self.detected)
        deep *= np.sqrt(self.detected / count)
        caution = np.maximum(caution, deep * (logs < plain))
        logs[below] += (caution * (plain - logs))[below]
        values, met = self._met(rows, cells, logs, total)
        unmodelled = rows.censored[:, ~self.modelled].any(axis=1)
        centre = cells.centre[-1]
        bound = np.clip(centre, *map(self.warp.forward, (low, high)))
        unlikely = np.abs(centre - bound) > UNLIKELY * cells.spread[-1]
        unlikely &= np.abs(self.warp.back(centre) - self.warp.back(bound)) > FAR
        doubted = (unlikely & rows.censored).any(axis=1) & (not rows.stated_bounds)
        status = Status.CENSORED.value | doubted * Status.LIMIT_UNLIKELY.value
        status |= ~met * Status.LIMIT_CONFLICT.value
        status |= unmodelled * Status.LIMIT_RULE.value
        return values, status

    def draw(
        self, rows: Table, total: Total, m: int, rng: np.random.Generator
    ) -> Floats:
        """(draw, row, part), as ``fill`` gives them.

        Each draw has its own error in a part's regression on the others, in its group
        means and in its spread. All of the part's cells share that error, and those of
        a series share one in its level.
        """
        (cells, posterior), normal = self._cells(rows), self.normal
        draws = np.empty((m, *rows.values.shape))
        # The fewer and the further from normal the detected values are, the less they
        # say about those beyond the limit.
        doubt = 1 + DOUBT * cells.tail + PRIOR_ROWS / (PRIOR_ROWS + self.detected)
        detected = self.detected[self.modelled]
        width = len(detected)
        series = None if self.series is None else self.series.find(rows)
        for draw in draws:
            scores, error = rng.standard_normal(draw.shape), np.zeros(draw.shape)
            stretch = np.ones(draw.shape[1])
            if normal is not None and posterior is not None:
                scores[:, self.modelled] = _joint(posterior, normal, rng)[:, :width]
                whitened = normal.whitened(posterior.completed, rows.group)
                slopes = rng.standard_normal((whitened.shape[1] + 1, width))
                offsets = rng.normal(0, normal.group_error())[normal.slot[rows.group]]
                line = slopes[0] + whitened @ slopes[1:]
                line /= np.sqrt(detected + PRIOR_ROWS)
                error[:, self.modelled] = offsets[:, :width] + line
                stretch[self.modelled] = np.sqrt(detected / rng.chisquare(detected))
            if self.series is not None:
                level = np.zeros(draw.shape)
                level[:, self.modelled] = self.series.scores(rng)[series, :width]
                scores *= np.sqrt(1 - cells.shared)
                scores += np.sqrt(cells.shared) * level
            centre = cells.centre + error * cells.spread
            moved = replace(cells, centre=centre, spread=cells.spread * stretch)
            off = rng.normal(0, total.noise, len(rows))
            logs = moved.quantile(ndtr(np.clip(scores * doubt, -7, 7)))
            draw[:] = self._met(rows, cells, logs, total, off)[0]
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
            logs = self._bounds(rows)
            posterior = self.normal.condition(*logs, rows.group)
            whitened = self.normal.whitened(posterior.completed, rows.group)
            # The heavier the tails, the more a row's own residuals say of its spread.
            trust = self.tail**2 * whitened.shape[1]
            relative = np.square(whitened).sum(axis=1) / self.usual_residual
            stretch = np.sqrt((3 + trust * relative) / (3 + trust))[:, None]
            width = parts.sum()
            spread[:, parts] = np.maximum(posterior.spread[:, :width] * stretch, 1e-9)
            centre[:, parts] = posterior.centre[:, :width]
            tail[:, parts] = self.tail
        if self.reach is not None:
            low, high = self.reach.cut(low, high)
        cells = Cells(low, high, centre[None], spread[None], tail, self.warp, 0 * tail)
        if self.series is not None:
            cells = self._with_series(cells, rows, logs)
        return cells, posterior

    def _with_series(
        self, cells: Cells, rows: Table, logs: tuple[Floats, Floats]
    ) -> Cells:
        """A second view, which is the first again for a row that has no series."""
        assert self.series is not None and self.normal is not None
        centre, spread = (np.concatenate([a, a]) for a in (cells.centre, cells.spread))
        shared, known = cells.shared.copy(), self.series.find(rows) >= 0
        if known.any():
            mean, at = self.normal.of(rows.group[known]), np.ix_(known, self.modelled)
            found = self.series.condition(
                rows.take(known), *(a[known] - mean for a in logs)
            )
            found[0] += mean
            centre[1][at], spread[1][at], shared[at] = found[..., : self.modelled.sum()]
        return replace(cells, centre=centre, spread=spread.clip(1e-9), shared=shared)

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
        variance = np.maximum(spread, 1e-3) ** 2
        values, met = meet(rows, fills, variance, total, off)
        if not met.all():
            values[~met] = nearly_meet(rows.take(~met), values[~met], total)
        return np.where(rows.censored, values, rows.values), met


def _repeated(rows: Table) -> Bools:
    """The rows that have an entity, unless too few have the same as another."""
    if rows.context is None or not rows.context.entity.shape[1]:
        return np.zeros(len(rows), dtype=bool)
    named = rows.context.has_entity
    labels = np.column_stack([rows.group, rows.context.entity])[named]
    return named & (len(labels) - len(np.unique(labels, axis=0)) >= LEAST_DETECTED)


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
