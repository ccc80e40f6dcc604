"""Blend ridge regressions and kriging models by their leave-one-out errors.

Arrays are (query, donor, axis or response). Each query lies at the origin.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums
from pdcomp.core.methods.local.coordinates import ROUNDING, mean
from pdcomp.core.methods.local.kriging import krige

LEAST_SPREAD = 0.05  # of the distance; a tight, far cluster shows no trend worth taking
SHARPNESS = 12  # a model with 6% more squared error gets half the trust
ABSENT = 1e20  # the noise of a place that no donor takes
LEAST_TESTED = 600  # residuals; with fewer, the test misses what kriging would find


class Smoother(NamedTuple):
    weights: Floats  # (query, donor) the estimate is weights @ responses; they sum to 1
    distance: Floats  # (query, donor)
    # For the nearest donors: their responses, what these miss when they are left out,
    # and how much each counts.
    responses: Floats
    residuals: Floats
    nearness: Floats
    near_weights: Floats

    def excess(self, usual: float) -> Floats:
        """What outliers add to the estimate: their misses beyond so many usual ones."""
        most = usual * mean(np.abs(self.residuals), self.nearness)
        beyond = self.residuals - np.clip(self.residuals, -most, most)
        return mean(beyond, self.near_weights)


def linear(points: Floats, valid: Bools, responses: Floats, penalty: float) -> Smoother:
    """The mean of the two ridge regressions."""
    (flat, first, _), (near, second, _) = _ridges(points, valid, responses, penalty)
    weights, residuals = (flat + near) / 2, (first + second) / 2
    return Smoother(
        weights, _lengths(points), responses, residuals, _closed(valid), weights
    )


def kriged(
    points: Floats,
    valid: Bools,
    responses: Floats,
    k: int,
    penalty: float,
    relevance: float,
    squared_error: Callable[[Floats, Floats], Floats],
) -> Smoother:
    """``squared_error`` scores each model by its residuals, and their weights."""
    ridges = _ridges(points, valid, responses, penalty)
    # Axes along which the responses change count for more.
    equal = _closed(valid)
    variance = mean((points - mean(points, equal)) ** 2, equal)[:, 0]
    effect = row_sums(ridges[1][2] ** 2)
    effect *= (row_sums(variance) / (row_dots(effect, variance) + 1e-18))[:, None]
    points = points * np.sqrt(1 - relevance + relevance * effect)[:, None]
    distance = _lengths(points)

    places = _Places(np.where(valid, distance, np.inf), k)
    even, near = _closed(places.count > 0), places.of(distance[..., None])[..., 0]
    usual = row_dots(even, near)[:, None]
    focus = (near / (usual + ROUNDING)) ** 2 + 0.01
    nearness = _closed((places.count > 0) / (focus + 0.5))
    y = places.of(responses)
    points, left = places.of(points), [places.of(r[1])[:, None] for r in ridges]
    noise = np.stack([0.5 + 0 * focus, 0.1 * focus, 0.03 * focus], axis=1)
    noise = np.where(
        places.count[:, None] > 0, noise / places.count.clip(1)[:, None], ABSENT
    )
    # Kriging takes most of the time, and adds nothing if the residuals are noise.
    used = _autocorrelated(points, left[1][:, 0], places.count > 0)
    kriging, misses = np.zeros(noise.shape), np.zeros((*noise.shape, y.shape[2]))
    if used.any():
        centred, least_spread = y - mean(y, even), LEAST_SPREAD * usual
        kriging[used], misses[used] = krige(
            points[used], even[used], least_spread[used], noise[used], centred[used]
        )

    residuals = np.concatenate([misses, *left], axis=1)
    error = squared_error(residuals, nearness) + ROUNDING**2
    error[~used, :-2] = np.inf
    trust = (error.min(axis=1, keepdims=True) / error) ** SHARPNESS
    trust[places.last == 0] = np.arange(trust.shape[1]) == 0  # nothing to judge by
    trust = _closed(trust)
    weights = places.to_donors(mean(kriging, trust[:, :-2])[:, 0])
    weights += trust[:, -2, None] * ridges[0][0] + trust[:, -1, None] * ridges[1][0]
    residuals = np.einsum("qm,qmij->qij", trust, residuals)
    own = places.of(weights[..., None])[..., 0] * places.count
    return Smoother(weights, distance, y, residuals, nearness, own)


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


def _ridges(
    points: Floats, valid: Bools, responses: Floats, penalty: float
) -> list[tuple[Floats, Floats, Floats]]:
    """With equal weights, and with more on near donors: each one's weights for the
    estimate, its leave-one-out residuals, and its slopes.
    """
    distance, count = _lengths(points), valid.sum(axis=1)
    relative = distance / (row_dots(_closed(valid), distance)[:, None] + ROUNDING)
    fits: list[tuple[Floats, Floats, Floats]] = []
    for weights in (_closed(valid), _closed(valid / (relative**2 + 0.3))):
        x = points - (centre := mean(points, weights))
        weighted = x * weights[..., None]
        gram = weighted.swapaxes(1, 2) @ x
        variance = np.einsum("qii->qi", gram)
        varies = variance > ROUNDING**2
        variance += np.where(
            varies, variance * (penalty * varies.sum(axis=1) / count)[:, None], 1
        )
        solved = weighted @ np.linalg.inv(gram)
        y = responses - mean(responses, weights)
        slopes = solved.swapaxes(1, 2) @ y
        unused = np.maximum(1 - weights - row_dots(solved, x), ROUNDING)
        at_query = weights - (solved @ centre.swapaxes(1, 2))[..., 0]
        fits.append((at_query, (y - x @ slopes) / unused[..., None], slopes))
    return fits


def _autocorrelated(points: Floats, residuals: Floats, valid: Bools) -> Bools:
    """Whether a donor's residuals may be like its nearest neighbours' (Moran's I)."""
    squares = row_dots(points, points)
    least = 1e-3 * squares.mean(axis=1, keepdims=True) + ROUNDING
    squares = np.where(valid, squares + least, ABSENT)
    ones = np.ones(squares.shape)
    left = np.dstack([-2 * points, squares, ones])
    weights = left @ np.dstack([points, ones, squares]).swapaxes(1, 2)
    np.einsum("qii->qi", weights)[:] = ABSENT
    np.divide(weights.min(axis=1)[..., None], weights, out=weights)
    weights *= weights
    weights *= weights
    residuals = residuals * valid[..., None]
    theirs = weights @ residuals / row_sums(weights)[..., None]
    few = np.count_nonzero(residuals, axis=(1, 2)) < LEAST_TESTED
    return few | (row_sums(row_dots(residuals, theirs)) > 0)


def _lengths(points: Floats) -> Floats:
    return np.sqrt(row_dots(points, points))


def _closed(weights: Floats | Bools) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)
