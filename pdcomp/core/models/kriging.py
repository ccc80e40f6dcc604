"""Simple kriging, its leave-one-out residuals, and two correlation functions.

Leading axes are a batch of systems. For the method and the Matérn family, see
Rasmussen, C. E. and Williams, C. K. I. (2006). Gaussian Processes for Machine
Learning. MIT Press, sections 2.2, 4.2.1 and 5.4.2.
"""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, row_sums

# A lone observation has 0 / 0 for a held-out residual. This makes that 0.
LEAST_PRECISION = 1e-9


def exponential(lag: Floats) -> Floats:
    """exp(-h), the Matérn correlation of smoothness 1/2. ``lag`` is h, in ranges."""
    return np.exp(-lag)


def matern(lag: Floats) -> Floats:
    """(1 + h) exp(-h), the Matérn correlation of smoothness 3/2.

    The usual factor of sqrt(3) is taken into the range.
    """
    return (1 + lag) * np.exp(-lag)


def simple_weights(among: Floats, toward: Floats) -> Floats:
    """w = C^-1 c: w'y is the best linear predictor of a process with mean 0.

    ``among`` is C, (..., n, n): the covariance of the observations, nugget included.
    ``toward`` is c, (..., n): their covariance with what is to be predicted.
    """
    return np.linalg.solve(among, toward[..., None])[..., 0]


def ordinary(among: Floats, toward: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Ordinary kriging, for a process whose mean is constant but unknown.

    With P = C^-1 and m = P1 / 1'P1, the weights of the generalized mean,

        Q = P - (P1) m',    w = m + Q c,    e_i = (Q y)_i / Q_ii

    Returns w, (..., n), and e, (..., n, response): what each observation is missed by
    when it is kriged from the others.

    Dubrule, O. (1983). Cross validation of kriging in a unique neighborhood.
    Mathematical Geology 15, 687-699.
    """
    inverse = np.linalg.inv(among)
    ones = row_sums(inverse)
    mean = ones / row_sums(ones)[..., None]
    sides = np.concatenate([toward[..., None], y], axis=-1)
    solved = inverse @ sides - mean[..., None] * (ones[..., None, :] @ sides)
    precision = np.einsum("...ii->...i", inverse) - ones * mean
    held_out = solved[..., 1:] / np.maximum(precision, LEAST_PRECISION)[..., None]
    return mean + solved[..., 0], held_out
