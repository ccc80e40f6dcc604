"""A transformation model: the rising broken line g that makes a variable N(0, 1).

Its knots are quantiles of the observed values. Its log slopes t and its height maximise

    sum over observed x        log phi(g(x)) + log g'(x)
    + sum over bounded ones    log(Phi(g(high)) - Phi(g(low)))
    - STIFFNESS / 2 * sum (t[i + 1] - t[i])**2

With one piece, this is Tobin's censored normal. Concentrations need more: even in
logs they often have a background level, and a long tail above it.

Hothorn, T., Möst, L. and Bühlmann, P. (2018). Most likely transformations.
Scandinavian Journal of Statistics 45, 110-134.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.models.propagation import bounded
from pdcomp.core.models.truncated_normal import FURTHEST, log_mass
from pdcomp.core.workers import Workers

PIECES = 6  # enough for a bend at either end
STIFFNESS = 40.0  # adjacent slopes differ by about a sixth, unless the data insist
STIFFNESS_ABOVE = 10.0  # with values above a limit: shares bend sharply at a ceiling
NARROWEST = 0.05  # of the deviation; a heap of equal values gets no piece of its own
LEAST_DEVIATION = 1e-3  # for a variable that is constant
MOST_STEPS, TOLERANCE = 50, 1e-6  # of Newton's method, which takes about six


@dataclass(frozen=True)
class Warp:
    """For each variable, a line through (knot, height) that goes on beyond its ends."""

    knots: Floats  # (D, piece) where each starts; infinite for one that is not there
    heights: Floats
    slopes: Floats

    @classmethod
    def fit(cls, low: Floats, high: Floats, workers: Workers) -> Warp:
        """From bounds that are equal where a value is observed. A variable without a
        bounded value is only standardised.
        """
        parts = range(low.shape[1])
        lines = workers.map(lambda j: _line(low[:, j], high[:, j]), parts, "scaling")
        return cls(*np.stack(lines, axis=1))

    def forward(self, x: Floats, variable: Ints) -> Floats:
        """``variable`` says whose each value is, and must broadcast against them."""
        piece = np.zeros(x.shape, dtype=int)
        for knots in self.knots.T[1:]:
            piece += x > knots[variable]
        at = variable, piece
        return self.heights[at] + (x - self.knots[at]) * self.slopes[at]

    def back(self, z: Floats, variable: Ints) -> Floats:
        return Warp(self.heights, self.knots, 1 / self.slopes).forward(z, variable)


def _line(low: Floats, high: Floats) -> Floats:
    """The knots, heights and slopes."""
    seen, sites = low[low == high], bounded(low, high)
    least, unit = seen.min(), max(seen.std(), LEAST_DEVIATION)
    slopes: Floats = np.ones(1)
    knots, height = seen.mean(keepdims=True), 0.0
    if sites.any():
        knots = np.quantile(seen, np.linspace(0, 1, PIECES + 1), method="lower")
        knots = knots[np.diff(knots, prepend=-np.inf) > NARROWEST * unit]
        knots = knots[: max(1, len(knots) - 1)]
        # A few limits far below the observed values would set the slope beside them.
        raised = np.where(low < least, -np.inf, low), np.maximum(high, least)
        limits = np.array(raised)[:, sites]
        slopes, height = _most_likely(
            *((x - least) / unit for x in (seen, limits, knots[1:]))
        )
        slopes = _no_flatter(slopes, low[sites], high[sites])
    line = np.full((3, PIECES), np.inf)
    heights = height + np.append(0, np.cumsum(np.diff(knots) / unit * slopes[:-1]))
    line[:, : len(knots)] = knots, heights, slopes / unit
    return line


def _no_flatter(slopes: Floats, low: Floats, high: Floats) -> Floats:
    """A line that flattens toward an open side would send values far on a guess."""
    above, below = np.isinf(high).any(), np.isinf(low).any()
    pivot = len(slopes) // 2 * int(below) if above else len(slopes) - 1
    slopes[pivot::-1] = np.maximum.accumulate(slopes[pivot::-1])
    slopes[pivot:] = np.maximum.accumulate(slopes[pivot:])
    return slopes


def _most_likely(seen: Floats, limits: Floats, bends: Floats) -> tuple[Floats, float]:
    """The slopes, and the height at 0, by Newton's method."""
    pieces = len(bends) + 1
    starts, ends = np.append(-np.inf, bends), np.append(bends, np.inf)

    def design(x: Floats) -> Floats:
        """g(x) is this times the slopes and the height."""
        lengths = np.clip(x[..., None], starts, ends) - np.clip(0, starts, ends)
        return np.concatenate([lengths, np.ones((*x.shape, 1))], axis=-1)

    gram = (at_seen := design(seen)).T @ at_seen
    counts = np.bincount(np.searchsorted(bends, seen), minlength=pieces + 1)
    # One complex number for each pair sorts far faster than the pairs do.
    pairs, copies = np.unique(limits.T.copy().view(complex), return_counts=True)
    limits = np.array([pairs.real, pairs.imag])
    finite = np.isfinite(limits)
    at_limits = design(np.where(finite, limits, 0))
    differences = np.diff(np.eye(pieces, pieces + 1), axis=0)
    stiffness = STIFFNESS if finite[1].all() else STIFFNESS_ABOVE
    prior = stiffness * differences.T @ differences
    point = np.zeros(pieces + 1)  # the log slopes, and the height
    for _ in range(MOST_STEPS):
        line = np.append(np.exp(point[:-1]), point[-1])
        z = np.where(finite, at_limits @ line, limits).clip(-FURTHEST, FURTHEST)
        # The derivatives of each log mass, in g(low) and g(high) and then in the line.
        pull = np.exp(-(z**2) / 2 - log_mass(*z)) / np.sqrt(2 * np.pi)
        pull *= finite * [[-1], [1]]
        scores = np.einsum("bc,bcp->cp", pull, at_limits)
        curvature = gram + scores.T * copies @ scores
        curvature += np.einsum("bc,bcp,bcq->pq", copies * pull * z, *[at_limits] * 2)
        chain = np.append(line[:-1], 1)
        step = np.linalg.solve(
            curvature * np.outer(chain, chain) + np.diag(counts) + prior,
            (copies @ scores - gram @ line) * chain + counts - prior @ point,
        )
        point += step / max(1, np.abs(step).max())
        if np.abs(step).max() < TOLERANCE:
            break
    return np.exp(point[:-1]), point[-1]
