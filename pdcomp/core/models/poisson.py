"""A Poisson count as a normal observation, by expectation propagation.

A count x ~ Poisson(exp(y + e)) has a predictor y and noise e ~ N(0, s). Given what the
other counts say, y ~ N(m, v), it is replaced by the normal observation of y that leaves
y with the same posterior mean and variance. Normal theory can then do the rest.

Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference.
Proceedings of UAI 17, 362-369.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Floats, slices
from pdcomp.core.workers import Workers

# No cell fixes its own fit wholly; this keeps 1 / (1 - leverage) within rounding.
MOST_LEVERAGE = 0.95
CELLS_IN_CACHE = 2**15
# From this rate on, z is as good as normal, and its skew would be rounding error.
NORMAL_FROM = 1e4
# The integrand is nearly normal about its mode, so few nodes serve.
NODES, WEIGHTS = (a.tolist() for a in np.polynomial.hermite_e.hermegauss(7))


class Normal(NamedTuple):
    mean: Floats
    variance: Floats


class Observed(NamedTuple):
    """The normal observations that stand for a table's counts."""

    weight: Floats  # 1 / variance; 0 for a gap
    weighted: Floats  # value / variance

    def less(self, known: Floats) -> Observed:
        return Observed(self.weight, self.weighted - self.weight * known)

    def transposed(self) -> Observed:
        return Observed(self.weight.T, self.weighted.T)


def observe(
    counts: Floats, others: Normal, noise: Floats, workers: Workers
) -> tuple[Observed, Floats]:
    """With g and h from `tilt`: the value m + g / h, with the variance 1 / h - v.

    Also returns each column's sums of g ** 2 and of h, which tell its noise.
    """
    observed = Observed(np.empty_like(counts), np.empty_like(counts))

    def update(rows: slice) -> Floats:
        mean, variance = others.mean[rows], others.variance[rows]
        seen = ~np.isnan(x := counts[rows])
        g, h = tilt(np.where(seen, x, 0), Normal(mean, variance + noise))
        g, h = g * seen, h * seen
        # h < 1 / (variance + noise), but for the error of the quadrature.
        gain = 1 / np.maximum(1 - h * variance, noise / (variance + noise))
        observed.weight[rows], observed.weighted[rows] = gain * h, gain * (h * mean + g)
        return np.stack([np.square(g).sum(axis=0), h.sum(axis=0)])

    blocks = slices(len(counts), CELLS_IN_CACHE // counts.shape[1])
    return observed, np.sum(workers.quiet().map(update, blocks), axis=0)


def left_out(fit: Normal, observed: Observed) -> Normal:
    """Each cell's fit without its own observation, as for a deleted residual."""
    leverage = fit.variance * observed.weight
    capped = fit.variance * (MOST_LEVERAGE / np.maximum(leverage, MOST_LEVERAGE))
    rest = 1 - capped * observed.weight
    return Normal((fit.mean - capped * observed.weighted) / rest, fit.variance / rest)


def tilt(counts: Floats, prior: Normal) -> tuple[Floats, Floats]:
    """The derivatives g and -h of log p(x | m) in the mean m of z ~ N(m, v).

        g = (E[z | x] - m) / v = x - E[exp z | x],    h = Cov[z, exp z | x] / v

    by Gauss-Hermite quadrature about the mode of z, which is log(w / v) where
    w + log(w) = log(v) + m + v x.
    """
    mean, variance = prior
    log_variance = np.log(variance)
    # Further down, exp underflows in single precision.
    target = np.maximum(log_variance + mean + variance * counts, -60)
    w = np.maximum(target, 0) + 1 / (1 + np.exp(-np.minimum(target, 0)))
    for _ in range(3):  # Newton's steps, to 6 digits
        w *= (1 + target - np.log(w)) / (1 + w)
    rate, width = w / variance, np.sqrt(variance / (1 + w))
    skew = np.minimum(rate, NORMAL_FROM)
    mass, shift, rise, both = np.zeros((4, *mean.shape), mean.dtype)
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        step = node * width
        grown = np.exp(step) - 1  # expm1 is several times slower
        density = weight * np.exp(skew * (step + step * step / 2 - grown))
        mass += density
        shift += density * step
        density *= grown
        rise += density
        both += density * step
    shift, rise = shift / mass, rise / mass
    moved = np.log(w) - log_variance + shift - mean
    slope = np.where(counts > 0, moved / variance, -rate * (1 + rise))
    return slope, rate * (both / mass - shift * rise) / variance
