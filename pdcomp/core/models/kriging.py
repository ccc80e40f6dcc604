"""Simple kriging, its leave-one-out residuals, and two correlation functions.

Leading axes are a batch of systems. For the method and the Matérn family, see
Rasmussen, C. E. and Williams, C. K. I. (2006). Gaussian Processes for Machine
Learning. MIT Press, sections 2.2, 4.2.1 and 5.4.2.
"""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats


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
