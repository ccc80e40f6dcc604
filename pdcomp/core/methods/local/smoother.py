"""Blend ridge regressions and kriging models by their leave-one-out errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums
from pdcomp.core.methods.local.coordinates import ROUNDING
from pdcomp.core.methods.local.knobs import K
from pdcomp.core.models import kriging
from pdcomp.core.models.ridge import Ridge

ABSENT = 1e20  # the noise of a place that no donor takes


class Smoother(NamedTuple):
    weights: Floats  # (query, donor) the estimate is weights @ responses; they sum to 1
    distance: Floats  # (query, donor)
    # For the nearest donors: their responses, what these miss when they are left out,
    # and how much each counts.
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


def _ridges(points, squares, unit, valid, y, penalty):
    distance = np.sqrt((unit[:, None] ** 2 @ squares)[:, 0])
    even = _closed(valid)
    relative = distance / (row_dots(even, distance)[:, None] + ROUNDING)
    variance = (squares @ even[..., None] - (points @ even[..., None]) ** 2)[..., 0]
    strength = K.pen * penalty * np.maximum(row_sums(variance), 1) / valid.sum(axis=1)
    x, origin = points.swapaxes(1, 2), np.zeros((1, points.shape[1]))
    fits = [
        Ridge.fit(x, y, strength, _closed(valid / (relative**2 + c))) for c in K.ridges
    ]
    return fits, [f.weights(origin)[:, 0] for f in fits], variance, distance


def linear(points, unit, valid, y, penalty) -> Smoother:
    fits, ws, _, distance = _ridges(points, points**2, unit, valid, y, penalty)
    weights = sum(ws) / len(ws)
    return Smoother(
        weights,
        distance,
        y,
        sum(f.held_out for f in fits) / len(ws),
        _closed(valid),
        weights,
    )


def kriged(points, unit, valid, responses, k, penalty, relevance, error_of) -> Smoother:
    squares = points**2
    fits, ws, variance, _ = _ridges(points, squares, unit, valid, responses, penalty)
    relevance = relevance if K.rel is None else K.rel
    fit = fits[0]
    size = error_of(None, responses, _closed(valid))
    effect = row_sums((fit.slopes * size) ** 2) / (unit**2 + 1e-18)
    variance = variance * unit**2
    effect *= (row_sums(variance) / (row_dots(effect, variance) + 1e-18))[:, None]
    unit = unit * np.sqrt(1 - relevance + relevance * effect)
    distance = np.sqrt((unit[:, None] ** 2 @ squares)[:, 0])

    places = _Places(np.where(valid, distance, np.inf), k)
    taken = places.count > 0
    even, near = _closed(taken), places.of(distance[..., None])[..., 0]
    usual = row_dots(even, near)[:, None]
    focus = (near / (usual + ROUNDING)) ** 2 + 0.01
    nearness = _closed(taken / (focus + 0.5))
    y = places.of(responses)
    x = places.of(points.swapaxes(1, 2)) * unit[:, None]
    left = [places.of(f.held_out) for f in fits]

    x = np.hstack([x, 0 * x[:, :1]]) - mean(x, even)
    lengths = row_dots(x, x)
    spread = (
        np.maximum(row_dots(lengths[:, :-1], even)[:, None], (K.least * usual) ** 2)
        + ROUNDING**2
    )
    x /= np.sqrt(spread)[..., None]
    lengths /= spread
    gram = x @ x.swapaxes(1, 2)
    lengths *= 1 - 1e-12
    lag = np.sqrt(
        np.maximum(lengths[:, None] + lengths[..., None] - 2 * gram - 1e-12, 0)
    )
    all_ = _closed(np.hstack([taken, taken[:, :1]]))

    def normed(lag):
        return lag / (all_[:, None] @ lag @ all_[..., None] + ROUNDING)

    lag = normed(lag)
    if any(m[0] in "bB" for m in K.models):
        blocks = normed(np.array([cdist(a, a, "cityblock") for a in x]))
    weights, misses = list(ws), list(left)
    for kind, rate, sill, n0, n1, res in K.models:
        c = {
            "m": lambda: kriging.matern(lag * rate),
            "e": lambda: np.exp(-rate * lag),
            "b": lambda: np.exp(-rate * blocks),
            "B": lambda: kriging.matern(rate * blocks),
            "g": lambda: np.exp(-rate * lag**2),
            "r": lambda: 1 / (1 + rate * lag**2),
        }[kind]()
        c *= sill
        if K.trend:
            c += K.trend * gram
        noise = np.where(taken, (n0 + n1 * focus) / places.count.clip(1), ABSENT)
        among = c[:, :-1, :-1]
        np.einsum("qii->qi", among)[...] += noise
        # the ridge's slopes as the prior mean
        own = y - res * (places.of(responses - fit.residuals)) if res else y
        w, e = kriging.ordinary(among, c[:, -1, :-1], own - mean(own, even))
        w = places.to_donors(w)
        if res:
            at = (points @ w[..., None]).swapaxes(1, 2)
            w = w + res * (ws[0] - fit.weights(at)[:, 0])
            if K.ridgew:
                e = e + res * K.ridgew * (left[0] - places.of(fit.residuals))
        weights.append(w), misses.append(e)
    residuals = np.stack(misses, axis=1)
    error = error_of(residuals, size, nearness) + ROUNDING**2
    trust = (error.min(axis=1, keepdims=True) / error) ** K.sharp
    trust[places.last == 0] = np.arange(trust.shape[1]) == trust.shape[1] - 1
    trust = _closed(trust)
    weights = np.einsum("qm,mqi->qi", trust, np.array(weights))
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


def _closed(weights: Floats | Bools) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)
