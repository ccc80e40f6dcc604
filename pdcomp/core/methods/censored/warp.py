"""A scale on which parts that are skewed, even in logs, are normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from pdcomp.core.arrays import Bools, Floats

NARROWEST = 0.05  # of their deviation; a heap of equal values gets no piece of its own
# Pieces, each with as many of the detected values, and the precision of a prior belief
# that adjacent log slopes are equal.
STIFF, SUPPLE = (3, 200.0), (6, 10.0)
LEAST_GAIN = 3.0  # in log likelihood; chance gives less 19 times in 20
FLOOR_GAIN = 15.0
HEAP = 0.05  # the share of the detected values that equal the smallest
STEPS = 25


@dataclass(frozen=True)
class Warp:
    """For some parts, a broken line through (knot, height). The others stay logs."""

    lines: dict[int, tuple[Floats, Floats]]

    @classmethod
    def fit(cls, low: Floats, high: Floats, parts: Bools) -> Warp:
        """From the bounds on the logs; they are equal in an observed cell."""
        wanted = np.flatnonzero(parts).tolist()
        lines = {j: _line(low[:, j], high[:, j]) for j in wanted}
        return cls({j: line for j, line in lines.items() if line is not None})

    def forward(self, logs: Floats) -> Floats:
        result = logs.copy()
        for part, (knots, heights) in self.lines.items():
            result[..., part] = _along(logs[..., part], knots, heights)
        return result

    def back(self, warped: Floats) -> Floats:
        return Warp({j: line[::-1] for j, line in self.lines.items()}).forward(warped)


def _along(x: Floats, knots: Floats, heights: Floats) -> Floats:
    piece = np.searchsorted(knots[1:-1], x)
    slopes = np.diff(heights) / np.diff(knots)
    return heights[piece] + (x - knots[piece]) * slopes[piece]


def _line(low: Floats, high: Floats) -> tuple[Floats, Floats] | None:
    """None unless the part's tail is clearly short on a side where it is censored."""
    detected = low[low == high]
    above = np.any(np.isfinite(low) & np.isinf(high))
    below = np.any(np.isinf(low) & np.isfinite(high))
    if above:
        knots, log_slopes, gain = _bent(low, high, *SUPPLE)
    else:
        knots, log_slopes, gain = _floor(low, high) or _bent(low, high, *STIFF)
    # A line that gets flatter toward the open side would send fills far on a guess.
    pivot = len(log_slopes) // 2 * int(below) if above else len(log_slopes) - 1
    log_slopes[pivot::-1] = np.maximum.accumulate(log_slopes[pivot::-1])
    log_slopes[pivot:] = np.maximum.accumulate(log_slopes[pivot:])
    if not gain > LEAST_GAIN or not np.ptp(log_slopes):
        return None
    rises = np.exp(log_slopes * (1 - LEAST_GAIN / gain)) * np.diff(knots)
    heights = np.append(0, np.cumsum(rises))
    heights *= detected.std() / _along(detected, knots, heights).std()
    return knots, heights + knots[0]


def _floor(low: Floats, high: Floats) -> tuple[Floats, Floats, float] | None:
    """A sharply bent line, if the values crowd toward a floor."""
    detected = low[low == high]
    if np.mean(detected == detected.min()) > HEAP:  # rounding would pass for a floor
        return None
    knots, log_slopes, gain = _bent(low, high, *SUPPLE)
    found = gain > FLOOR_GAIN and log_slopes.argmax() <= 1
    return (knots, log_slopes, gain) if found else None


def _bent(
    low: Floats, high: Floats, pieces: int, stiffness: float
) -> tuple[Floats, Floats, float]:
    """The best line's knots and log slopes, and its gain over a straight one."""
    detected = low[low == high]
    knots = np.quantile(detected, np.linspace(0, 1, pieces + 1), method="lower")
    least, unit = knots[0], detected.std()
    knots = knots[np.diff(knots, prepend=-np.inf) > NARROWEST * unit + 1e-6]
    if len(knots) < 3:
        return knots, np.zeros(1), 0.0
    # A few limits far below the detected values would set the slope beside them.
    cells = np.array([np.where(low < least, -np.inf, low), np.maximum(high, least)])
    cells, inner = (cells - least) / unit, (knots[1:-1] - least) / unit
    log_slopes, likelihood = _fitted(cells, inner, stiffness)
    return knots, log_slopes, likelihood - _fitted(cells, inner[:0], stiffness)[1]


def _fitted(cells: Floats, knots: Floats, stiffness: float) -> tuple[Floats, float]:
    """The log slopes of the line that makes (low, high) standard normal, and the
    penalised log likelihood. By Newton's method.
    """
    pieces, detected = len(knots) + 1, cells[0] == cells[1]
    starts, ends = np.append(-np.inf, knots), np.append(knots, np.inf)

    def design(x: Floats) -> Floats:
        lengths = np.clip(x[..., None], starts, ends) - np.clip(0, starts, ends)
        return np.concatenate([lengths, np.ones((*x.shape, 1))], axis=-1)

    seen = design(cells[0, detected])
    gram = seen.T @ seen
    counts = np.bincount(np.searchsorted(knots, cells[0, detected]), None, pieces + 1)
    limits, copies = np.unique(cells[:, ~detected], axis=1, return_counts=True)
    bounded = np.isfinite(limits)
    at_limits = design(np.where(bounded, limits, 0))
    bends = np.diff(np.eye(pieces, pieces + 1), axis=0)
    prior = stiffness * bends.T @ bends
    point = np.zeros(pieces + 1)  # the log slopes, and the height at 0
    for _ in range(STEPS):
        line = np.append(np.exp(point[:-1]), point[-1])
        z = np.where(bounded, at_limits @ line, limits).clip(-30, 30)
        log_mass = _log_mass(*z)
        pull = np.exp(-(z**2) / 2 - log_mass) / np.sqrt(2 * np.pi) * [[-1], [1]]
        pull *= bounded
        scores = np.einsum("bc,bcp->cp", pull, at_limits)
        curvature = gram + scores.T * copies @ scores
        curvature += np.einsum("bc,bcp,bcq->pq", copies * pull * z, *[at_limits] * 2)
        chain = np.append(line[:-1], 1)
        likelihood = counts @ point + copies @ log_mass
        likelihood -= (line @ gram @ line + point @ prior @ point) / 2
        step = np.linalg.solve(
            curvature * np.outer(chain, chain) + np.diag(counts) + prior,
            (copies @ scores - gram @ line) * chain + counts - prior @ point,
        )
        point += step / max(1, np.abs(step).max())
    return point[:-1], float(likelihood)


def _log_mass(low: Floats, high: Floats) -> Floats:
    """Of a standard normal between two bounds."""
    below, above = log_ndtr(np.where(low > -high, [-high, -low], [low, high]))
    return above + np.log1p(-np.exp(np.minimum(below - above, -1e-12)))
