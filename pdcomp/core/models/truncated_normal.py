"""The standard normal distribution, cut off below ``low`` and above ``high``.

With a and b the bounds, phi the density and Phi the distribution function,

    mass        Z = Phi(b) - Phi(a)
    mean        m = (phi(a) - phi(b)) / Z
    variance    v = 1 + (a phi(a) - b phi(b)) / Z - m**2
    quantile    Phi^-1(Phi(a) + p Z)

``scipy.stats.truncnorm`` gives the same, but takes its moments one cell at a time.

Johnson, N. L., Kotz, S. and Balakrishnan, N. (1994). Continuous Univariate
Distributions, volume 1, 2nd edition, chapter 13. Wiley.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from pdcomp.core.arrays import Floats

# Phi underflows near -38. So an interval that starts beyond the first of these is moved
# there, and one that reaches beyond the second ends there; no mass is left to notice.
FURTHEST, END = 30.0, 35.0
LEAST_VARIANCE = 1e-6  # below this, the formula's terms cancel to rounding error


def log_mass(low: Floats, high: Floats) -> Floats:
    below, above = log_ndtr(np.where(low > -high, [-high, -low], [low, high]))
    return above + np.log(-np.expm1(np.minimum(below - above, -1e-300)))


def moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance."""
    a, b, sign, shift = _in_left_tail(low, high)
    heights = np.exp(-np.square([a, b]) / 2) / np.sqrt(2 * np.pi)
    first, second = heights / np.maximum(ndtr(b) - ndtr(a), 1e-300)
    mean = np.clip(first - second, a, b)
    variance = np.clip(1 + a * first - b * second - mean**2, LEAST_VARIANCE, 1)
    return sign * (mean - shift), variance


def quantile(low: Floats, high: Floats, probability: Floats | float) -> Floats:
    a, b, sign, shift = _in_left_tail(low, high)
    probability = np.where(sign > 0, probability, 1 - probability)
    below = ndtr(a)
    z = ndtri(below + probability * (ndtr(b) - below))
    return sign * (np.clip(z, a, b) - shift)


def _in_left_tail(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The bounds, mirrored and shifted to where Phi keeps its digits."""
    sign = np.where(low > -high, -1.0, 1.0)
    a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    shift = np.maximum(0, -FURTHEST - b)
    return np.maximum(a + shift, -END), np.minimum(b + shift, END), sign, shift
