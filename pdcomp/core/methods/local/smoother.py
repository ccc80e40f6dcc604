"""Predict at the origin by four models, blended by their errors.

Responses are (query, donor, response). For the formulas, see ``models.ridge``,
``models.kriging`` and ``models.kernel_regression``. With r a donor's distance from the
origin over the mean one:

- The ridge regression takes all donors, with weights 1 / (r^2 + 0.5).
- Kriging takes the k nearest, after the axes are stretched by the regression's slopes.
  One model is smooth, and one rough; each trusts a far donor less:

      C = 2 matern(0.75 h2) + 0.03 r^2            h2: Euclidean distance
      C = 1.5 cauchy(2.5 h1) + 0.05 + 0.1 r^2     h1: city-block distance

  The distances are over their usual size, and the terms in r are nuggets. A rushed
  `Recipe` takes k / 2 donors, and only the rough model.
- Kernel regression takes the same donors, with the kernel cauchy(2.5 h1)^8. It carries
  no trend into a cluster from those around it.
- Model m has the weight E_m^-12, closed, where E_m is its mean squared leave-one-out
  error over the k nearest donors, weighted by 1 / (r^2 + 0.5); the ridge regression's
  counts 5% less.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums, slices
from pdcomp.core.methods.local.coordinates import ROUNDING, Axes
from pdcomp.core.methods.local.neighbourhood import Recipe
from pdcomp.core.models import kriging
from pdcomp.core.models.kernel_regression import nadaraya_watson
from pdcomp.core.models.lags import city_block, euclidean
from pdcomp.core.models.ridge import Ridge

# 0 leaves the axes as they are, at 1.3% more error; 1 drops those without a slope.
RELEVANCE = 0.5
SHARPNESS = 12  # a model with 6% more squared error gets half the weight
SIMPLER = 0.95  # times the ridge regression's error: the others often win by luck
ABSENT = 1e20  # the nugget of a place that no donor takes
CACHE_CELLS = 2**17  # of the covariances that are worked on at once


class Smoother(NamedTuple):
    weights: Floats  # (query, donor) the estimate is weights @ responses; they sum to 1
    distance: Floats  # (query, donor)
    # For the nearest donors: their responses, what these miss when they are left out,
    # how much each counts in an error, and how much in the estimate.
    responses: Floats
    residuals: Floats
    nearness: Floats
    near_weights: Floats

    def excess(self, usual: Floats) -> Floats:
        """What outliers add to the estimate: their misses beyond so many usual ones."""
        most = usual * mean(np.abs(self.residuals), self.nearness)
        beyond = self.residuals - np.clip(self.residuals, -most, most)
        return mean(beyond, self.near_weights)


def mean(values: Floats, weights: Floats) -> Floats:
    """Over the donors, keeping that axis. ``weights`` is (query, donor), closed."""
    return weights[:, None] @ values


def linear(axes: Axes, valid: Bools, y: Floats, recipe: Recipe) -> Smoother:
    """The ridge regression alone."""
    squares = np.square(axes.points)
    ridge, weights, _ = _ridge(axes, squares, valid, y, recipe.penalty)
    distance = _lengths(squares, axes.unit)
    return Smoother(weights, distance, y, ridge.held_out, _closed(valid), weights)


def kriged(
    axes: Axes, valid: Bools, y: Floats, recipe: Recipe, k: int, importance: Floats
) -> Smoother:
    """``importance`` is (query, 1, response): what a miss in each counts for."""
    (points, unit), squares = axes, np.square(axes.points)
    ridge, trend, variance = _ridge(axes, squares, valid, y, recipe.penalty)
    effect = row_sums((ridge.slopes * importance) ** 2)
    alike = row_dots(variance, unit**2) / (row_dots(variance, effect) + ROUNDING**2)
    unit = np.sqrt((1 - RELEVANCE) * unit**2 + RELEVANCE * effect * alike[:, None])
    distance = _lengths(squares, unit)

    places = _Places(np.where(valid, distance, np.inf), k // 2 if recipe.rushed else k)
    taken, near = places.count > 0, places.of(distance[..., None])[..., 0]
    # No donor counts as nearer than a tenth of the usual, which keeps a nugget.
    far = _relative(near, taken) ** 2 + 0.01
    nuggets = np.stack([0.03 * far, 0.05 + 0.1 * far][recipe.rushed :], axis=1)
    nuggets = np.where(taken[:, None], nuggets / places.count.clip(1)[:, None], ABSENT)
    x, own = places.of(points.swapaxes(1, 2)) * unit[:, None], places.of(y)
    centred = own - mean(own, _closed(taken))
    weights, misses = _near_models(x, places.count, nuggets, centred)

    misses = np.concatenate([misses, places.of(ridge.held_out)[:, None]], axis=1)
    nearness = _closed(taken / (far + 0.5))
    error = row_sums((misses * importance[:, None]) ** 2)
    error = row_dots(error, nearness[:, None]) + ROUNDING**2
    error[:, -1] *= SIMPLER
    trust = (error.min(axis=1, keepdims=True) / error) ** SHARPNESS
    trust[places.last == 0] = np.eye(trust.shape[1])[0]  # one place is no test
    trust = _closed(trust)
    weights = places.to_donors(mean(weights, trust[:, :-1])[:, 0])
    weights += trust[:, -1:] * trend
    misses = np.einsum("qm,qmij->qij", trust, misses)
    by_place = places.of(weights[..., None])[..., 0] * places.count
    return Smoother(weights, distance, own, misses, nearness, by_place)


def _ridge(
    axes: Axes, squares: Floats, valid: Bools, y: Floats, penalty: float
) -> tuple[Ridge, Floats, Floats]:
    """The fit, its weights at the origin, and the variance of each axis.

    The penalty is ``penalty`` rows for each axis of variance 1, and for one at least.
    """
    points, distance = axes.points, _lengths(squares, axes.unit)
    weights = _closed(valid / (_relative(distance, valid) ** 2 + 0.5))
    first, second = (moment @ weights[..., None] for moment in (points, squares))
    variance = np.maximum(second - first**2, 0)[..., 0]
    strength = penalty * np.maximum(row_sums(variance), 1) / valid.sum(axis=1)
    ridge = Ridge.fit(points.swapaxes(1, 2), y, strength, weights)
    return ridge, ridge.weights(np.zeros((1, points.shape[1])))[:, 0], variance


def _near_models(
    x: Floats, count: Floats, nuggets: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """By (query, model, place): the weights at the origin, and the held-out misses.

    The kriging models are those that have ``nuggets``; kernel regression comes last.
    """
    x = np.hstack([x, np.zeros_like(x[:, :1])])  # the query is one more place
    even, models = _closed(np.hstack([count, count[:, :1]]) > 0), nuggets.shape[1]
    x -= mean(x, even)
    # The mean squared distance between two points is twice their variance.
    x /= np.sqrt(2 * row_dots(row_dots(x, x), even))[:, None, None] + ROUNDING
    weights = np.empty((len(x), models + 1, count.shape[1]))
    misses = np.empty((*weights.shape, y.shape[2]))
    for run in slices(len(x), CACHE_CELLS // x.shape[1] ** 2):
        joint = np.empty((len(x[run]), models, x.shape[1], x.shape[1]))
        if models > 1:
            np.multiply(2, kriging.matern(0.75 * euclidean(x[run])), out=joint[:, 0])
        lags = city_block(x[run])
        lags *= 2.5 / (even[run, None] @ lags @ even[run, :, None] + ROUNDING)
        kernel = kriging.cauchy(lags)
        np.multiply(1.5, kernel, out=joint[:, -1])
        for _ in range(3):  # the eighth power
            kernel *= kernel
        kernel = kernel[..., :-1] * count[run, None]
        found = nadaraya_watson(kernel[:, :-1], kernel[:, -1], y[run])
        weights[run, -1], misses[run, -1] = found
        among, toward = joint[..., :-1, :-1], joint[..., -1, :-1]
        np.einsum("...ii->...i", among)[...] += nuggets[run]
        found = kriging.ordinary(among, toward, y[run, None].repeat(models, axis=1))
        weights[run, :-1], misses[run, :-1] = found
    return weights, misses


class _Places:
    """The k nearest donors. Those that tie for the last place share it.

    That keeps the fit small and independent of row order, however many donors tie.
    """

    def __init__(self, distance: Floats, k: int) -> None:
        self._query = np.arange(len(distance))
        self._order = np.argsort(distance, axis=1)[:, :k]
        ranked = np.take_along_axis(distance, self._order, axis=1)
        edge = np.where(ranked < np.inf, ranked, 0).max(axis=1, keepdims=True)
        margin = ROUNDING * (1 + edge)
        self._tied = _closed(tied := np.abs(distance - edge) <= margin)
        self._own = ranked < edge - margin
        self.last = self._own.sum(axis=1)
        self.count = self._own * 1.0
        self.count[self._query, self.last] = tied.sum(axis=1)

    def of(self, values: Floats) -> Floats:
        """A row for each place, from a row for each donor."""
        result = values[self._query[:, None], self._order]
        result[self._query, self.last] = mean(values, self._tied)[:, 0]
        return result

    def to_donors(self, weights: Floats) -> Floats:
        result = self._tied * weights[self._query, self.last, None]
        result[self._query[:, None], self._order] += weights * self._own
        return result


def _closed(weights: Floats | Bools) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


def _lengths(squares: Floats, unit: Floats) -> Floats:
    return np.sqrt((unit[:, None] ** 2 @ squares)[:, 0])


def _relative(distance: Floats, valid: Bools) -> Floats:
    return distance / (row_dots(_closed(valid), distance)[:, None] + ROUNDING)
