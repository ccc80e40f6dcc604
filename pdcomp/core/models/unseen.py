"""The rate behind a count of 0.

With a normal prior N(m, v) for z, the logarithm of a Poisson rate, a count of 0 gives

    p(z | x = 0)  proportional to  N(z; m, v) exp(-exp(z)),    for z < 0.

The cut at 0 keeps what was not counted below all that was.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri_exp

from pdcomp.core.arrays import Floats
from pdcomp.core.models.poisson import Normal

# The quadrature spans this many standard deviations each way, to 4 digits.
REACH = 5.0
NODES, WEIGHTS = (a.tolist() for a in np.polynomial.legendre.leggauss(24))
# In standard deviations. Further out, the model would have no say left.
MOST_SHIFT = 3.0
# Enough zeros to give their mean to about 1%.
ENOUGH_ZEROS = 20_000
# So that a rate is above 0 in single precision too.
LEAST_LOG = -60.0


def power_mean(prior: Normal, power: float) -> Floats:
    """E[rate ** power | x = 0] ** (1 / power), by Gauss-Legendre quadrature."""
    mean, variance = _checked(prior)
    reach = REACH * np.sqrt(variance)
    top = np.minimum(mean, 0)  # where the prior is densest
    low = mean - np.hypot(mean - top, reach)
    high = np.minimum(mean + power * variance + reach, 0)
    mass, moment = np.zeros((2, *mean.shape))
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        z = low + (high - low) * ((node + 1) / 2)
        exponent = (top - z) * (z + top - 2 * mean) / (2 * variance)
        density = weight * np.exp(exponent - np.exp(z))
        mass += density
        moment += density * np.exp(power * z)
    return (moment / mass) ** (1 / power)


def draw(prior: Normal, scores: Floats, rng: np.random.Generator) -> Floats:
    """Rates, by rejection from the truncated prior: over a third are accepted.

    The first proposals are at the quantiles of the standard normal ``scores``, so
    that cells whose scores go together have rates that do.
    """
    mean, variance = _checked(prior)
    deviation, rates = np.sqrt(variance), np.empty(len(mean))
    below, left = log_ndtr(-mean / deviation), np.arange(len(mean))
    while len(left):
        z = mean[left] + deviation[left] * ndtri_exp(below[left] + log_ndtr(scores))
        rates[left] = np.exp(z)
        left = left[rates[left] > rng.exponential(size=len(left))]
        scores = rng.standard_normal(len(left))
    return rates


def lowered(prior: Normal, shift: float) -> Normal:
    return Normal(prior.mean - shift * np.sqrt(prior.variance), prior.variance)


def good_turing_shift(zeros: Normal, ones: int, twos: int) -> float:
    """How many standard deviations to lower the zeros' priors, to fit the unseen mass.

    Thin the table by one count: the cell that it came from is then 0 if it was 1. So
    whatever the rates' distribution, those of the zeros add up to about the number of
    ones (Good 1953). A lognormal overshoots that where parts are wholly absent from
    some rows. A shortfall is left, as the cut at 1 makes one by design.

    Ones outnumber twos in most tables. If they are not even half as many, they were
    probably removed, as read denoisers do, and say nothing.

    Good, I. J. (1953). The population frequencies of species and the estimation of
    population parameters. Biometrika 40, 237-264.
    """
    if 2 * ones <= twos or not (count := len(zeros.mean)):
        return 0.0
    if count > ENOUGH_ZEROS:  # evenly over their range
        some = np.argsort(zeros.mean)[
            np.linspace(0, count - 1, ENOUGH_ZEROS, dtype=int)
        ]
        zeros = Normal(zeros.mean[some], zeros.variance[some])

    def mass(shift: float) -> float:
        return count * float(power_mean(lowered(zeros, shift), 1).mean())

    if mass(0) <= ones:
        return 0.0
    if mass(MOST_SHIFT) >= ones:
        return MOST_SHIFT
    return brentq(lambda shift: mass(shift) - ones, 0, MOST_SHIFT)


def _checked(prior: Normal) -> Normal:
    mean = np.maximum(prior.mean.astype(float), LEAST_LOG)
    return Normal(mean, prior.variance.astype(float))
