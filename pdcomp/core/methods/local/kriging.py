"""Ordinary kriging at the origin, with three kernels, for a block of queries."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pdcomp.core.arrays import Floats, row_dots, row_sums, slices
from pdcomp.core.methods.local.coordinates import ROUNDING, mean

TREND = 0.15  # the weight of the linear term in each model
CACHE_CELLS = 2**17  # of the covariances that are worked on at once
SMALL_TRIANGLE = 16
SAME_PLACE = 1e-12  # a squared distance that is only the products' rounding error
_DOMINANT = 1e30  # exceeds the inverse of any noise


def krige(
    points: Floats, even: Floats, least_spread: Floats, noise: Floats, responses: Floats
) -> tuple[Floats, Floats]:
    """By (query, model, place): the weights, and the leave-one-out residuals.

    ``even`` is closed, and 0 for a place that no donor takes.
    """
    count, size, width = points.shape
    even = np.hstack([even, np.zeros((count, 1))])  # the query is one more place
    points = np.hstack([points, np.zeros((count, 1, width))])
    points -= mean(points, even)
    spread = np.sqrt(row_dots(row_dots(points, points), even))[:, None]
    points /= (np.maximum(spread, least_spread) + ROUNDING)[..., None]
    taken = (even > 0) * 1.0
    taken[:, -1] = 1

    covariance = np.empty((count, 3, size + 1, size + 1))
    solved, precision = np.ones((*noise.shape, 2 + responses.shape[2])), noise.copy()
    solved[..., 2:] = responses[:, None]
    for run in slices(count, CACHE_CELLS // (size + 1) ** 2):
        own = covariance[run]
        _covariances(points[run], taken[run], own)
        solved[run, ..., 1], factor = own[..., -1, :-1], own[..., :-1, :-1]
        np.einsum("...ii->...i", factor)[...] += noise[run]
        _invert_factor(factor)
        solved[run] = factor.swapaxes(2, 3) @ (factor @ solved[run])
        precision[run] = np.einsum("...ij,...ij->...j", factor, factor)

    ones, solved = solved[..., 0], solved[..., 1:]
    mean_weights = ones / row_sums(ones)[..., None]
    solved -= mean_weights[..., None] * np.einsum("qmij->qmj", solved)[:, :, None]
    precision = np.maximum(precision - ones * mean_weights, ROUNDING)
    return solved[..., 0] + mean_weights, solved[..., 1:] / precision[..., None]


def _covariances(points: Floats, taken: Floats, out: Floats) -> None:
    """Fill (query, model, place, place), without noise."""
    lengths, ones = row_dots(points, points), np.ones(taken.shape)
    left = np.dstack([-2 * points, lengths - SAME_PLACE * (1 + lengths), ones])
    right = np.dstack([points, ones, lengths * (1 - SAME_PLACE)]).swapaxes(1, 2)
    short, blocks, long = out.swapaxes(0, 1)
    straight = left @ right
    np.sqrt(np.maximum(straight, 0, out=straight), out=straight)
    for x, lags in zip(points, blocks, strict=True):
        cdist(x, x, "cityblock", out=lags)

    def usual(lags: Floats) -> Floats:
        count = row_sums(taken)[:, None, None]
        total = taken[:, None] @ lags @ taken[..., None]
        return total / (count * (count - 1)) + ROUNDING

    blocks *= 1 / (-1.3 * usual(blocks))
    np.exp(blocks, out=blocks)
    unit = usual(straight)
    for matern, rate, sill in ((short, 2, 1), (long, 0.8, 2)):
        lags = straight * (-rate / unit)
        np.exp(lags, out=matern)
        matern *= np.subtract(1, lags, out=lags)
        if sill != 1:
            matern *= sill
    out += ((TREND * points) @ points.swapaxes(1, 2))[:, None]


def _invert_factor(matrices: Floats) -> None:
    """Overwrite with the inverse of the Cholesky factor, by halves.

    NumPy has no triangular solver, and SciPy's holds the interpreter's lock.
    """
    size = matrices.shape[-1]
    if size <= SMALL_TRIANGLE:
        # The factor of [[A, I], [I, large]] holds the inverse of A's.
        bordered = np.zeros((*matrices.shape[:-2], 2 * size, 2 * size))
        bordered[..., size:, :] = np.hstack([np.eye(size), _DOMINANT * np.eye(size)])
        bordered[..., :size, :size] = matrices
        matrices[...] = np.linalg.cholesky(bordered).swapaxes(-1, -2)[..., :size, size:]
        return
    top, bottom = slice(size // 2), slice(size // 2, size)
    first, second = matrices[..., top, top], matrices[..., bottom, bottom]
    _invert_factor(first)
    beside = first @ matrices[..., top, bottom]
    below = np.negative(beside).swapaxes(-1, -2)
    second += below @ beside
    _invert_factor(second)
    np.matmul(second, below @ first, out=matrices[..., bottom, top])
    matrices[..., top, bottom] = 0
