"""A multivariate Tobit model of the parts' logarithms.

1. Each part's logarithm is warped to a standard normal (`models.warp`).
2. Together with the `Predictors` from context, the warped parts are multivariate normal
   (`models.joint`). Rows are not closed, because their size carries information.
3. Rows that measure one thing again and again also form a `Series`.
4. Given the rest, each gap has a centre and a spread s. For draws and means, the
   parameters' error widens that to s sqrt(1 + h), with h the row's leverage.
5. About the centre it has the tails that detected cells show (`Cells`), as far as
   they can `Reach`.

Tobin, J. (1958). Estimation of relationships for limited dependent variables.
Econometrica 26, 24-36.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.cells import Cells, tail_for
from pdcomp.core.methods.censored.predictors import Predictors
from pdcomp.core.methods.censored.reach import Reach
from pdcomp.core.methods.censored.series import Series, Wander, repeated
from pdcomp.core.models.factors import FactorPosterior
from pdcomp.core.models.joint import Joint, fit_joint
from pdcomp.core.models.normal import LEAST_VARIANCE, PRIOR_ROWS, Normal
from pdcomp.core.models.propagation import Posterior
from pdcomp.core.models.warp import Warp
from pdcomp.core.workers import Workers

TOLERANCE = 1e-3  # of EM, in deviations
MOST_IN_SERIES = 40  # parts; each row costs an inversion in every step of EM
# No value shows the warp's slope beyond the detected ones. This deviation of its log
# brings the share of real values that a 90% range covers up to about that.
SLOPE_DOUBT = 0.5
NODES = 7  # of Gauss-Hermite's rule, for a mean over that slope
TOP_POINTS = 20  # in the highest slice, whose middle lies far below its mean


@dataclass(frozen=True)
class Tobit:
    """For the parts that have enough detected values."""

    detected: Ints  # by part
    warp: Warp
    reach: Reach
    predictors: Predictors
    joint: Joint
    tail: float
    usual_residual: float  # a row's sum of squares, whitened
    series: Series | None

    @classmethod
    def fit(cls, rows: Table, low: Floats, high: Floats, workers: Workers) -> Tobit:
        """From the bounds on the logs of the rows' parts."""
        found, parts, group = rows.values > 0, np.arange(low.shape[1]), rows.group
        reach = Reach.fit(np.where(found, low, np.nan), low, high)
        warp = Warp.fit(low, high, workers)
        low, high = warp.forward(np.array([low, high]), parts)
        again = repeated(rows) & (len(parts) <= MOST_IN_SERIES)
        by_entity = bool(again.any() and rows.context and rows.context.entity.shape[1])
        facts = rows, np.where(low == high, low, np.nan), np.any(rows.censored, axis=0)
        predictors, x = Predictors.fit(*facts, workers, by_entity=by_entity)
        low, high = _beside(low, high, x)
        joint = fit_joint(low, high, group, rows.n_groups or 0, TOLERANCE, workers)
        completed = joint.condition(low, high, group).completed
        tail = tail_for(_kurtosis(joint.studentized(completed, group)[:, parts], found))
        usual = np.square(joint.whitened(completed, group)).sum(axis=1).mean()
        series = None
        if again.any() and isinstance(joint, Normal):
            # Predictors that come from the neighbours in time would count them twice.
            own = slice(None if by_entity else len(parts))
            low, high = ((a - joint.of(group))[again, own] for a in (low, high))
            within = joint.within[own, own]
            series = Series.fit(rows.take(again), low, high, within, workers)
        rest = joint, tail, max(usual, LEAST_VARIANCE), series
        return cls(found.sum(axis=0), warp, reach, predictors, *rest)

    def condition(
        self, rows: Table, low: Floats, high: Floats, workers: Workers
    ) -> Conditioned:
        """The distribution of the rows' gaps."""
        row, part = np.nonzero(low < high)
        at = row, part
        warped = self.warp.forward(np.array([low, high]), np.arange(low.shape[1]))
        warped = _beside(warped[0], warped[1], self.predictors(rows, workers))
        posterior = self.joint.condition(warped[0], warped[1], rows.group)
        whitened = self.joint.whitened(posterior.completed, rows.group)
        squares = np.square(whitened).sum(axis=1)
        # As under a multivariate t, a row with large residuals has a wide spread. The
        # heavier the tails, the more its own residuals count against 3 usual ones.
        trust = self.tail**2 * whitened.shape[1]
        stretch = np.sqrt((3 + trust * squares / self.usual_residual) / (3 + trust))
        views = np.array([[posterior.centre, posterior.spread * stretch[:, None]]])
        wander = None
        if self.series is not None and (known := self.series.find(rows) >= 0).any():
            assert isinstance(self.joint, Normal)
            own, views = slice(len(self.series.level)), np.vstack([views, views])
            mean = self.joint.of(rows.group[known])[:, own]
            bounds = warped[:, known, own] - mean
            centre, spread, wander = self.series.condition(rows, known, *bounds)
            views[1, 0, known, own], views[1, 1, known, own] = mean + centre, spread
        of_group = self.joint.mean_variance(rows.group)[at]
        leverage = (1 + squares[row]) / (self.detected[part] + PRIOR_ROWS) + of_group
        centre, spread = views[:, :, row, part].swapaxes(0, 1)
        floor, ceiling = self.reach.cut(low[at], high[at], part)
        cells = Cells(part, floor, ceiling, centre, spread, self.tail, self.warp)
        ends = np.where(np.isinf(low[at]), -self.reach.outermost[0, part], -np.inf)
        tops = np.where(np.isinf(high[at]), self.reach.outermost[1, part], np.inf)
        shown = np.minimum(ends, high[at]), np.maximum(tops, low[at])
        errors = self.detected, whitened, rows.group, of_group, leverage
        return Conditioned(cells, at, shown, posterior, wander, *errors)


