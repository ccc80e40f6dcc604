"""Kalman's filter and smoother for the local level model, in many series at once.

    y[t] = level[t] + e[t],            e[t] ~ N(0, noise[t])
    level[t] = level[t - 1] + d[t],    d[t] ~ N(0, lag[t] * drift)

A series' first level is N(0, first). With a and P the level's mean and covariance
given the rows before it,

    forward     F = P + noise,    K = P F^-1,    v = y - a
                next a = a + K v,    next P = P - K P + lag * drift
    backward    u = F^-1 v - K' r,    D = F^-1 + K' N K
                r <- r + u,    N <- F^-1 + (I - K)' N (I - K)

starting from r = 0 and N = 0. That takes one inversion a row.

Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, 2nd
edition, chapters 2 and 4. Oxford University Press.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.models.squarem import root


@dataclass(frozen=True)
class Smoothed:
    """By row, in ``order``. Given all rows, a term with the covariance S has the mean
    and covariance

    e[t]                     S u    S - S D S
    d[t], or a first level   S r    S - S N S

    Given all other values, y[t, j] has mean y - u / D[j, j] and variance 1 / D[j, j].
    """

    order: Ints
    a: Floats
    P: Floats
    u: Floats
    D: Floats
    r: Floats
    N: Floats

    def level(self, rows: Ints) -> tuple[Floats, Floats]:
        """Its mean and covariance in some rows, given all."""
        P = self.P[at := np.argsort(self.order)[rows]]
        return self.a[at] + times(P, self.r[at]), P - P @ self.N[at] @ P


def smooth(
    series: Ints, lag: Floats, y: Floats, noise: Floats, first: Floats, drift: Floats
) -> Smoothed:
    """The rows are sorted by series, and then by time. ``noise`` is (row, D, D)."""
    rank = np.arange(len(series)) - np.searchsorted(series, series)
    # By rank, and the longest series first. So a step's rows lie together, and so do
    # the rows before them.
    order = np.lexsort((-np.bincount(series)[series], rank))
    edges = [0, *np.cumsum(np.bincount(rank)).tolist()]
    steps = [slice(*ends) for ends in pairwise(edges)]
    earlier = [slice(s.start, s.start + t.stop - t.start) for s, t in pairwise(steps)]
    y, lag = y[order], lag[order, None, None]
    a, r = np.zeros((2, *y.shape))
    P, K, D, N = np.zeros((4, *noise.shape))
    P[steps[0]] = first
    for t, s in zip(steps, [None, *earlier], strict=True):
        if s is not None:
            a[t] = a[s] + times(K[s], y[s] - a[s])
            P[t] = _symmetric(P[s] - K[s] @ P[s]) + lag[t] * drift
        D[t] = np.linalg.inv(P[t] + noise[order[t]])
        np.matmul(P[t], D[t], out=K[t])
    u = times(D, y - a)
    for t, s in zip(steps[::-1], [*earlier[::-1], None], strict=True):
        # Here r and N still hold what the later rows say.
        turned, half = K[t].swapaxes(1, 2), N[t] @ K[t]
        u[t] -= times(turned, r[t])
        r[t] += u[t]
        D[t] += turned @ half
        N[t] = _symmetric(N[t] + D[t] - 2 * half)
        if s is not None:
            r[s], N[s] = r[t], N[t]
    return Smoothed(order, a, P, u, D, r, N)


def reestimated(covariance: Floats, squares: Floats, precisions: Floats) -> Floats:
    """A step toward the most likely covariance S of some terms: e, d or first levels.

    ``squares`` is their sum of u u' or r r', and ``precisions`` that of D or N; at the
    maximum the two are equal. In coordinates where S is I,

        S <- precisions^-1/2 squares precisions^-1/2

    This has the fixed point of EM. But where EM divides by the number of terms, this
    divides by their degrees of freedom, and so needs far fewer steps.

    Harville, D. A. (1977). Maximum likelihood approaches to variance component
    estimation and to related problems. Journal of the American Statistical Association
    72, 320-338.
    """
    unit = root(covariance)
    step = unit @ np.linalg.inv(root(unit @ precisions @ unit)) @ unit
    return step @ squares @ step


def _symmetric(matrices: Floats) -> Floats:
    """Both recursions would magnify the asymmetry that rounding leaves."""
    return (matrices + matrices.swapaxes(1, 2)) / 2


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("rij,rj->ri", matrices, vectors)
