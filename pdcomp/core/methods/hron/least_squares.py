"""Least squares, and least trimmed squares by the FAST-LTS algorithm.

With n rows and p coefficients, LTS minimises the sum of the h = (n + p + 1) // 2
smallest squared residuals. From random starts, each concentration step refits on the h
rows that fit best, which never raises that sum.

Rousseeuw, P. J. and Van Driessen, K. (2006). Computing LTS regression for large data
sets. Data Mining and Knowledge Discovery 12, 29-45.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pdcomp.core.arrays import Floats

# With 10 coefficients and a fifth of the rows outlying, a start is clean once in 12,
# so all of these miss once in 8,000.
STARTS = 100
FINALISTS = 5  # after two steps, the starts' order hardly changes
MOST_STEPS = 30  # a guard: the steps stop by themselves once the sum stands still
START_ROWS = 600  # the starts are tried on a sample, which bounds their cost
OUTLIER = 2.5  # standard deviations; the last fit leaves out 1.2% of normal residuals


class Fit(NamedTuple):
    coefficients: Floats
    scale: float  # standard deviation of the residuals


def least_squares(x: Floats, y: Floats) -> Fit:
    """Fit ``y = x @ coefficients``. The first column of ``x`` is the intercept's."""
    coefficients = _solve(x[None], y[None])[0]
    residuals = y - x @ coefficients
    freedom = max(1, len(y) - x.shape[1])
    return Fit(coefficients, float(np.sqrt(residuals @ residuals / freedom)))


def least_trimmed_squares(x: Floats, y: Floats, rng: np.random.Generator) -> Fit:
    """Minimise the smaller half of the squares, then refit without the outliers."""
    count, width = x.shape
    if count <= 2 * width:  # too few rows to tell which are outliers
        return least_squares(x, y)
    sample = rng.permutation(count)[: max(START_ROWS, 4 * width)]
    starts = sample[rng.random((STARTS, len(sample))).argsort(axis=1)[:, : width + 1]]
    fits, losses = _concentrate(x[sample], y[sample], _solve(x[starts], y[starts]), 2)
    fits, losses = _concentrate(x, y, fits[np.argsort(losses)[:FINALISTS]], MOST_STEPS)
    residuals = np.abs(y - x @ fits[np.argmin(losses)])
    kept = _half(x)
    # The variance of a normal distribution's central share, and a small-sample factor.
    edge = ndtri((1 + kept / count) / 2)
    central = 1 - 2 * count / kept * edge * np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    scale = np.sqrt(losses.min() / (kept - width) / central) * (1 + 2 * width / count)
    usual = residuals <= OUTLIER * scale + 1e-12
    return least_squares(x[usual], y[usual])


def _half(x: Floats) -> int:
    return (x.shape[0] + x.shape[1] + 1) // 2


def _concentrate(
    x: Floats, y: Floats, fits: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Refit each fit on the half of the rows that it suits best, until it settles."""
    kept = _half(x)
    losses = np.full(len(fits), np.inf)
    for step in range(steps + 1):
        squares = (y - fits @ x.T) ** 2
        rows = np.argpartition(squares, kept - 1, axis=1)[:, :kept]
        losses, before = np.take_along_axis(squares, rows, axis=1).sum(axis=1), losses
        if step == steps or (losses >= before * (1 - 1e-9)).all():
            break
        fits = _solve(x[rows], y[rows])
    return fits, losses


def _solve(x: Floats, y: Floats) -> Floats:
    """Solve a stack of regressions; a slight ridge keeps the singular ones finite."""
    transposed = x.swapaxes(1, 2)
    gram = transposed @ x
    slopes = np.arange(1, x.shape[2])
    gram[:, slopes, slopes] += 1e-6 * x.shape[1]
    return np.linalg.solve(gram, transposed @ y[..., None])[..., 0]
