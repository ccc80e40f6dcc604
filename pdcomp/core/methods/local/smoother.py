"""Blend a few kriging models by their leave-one-out errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.methods.local.neighbourhood import ROUNDING


class Model(NamedTuple):
    """A covariance between donors: a kernel, a linear trend, and noise."""

    kernel: str
    trend: float
    noise: float
    focused: bool = False  # the noise grows with the distance from the query


MODELS = (
    Model("smooth", trend=0.3, noise=0.5),
    Model("smooth", trend=0.3, noise=0.1, focused=True),
    Model("broad", trend=0.3, noise=0.5),
    Model("rough", trend=0.3, noise=0.1, focused=True),
    Model("none", trend=1.0, noise=1.0),
)
LEAST_FOCUS = 0.01  # keeps some noise on a donor that coincides with the query
LEAST_SPREAD = 0.05  # of the distance; a tight, far cluster shows no trend worth taking
SHARPNESS = 12  # a model with 6% more squared error gets half the trust
SMALL_TRIANGLE = 32


class Smoother(NamedTuple):
    weights: Floats  # (slot,) the estimate is weights @ responses; they sum to 1
    held_out: Floats  # (slot, response) each slot's estimate from the others


def smooth(
    points: Floats,
    distance: Floats,
    counts: Ints,
    responses: Floats,
    squared_error: Callable[[Floats], Floats],
) -> Smoother:
    """Estimate at the origin, from responses at points that stand for some donors each.

    ``squared_error`` scores each model by its (slot, response) residuals.
    """
    size = len(points)
    if size == 1:
        return Smoother(np.ones(1), responses)
    centred = responses - responses.mean(axis=0)
    covariance = _covariances(points, LEAST_SPREAD * distance.mean())
    focus = (distance / distance.mean()) ** 2 + LEAST_FOCUS
    noise = np.array([m.noise * focus**m.focused / counts for m in MODELS])
    among, to_query = covariance[:, :-1, :-1], covariance[:, :-1, -1]
    among[:, np.arange(size), np.arange(size)] += noise
    weights, residuals = _krige(among, to_query, centred)

    error = squared_error(residuals) + ROUNDING**2
    trust = (error.min() / error) ** SHARPNESS
    trust /= trust.sum()
    return Smoother(trust @ weights, responses - np.einsum("m,mij", trust, residuals))


def _covariances(points: Floats, least_spread: float) -> Floats:
    """(model, slot, slot), without noise, and with the query as one more slot."""
    places = np.vstack([points, np.zeros(points.shape[1])]) - points.mean(axis=0)
    places /= max(np.sqrt(points.var(axis=0).sum()), least_spread)
    straight = _relative(pdist(places))
    kernels = {
        "smooth": _matern(2 * straight),
        "broad": 2 * _matern(0.8 * straight),
        "rough": np.exp(-_relative(pdist(places, "cityblock")) / 1.3),
        "none": np.zeros(1),
    }
    linear = np.matmul(places, places.T)
    result = np.empty((len(MODELS), *linear.shape))
    for covariance, model in zip(result, MODELS, strict=True):
        np.add(kernels[model.kernel], model.trend * linear, out=covariance)
    return result


def _krige(
    covariance: Floats, to_query: Floats, responses: Floats
) -> tuple[Floats, Floats]:
    """Ordinary kriging for a stack of models: weights, and leave-one-out residuals."""
    factor = _inverse_factor(covariance)
    sides = np.ones((*to_query.shape, 2 + responses.shape[1]))
    sides[..., 1], sides[..., 2:] = to_query, responses
    solved = np.matmul(factor.swapaxes(1, 2), np.matmul(factor, sides))
    ones, solved = solved[..., 0], solved[..., 1:]
    mean_weights = ones / ones.sum(axis=1, keepdims=True)
    solved -= mean_weights[..., None] * solved.sum(axis=1, keepdims=True)
    precision = np.einsum("mij,mij->mj", factor, factor) - ones * mean_weights
    return solved[..., 0] + mean_weights, solved[..., 1:] / precision[..., None]


def _inverse_factor(matrices: Floats) -> Floats:
    """The inverse of the Cholesky factor, by halves. NumPy has no triangular solver."""
    size = matrices.shape[-1]
    if size <= SMALL_TRIANGLE:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    top, bottom = slice(size // 2), slice(size // 2, size)
    first = _inverse_factor(matrices[..., top, top])
    below = np.matmul(matrices[..., bottom, top], first.swapaxes(-1, -2))
    rest = matrices[..., bottom, bottom] - np.matmul(below, below.swapaxes(-1, -2))
    second = _inverse_factor(rest)
    result = np.zeros(matrices.shape)
    result[..., top, top], result[..., bottom, bottom] = first, second
    result[..., bottom, top] = -np.matmul(second, np.matmul(below, first))
    return result


def _matern(distances: Floats) -> Floats:
    return (1 + distances) * np.exp(-distances)


def _relative(pairs: Floats) -> Floats:
    """The square matrix of some pairs' distances, in units of their mean."""
    return squareform(pairs / (pairs.mean() + ROUNDING), checks=False)