@dataclass(frozen=True)
class Conditioned:
    """The gaps of some rows: each one's distribution, and what they have in common."""

    cells: Cells
    at: tuple[Ints, Ints]  # their rows, and their places among the modelled parts
    shown: tuple[Floats, Floats]  # the logs beyond which the warp is a guess
    posterior: Posterior | FactorPosterior
    wander: Wander | None
    detected: Ints  # by part
    whitened: Floats  # by row
    group: Ints
    of_group: Floats  # by cell: how much of its leverage comes from the group's mean
    leverage: Floats

    def draw(self, rng: np.random.Generator) -> Floats:
        """The cells' logs, joined by a Gaussian copula.

        Cells share the errors of their row, their series and their group's mean, and
        those of their part's regression on the others (Rubin 1987, Multiple Imputation
        for Nonresponse in Surveys, section 5.3).
        """
        (row, part), width = self.at, len(self.detected)
        scores = self.posterior.scores(rng)
        if self.wander is not None:
            scores = self.wander.added(scores, rng)
        line = rng.standard_normal((1 + self.whitened.shape[1], width))
        line /= np.sqrt(self.detected + PRIOR_ROWS)
        means = rng.standard_normal((self.group.max(initial=0) + 2, width))
        scores = scores[self.at] + (line[0] + self.whitened @ line[1:])[self.at]
        scores += np.sqrt(self.of_group) * means[self.group[row], part]
        probability = ndtr(scores / np.sqrt(1 + self.leverage))
        return self._logs(probability, rng.standard_normal(width)[part])

    def even(self, index: int, m: int) -> Floats:
        """The log of the mean in one of m equally likely slices of the distribution."""
        slopes, weights = hermegauss(NODES)
        count = TOP_POINTS if index == m - 1 else 1
        middles = (index + (np.arange(count) + 0.5) / count) / m
        sums = sum(weights @ np.exp(self._logs(p, slopes[:, None])) for p in middles)
        return np.log(sums / (count * weights.sum()))

    @cached_property
    def _widened(self) -> Cells:
        spread = self.cells.spread * np.sqrt(1 + self.leverage)
        return replace(self.cells, spread=spread)

    def _logs(self, probability: Floats | float, slope: Floats) -> Floats:
        logs = self._widened.quantile(probability)
        edge = np.clip(logs, *self.shown)
        logs = edge + np.exp(SLOPE_DOUBT * slope) * (logs - edge)
        return np.clip(logs, self.cells.low, self.cells.high)


def _beside(low: Floats, high: Floats, x: Floats) -> Floats:
    """The two bounds, with further variables that are observed or NaN."""
    return np.dstack([[low, high], [np.fmax(x, -np.inf), np.fmin(x, np.inf)]])


def _kurtosis(residuals: Floats, cells: Bools) -> float:
    """Of these cells, with each part scaled to variance 1; 3 if they are normal."""
    squares = np.where(cells, residuals**2, 0)
    varies = squares.max(axis=0) > LEAST_VARIANCE  # or it shows only rounding error
    if not varies.any():
        return 3.0
    squares, counts = squares[:, varies], cells[:, varies].sum(axis=0)
    return float(np.square(squares * counts / squares.sum(axis=0)).sum() / counts.sum())
