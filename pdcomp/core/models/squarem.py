"""SQUAREM, which finds the fixed point of EM in a fraction of its steps.

From x, take two steps x1 = F(x) and x2 = F(x1), and leap along the curve through them:

    r = x1 - x,    v = x2 - 2 x1 + x,    a = |r| / |v|,    x <- F(x + 2 a r + a**2 v)

With a = 1 that is three plain steps. Where F is linear with one rate, it is exact.

Varadhan, R. and Roland, C. (2008). Simple and globally convergent methods for
accelerating the convergence of any EM algorithm. Scandinavian Journal of Statistics
35, 335-353. This is their scheme S3.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdcomp.core.arrays import Floats
from pdcomp.core.workers import Workers

MOST_CYCLES = 100  # of three steps; ten times what real tables take
# There is no likelihood here to check a leap by. So a starts at no more than this, may
# grow by this factor after a leap that held, and falls back after one that did not.
GROWTH = 3.0


def _largest(move: Floats) -> float:
    return float(np.abs(move).max())


def squarem(
    step: Callable[[Floats], Floats],
    start: Floats,
    tolerance: float,
    workers: Workers,
    size: Callable[[Floats], float] = _largest,
) -> Floats:
    """Iterate until the ``size`` of a step is within the tolerance.

    ``step`` must take any vector, so write a covariance as its `root`.
    """
    point, longest, done = start, GROWTH, False

    def advanced(x: Floats) -> Floats:
        nonlocal done
        if done:
            return x
        moved = step(x)
        done = size(moved - x) <= tolerance
        return moved

    def cycle(_: int) -> None:
        nonlocal point, longest
        origin, first = point, advanced(point)
        point = advanced(first)
        if done:
            return
        r, v = first - origin, point - 2 * first + origin
        a = np.clip(np.linalg.norm(r) / (np.linalg.norm(v) + 1e-150), 1, longest)
        leap = origin + 2 * a * r + a**2 * v
        landed = advanced(leap)
        # Had it gone astray, the next step would undo much of it.
        if done or np.linalg.norm(landed - leap) <= a * np.linalg.norm(r):
            point, longest = landed, max(longest, GROWTH * a)
        else:
            longest = max(a / GROWTH, 1)

    workers.serial().map(cycle, range(MOST_CYCLES), "fitting")
    return point


def root(covariance: Floats) -> Floats:
    """The symmetric square root. Any symmetric matrix is the root of a covariance."""
    variances, axes = np.linalg.eigh(covariance)
    return (
        axes * np.sqrt(np.maximum(variances, 0))[..., None, :] @ axes.swapaxes(-1, -2)
    )
