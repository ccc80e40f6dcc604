"""Calibration: move numbers as little as their variances allow until given sums hold.

The method is that of Deville and Särndal (1992), "Calibration estimators in survey
sampling", JASA 87, 376-382. To meet ``A x = b``, each x is a rising function of its
pull ``u = A' lambda``, and Newton's method finds the multipliers lambda. Here

    odds(x) = odds(x0) * (t + sqrt(1 + t^2)),    t = v * u * dlog odds(x0) / dx,

where ``odds(x) = (x - low) / (high - x)``, or ``x - low`` without an upper bound.
For small moves this is ``x = x0 + v * u``: least squares with the variances v, as
Stone, Champernowne and Meade (1942) balance national accounts. For large ones the
bounds hold. Deville and Särndal's logit method has ``exp(t)`` as the factor, which
would take an uncertain cell to nothing before a sure one had moved.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pdcomp.core.arrays import Bools, Floats, Ints

Matrix: TypeAlias = "sparse.csr_array[Any, Any]"

# Near a bound a step halves the distance, and a float has 53 bits to halve.
MOST_STEPS = 100
# A block whose misses have not shrunk by a tenth in so many steps cannot be met.
HEADWAY, PATIENCE = 0.9, 6
# Added to the diagonal, as sums may repeat each other: far above a float's error.
RIDGE = 1e-11
# A step is cut short if it ends this steeply uphill, as a share of its first descent.
OVERSHOOT = 0.25
NEXT_TO = 1e-15  # standard deviations; a start at a bound must have odds
LEAST_SLOPE = 1e-8  # of its variance, so that a cell which rests at a bound can leave


class Cells(NamedTuple):
    start: Floats  # within the bounds
    low: Floats
    high: Floats  # may be infinite
    variance: Floats  # 0 holds a cell still

    def take(self, which: Bools | Ints) -> Cells:
        return Cells(*(field[which] for field in self))


@dataclass(frozen=True)
class Sums:
    """``weights @ x == values``, in blocks that share no cell."""

    weights: Matrix  # not negative
    values: Floats
    tolerance: Floats
    block: Ints

    def take(self, which: Bools | Ints) -> tuple[Sums, Ints]:
        """Some sums over only the cells that they hold, and which cells those are."""
        some = self.weights[which]
        held = np.zeros(some.shape[1], dtype=bool)
        held[some.indices] = True
        cells = np.flatnonzero(held)
        columns = (np.cumsum(held) - 1).astype(some.indices.dtype)[some.indices]
        shape = some.shape[0], len(cells)
        weights = sparse.csr_array((some.data, columns, some.indptr), shape)
        rest = self.values[which], self.tolerance[which], self.block[which]
        return Sums(weights, *rest), cells

    def missed_by(self, x: Floats) -> Bools:
        return ~(np.abs(self.values - self.weights @ x) <= self.tolerance)

    def with_blocks(self, which: Bools) -> Bools:
        """These sums and all others of their blocks."""
        return np.bincount(self.block, which)[self.block] > 0

    def holding(self, which: Bools) -> Bools:
        """The cells of these sums."""
        return self.weights.T @ which.astype(float) > 0


def calibrate(cells: Cells, sums: Sums, overhang: float = 0) -> tuple[Floats, Bools]:
    """The moved cells, and which sums lie in a block that was met whole.

    ``overhang``: aim beyond the bounds by this share of the way to them, so that a
    cell can come to rest on one where only several sums together put it there.
    """
    met = ~sums.with_blocks(sums.missed_by(cells.start))
    if met.all():
        return cells.start.copy(), met
    x, free, hopeless = _forced(cells, sums, ~met)
    open_ = sums.with_blocks(sums.missed_by(x)) & ~sums.with_blocks(hopeless)
    open_ &= sums.weights @ free.astype(float) > 0
    if open_.any():
        rest = replace(sums, values=sums.values - sums.weights @ np.where(free, 0, x))
        rest = replace(rest, weights=sums.weights[:, free]) if not free.all() else rest
        rest, held = rest.take(open_)
        held = np.flatnonzero(free)[held]
        x[held] = _newton(_Curves.of(cells.take(held), overhang), rest)
    return x, ~sums.with_blocks(sums.missed_by(x))


def _forced(cells: Cells, sums: Sums, open_: Bools) -> tuple[Floats, Bools, Bools]:
    """Put at their bounds the cells of a sum that leaves them no choice.

    Returns all cells, which are still free, and the sums that are out of reach.
    """
    x, free = cells.start.copy(), (cells.variance > 0) & (cells.low < cells.high)
    while True:
        spare = sums.values - sums.weights @ np.where(free, cells.low, x)
        room = sums.weights @ np.where(free, cells.high, x) - sums.values
        at_low, at_high = (open_ & (gap <= sums.tolerance) for gap in (spare, room))
        down, up = free & sums.holding(at_low), free & sums.holding(at_high)
        if not (down.any() or up.any()):
            return x, free, np.minimum(spare, room) < -sums.tolerance
        x[up], x[down] = cells.high[up], cells.low[down]
        free &= ~(down | up)


class _Curves(NamedTuple):
    """Each cell as a function of its pull."""

    low: Floats
    high: Floats
    variance: Floats
    base: Floats  # where the odds are 0
    below: Floats  # from there to the start
    lower_share: Floats  # that as a share of the range; 0 without an upper bound
    upper_share: Floats  # 1 less that, without the cancellation
    least_slope: Floats

    @classmethod
    def of(cls, cells: Cells, overhang: float) -> _Curves:
        start, low, high, variance = cells
        least = NEXT_TO * np.sqrt(variance)
        below = np.maximum((start - low) * (1 + overhang), least)
        above = np.maximum((high - start) * (1 + overhang), least)
        shares = below / (below + above), 1 / (1 + below / above)
        rests = (np.minimum(below, above) == least) | (overhang > 0)
        slope = LEAST_SLOPE * variance * rests
        return cls(low, high, variance, start - below, below, *shares, slope)

    def at(self, pull: Floats) -> tuple[Floats, Floats]:
        """The cells and their slopes."""
        t = (pull * self.variance / (self.below * self.upper_share)).clip(-1e70, 1e70)
        root = np.sqrt(1 + t * t)
        factor = root + np.abs(t)
        factor = np.where(t < 0, 1 / factor, factor)
        divisor = self.upper_share + self.lower_share * factor
        free = self.base + self.below * factor / divisor
        x = np.minimum(np.maximum(free, self.low), self.high)
        slope = self.variance * factor / (root * divisor**2)
        if self.least_slope.any():
            slope = np.maximum(np.where(x == free, slope, 0), self.least_slope)
        return x, slope


def _newton(curves: _Curves, sums: Sums) -> Floats:
    """Newton's method on the dual problem, which is convex. Each block has its own
    step length and stops in its own time, so that none depends on the others.
    """
    pull = np.zeros(len(curves.low))
    x, slope = curves.at(pull)
    result, place = x.copy(), np.arange(len(x))
    best, waited = np.full(len(sums.values), np.inf), np.zeros(len(sums.values))
    for _ in range(MOST_STEPS):
        gap = sums.values - sums.weights @ x
        off = np.abs(gap) / np.maximum(sums.tolerance, 1e-200)
        size = np.bincount(sums.block, off)[sums.block]
        waited = np.where(size < HEADWAY * best, 0, waited + 1)
        best = np.minimum(best, size)
        # Half the tolerance, as the caller adds up the cells in another order.
        open_ = sums.with_blocks(off > 0.5) & (waited < PATIENCE)
        if not open_.any():
            break
        if 2 * np.count_nonzero(open_) < len(open_):
            sums, held = sums.take(open_)
            curves = _Curves(*(field[held] for field in curves))
            pull, slope, place = pull[held], slope[held], place[held]
            gap, best, waited = gap[open_], best[open_], waited[open_]
            open_ = open_[open_]
        step = _solve(sums.weights, slope, gap * open_)
        descent = np.bincount(sums.block, step * gap)
        for _ in range(MOST_STEPS):
            moved = pull + sums.weights.T @ step
            x, slope = curves.at(moved)
            left = sums.values - sums.weights @ x
            over = np.bincount(sums.block, step * left) < -OVERSHOOT * np.abs(descent)
            over = over[sums.block]
            over &= sums.with_blocks(np.abs(left) > sums.tolerance / 2)
            if not over.any():
                break
            step[over] /= 2
            descent = np.bincount(sums.block, step * gap)
        pull, result[place] = moved, x
    return result


def _solve(weights: Matrix, slope: Floats, gap: Floats) -> Floats:
    """``(A diag(slope) A')^-1 gap``."""
    layout = weights.indices, weights.indptr
    terms = weights.data**2 * slope[weights.indices]
    diagonal = np.maximum(np.add.reduceat(terms, weights.indptr[:-1]), 1e-200)
    if weights.nnz == weights.shape[1]:  # no two sums share a cell
        return gap / diagonal
    lengths = np.diff(weights.indptr)
    scaled = np.sqrt(terms / diagonal.repeat(lengths))
    # Short sums are eliminated first, which keeps the factors sparse.
    order = np.argsort(lengths, kind="stable")
    root = sparse.csr_array((scaled, *layout), weights.shape)[order]
    gram = root @ root.T + RIDGE * sparse.eye_array(len(gap), format="csr")
    factors = splu(gram.T, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    step, scale = np.empty(len(gap)), np.sqrt(diagonal)
    step[order] = factors.solve((gap / scale)[order])
    return step / scale
