"""Whiten series that follow a noisy first-order autoregression in continuous time.

    y_i = mean(series) + level_i + e_i,    var(e_i) = 1,
    cov(level_i, level_j) = sill exp(-|t_i - t_j| / range)  within a series

With a long range this is the local level model. Given phi_i = exp(-lag_i / range), the
differences u_i = y_i - phi_i y_{i-1} have a tridiagonal covariance,

    var(u_i) = sill (1 - phi_i^2) + 1 + phi_i^2,    cov(u_i, u_{i-1}) = -phi_i,

so its Cholesky factor whitens them in linear time, for uneven and tied times alike.
Least squares on whitened columns is generalized least squares.

Ansley, C. F. (1979). An algorithm for the exact likelihood of a mixed
autoregressive-moving average process. Biometrika 66, 59-65.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpttrf, dtbtrs

from pdcomp.core.arrays import Floats, run_lengths


class Whitening:
    """``lag`` is the time since the row before, and inf where a series starts."""

    def __init__(self, lag: Floats, sill: float, range_: float) -> None:
        self._phi = phi = np.exp(-lag / range_)
        variances, below, _ = dpttrf(sill * (1 - phi**2) + 1 + phi**2, -phi[1:])
        self._unit = variances**-0.5
        self._factor = np.array([np.ones(len(lag)), np.append(below, 0)], order="F")
        self._first = np.flatnonzero(lag == np.inf)
        self._lengths = run_lengths(self._first, len(lag))
        ones = self._solved(np.ones((1, len(lag))))[0]
        precisions = np.add.reduceat(ones**2, self._first)  # of the series' means
        self._mean = ones / np.sqrt(precisions).repeat(self._lengths)
        self._log_det = np.log(variances).sum() + np.log(precisions).sum()
        self.degrees = len(lag) - len(self._first)

    def __call__(self, columns: Floats) -> Floats:
        """(column, row), whitened and with the series' means projected out."""
        z = self._solved(columns)
        means = np.add.reduceat(z * self._mean, self._first, axis=1)
        z -= means.repeat(self._lengths, axis=1) * self._mean
        return z

    def deviance(self, y: Floats) -> float:
        """-2 log of the restricted likelihood, at the best scale, less a constant."""
        z = self(y[None])[0]
        return float(self.degrees * np.log(z @ z + 1e-300) + self._log_det)

    def _solved(self, columns: Floats) -> Floats:
        u = columns.copy()
        u[:, 1:] -= self._phi[1:] * columns[:, :-1]
        z: Floats = dtbtrs(self._factor, u.T, uplo="L", diag="U", overwrite_b=True)[0].T
        return z * self._unit
