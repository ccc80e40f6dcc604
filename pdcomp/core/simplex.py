"""Closure, logarithms and the Fréchet mean."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, row_sums

# Below this, x ** alpha is so near 1 that only its distance from 1 keeps the digits.
_SMALL_ALPHA = 1e-3
# Below this, the mean is the geometric one to the last digit, if it has no zeros.
_TINY_ALPHA = 1e-100


def close(values: Floats) -> Floats:
    """Scale the last axis to sum to 1. A row of zeros stays as it is."""
    sums = row_sums(values)[..., None]
    return values / np.where(sums == 0, 1, sums)


def log(values: Floats) -> Floats:
    """The logarithm, with -inf for 0 and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def from_logs(logs: Floats) -> Floats:
    """The closed composition with these logarithms, up to a constant."""
    top = logs.max(axis=-1, keepdims=True)
    return close(np.exp(logs - np.where(top == -np.inf, 0, top)))


def to_power(closed: Floats, alpha: float) -> Floats:
    """Map closed rows to the space where their Fréchet mean is a plain average."""
    if alpha == 1:
        return closed
    if alpha == 0:
        return log(closed)
    if abs(alpha) >= _SMALL_ALPHA:
        powers = log(closed)
        powers *= alpha
        return close(np.exp(powers, out=powers))
    excess = np.expm1(_floored(alpha) * log(closed))
    mean = excess.mean(axis=-1, keepdims=True)
    return (excess - mean) / (1 + mean)


def from_power(average: Floats, alpha: float) -> Floats:
    """The Fréchet mean's logarithms, up to a constant, from the averaged powers."""
    if alpha == 0:
        return average
    if abs(alpha) >= _SMALL_ALPHA:
        return log(average) * (1 / alpha)
    # A part that is zero in every row averages to -1, give or take rounding.
    with np.errstate(divide="ignore"):
        logs = np.log1p(np.where(average < 1e-12 - 1, -1, average))
    return logs / _floored(alpha)


def _floored(alpha: float) -> float:
    return float(np.copysign(max(abs(alpha), _TINY_ALPHA), alpha))
