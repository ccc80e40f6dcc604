"""Bayesian regression whose coefficients vary from one block of rows to the next.

    z_i = x_i' b_k + e_i  for row i of block k,    var(e_i) = 1,
    cov(b_kj, b_lj) = variance_j exp(-|t_k - t_l| / range)  within a series

all times an unknown scale. With one block it is ridge regression. The prior is Markov,
so its precision Q is banded, and so is that of the posterior, P = Q + X'X. Then

    E(b | z) = P^-1 X'z,    deviance = n log(1 - z'X P^-1 X'z / z'z) + log |P| / |Q|

take one banded Cholesky factor. The deviance is -2 log of the marginal likelihood over
that of b = 0; in other words, it scores each row's forecast from those before it.

Chan, J. C. C. and Jeliazkov, I. (2009). Efficient simulation and integrated likelihood
estimation in state space models. International Journal of Mathematical Modelling and
Numerical Optimisation 1, 101-120.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from pdcomp.core.arrays import Floats, Ints, run_lengths

ALMOST = 1 - 1e-9  # in place of a correlation, or a share explained, of 1


class VaryingRegression:
    """``x`` is (column, row). Blocks begin at the rows ``first``; ``lag`` is the time
    since the block before, and inf where a series starts. ``n`` is z's degrees of
    freedom.
    """

    def __init__(self, x: Floats, z: Floats, n: int, first: Ints, lag: Floats) -> None:
        self._n, self._lag, self._squares = n, lag, z @ z + 1e-300
        self.width = width = len(x)
        self._chains: dict[float, tuple[Floats, Floats, float]] = {}  # by range
        sizes = run_lengths(first, len(z))
        row, column = np.nonzero(np.tri(width, dtype=bool))
        # LAPACK's lower band, transposed. Its last diagonal ties a block to the next.
        self._band = np.zeros((len(first), width, width + 1))
        for size in np.unique(sizes).tolist():
            some = np.flatnonzero(sizes == size)
            rows = first[some, None] + np.arange(size)
            blocks = x.take(rows, axis=1).swapaxes(0, 1) if len(first) > 1 else x[None]
            gram = blocks @ blocks.swapaxes(1, 2)
            self._band[some[:, None], column, row - column] = gram[:, row, column]
        self._cross = np.add.reduceat(x * z, first, axis=1).T.reshape(-1, 1)

    @property
    def information(self) -> float:
        """The mean precision that a block's rows give the first two coefficients."""
        return float(self._band[:, :2, 0].mean())

    def deviance(self, variances: Floats, range_: float) -> float:
        factor, log_ratio = self._factor(variances, range_)
        if log_ratio == np.inf:
            return np.inf
        half = dtbtrs(factor, self._cross, uplo="L")[0][:, 0]
        explained = min(half @ half / self._squares, ALMOST)
        return float(self._n * np.log1p(-explained) + log_ratio)

    def coefficients(self, variances: Floats, range_: float) -> Floats:
        """(block, column)"""
        factor, log_ratio = self._factor(variances, range_)
        if log_ratio == np.inf:
            return np.zeros(self._band.shape[:2])
        half = dtbtrs(factor, self._cross, uplo="L")[0]
        means: Floats = dtbtrs(factor, half, uplo="L", trans="T")[0]
        return means.reshape(self._band.shape[:2])

    def _factor(self, variances: Floats, range_: float) -> tuple[Floats, float]:
        """Of P; and log |P| / |Q|, which is inf if rounding has made P singular."""
        if range_ not in self._chains:
            self._chains[range_] = _chain(np.exp(-self._lag / range_).clip(max=ALMOST))
        (diagonal, below, log_det), band = self._chains[range_], self._band.copy()
        band[..., 0] += diagonal[:, None] / variances
        band[:-1, :, -1] = below[:, None] / variances
        factor, failed = dpbtrf(band.reshape(-1, band.shape[2]).T, 1, overwrite_ab=True)
        if failed:
            return factor, np.inf
        prior = self.width * log_det - len(band) * np.log(variances).sum()
        return factor, 2 * np.log(factor[0]).sum() - prior


def _chain(rho: Floats) -> tuple[Floats, Floats, float]:
    """Q for one coefficient of variance 1: its two diagonals, and log |Q|."""
    fresh = 1 / (1 - rho**2)
    diagonal = fresh + np.append((rho**2 * fresh)[1:], 0)
    return diagonal, -(rho * fresh)[1:], np.log(fresh).sum()
