"""Fills and draws for cells below their detection limits."""

from __future__ import annotations

import numpy as np
from scipy.special import logit, ndtr, ndtri

from pdcomp.core.arrays import Bools, Floats, Ints, ranges
from pdcomp.core.censoring.normal import (
    BLOCK_ENTRIES,
    LOWEST_SCORE,
    PRIOR_ROWS,
    CensoredNormal,
)
from pdcomp.core.censoring.totals import meet_sums
from pdcomp.core.workers import Workers

LEAST_DETECTED = 3
PLAIN_FRACTION = 0.65  # of the limit: the customary substitute
PLAIN_SPREAD = float(np.log(PLAIN_FRACTION) / ndtri(0.25))  # makes that the median
# Of the tails: the first is a normal in effect, the second about a t with 3 degrees.
TAIL_RANGE = (1e-3, 0.9)
# Fractions of the limit. All of them stay inside (0, 1) in float32.
HIGHEST = 1 - 2.0**-22
LOWEST = 1e-12
LOWEST_UNDER_TOTAL = 1e-30
# Bounds on what censored cells may take of a remainder that other gaps share.
SHARED_REMAINDER = (0.5, 0.99)


class CensoredModel:
    """A censored multivariate normal on the logs of the parts.

    `values` is (n, D), NaN in missing and censored cells. `limits` is (n, D), positive
    in censored cells and NaN elsewhere. `group` is (n,), -1 for a row without one.

    `unmodelled` marks the rows with a censored cell in a part that has fewer than
    three detected values. Such a cell is filled with 0.65 times its limit.
    """

    def __init__(
        self, values: Floats, limits: Floats, group: Ints, workers: Workers
    ) -> None:
        self._values = values = np.asarray(values, dtype=float)
        self._censored = censored = ~np.isnan(limits)
        self._limits = limits[censored].astype(float)
        self._counts = censored.sum(axis=1)
        other_gaps = np.isnan(values) & ~censored
        self._has_other_gap = other_gaps.sum(axis=1) > 0
        self._other_mass = np.zeros(len(values))

        detected = (values > 0).sum(axis=0)
        modelled = detected >= LEAST_DETECTED
        self._detected = detected[modelled]
        self._caution = (PRIOR_ROWS / (PRIOR_ROWS + detected))[np.nonzero(censored)[1]]
        least = values.min(axis=0, where=values > 0, initial=np.inf)
        least = np.minimum(
            least[np.nonzero(censored)[1]], PLAIN_FRACTION * self._limits
        )
        self._safe_depth = np.log(self._limits / least)
        self.unmodelled: Bools = np.asarray(censored[:, ~modelled].any(axis=1))

        # A censored cell's log is cut off `score` spreads above its centre.
        self._score = np.zeros(len(self._limits))
        self._spread = np.full(len(self._limits), PLAIN_SPREAD)
        self._tail = np.full(len(self._limits), TAIL_RANGE[0])
        # Where each cell of the modelled parts comes in those arrays; -1 if nowhere.
        position = np.full(values.shape, -1)
        position[censored] = np.arange(len(self._limits))
        self._position = position[:, modelled]
        self._normal = None
        if not censored[:, modelled].any():
            return

        logs = _logs(values[:, modelled], limits[:, modelled])
        self._normal = CensoredNormal(logs, censored[:, modelled], group, workers)
        # Real residuals have heavier tails than the normal's, and come in bad rows.
        tail = _tail_for(self._normal.kurtosis(values[:, modelled] > 0))
        stretch = _row_stretch(self._normal.whitened(), tail)
        for block in self._normal.blocks:
            cells = self._position[block.rows, block.columns][block.censored]
            self._score[cells] = (block.score / stretch[block.rows])[block.censored]
            self._spread[cells] = (block.spread * stretch[block.rows])[block.censored]
            self._tail[cells] = tail
        with np.errstate(over="ignore", under="ignore"):
            expected = np.exp(self._normal.completed)
            self._other_mass = expected.sum(axis=1, where=other_gaps[:, modelled])

    def fill(self, remainder: Floats) -> Floats:
        """Return the values with the censored cells filled; other gaps stay NaN.

        `remainder` is (n,): the exact total less the observed parts, NaN if unknown.
        """
        depth = -np.log(self._quantiles(0.5))
        # A few detected values do not justify going far below them and the plain rule.
        depth *= np.minimum(self._safe_depth / depth, 1) ** self._caution
        fills = np.exp(-depth) * self._limits
        filled = self._values.copy()
        filled[self._censored] = self._under_totals(fills[:, None], remainder)[:, 0]
        return filled

    def draws(self, remainder: Floats, m: int, rng: np.random.Generator) -> Floats:
        """Return (m, censored cells) plausible values, in ``np.nonzero`` order."""
        fills = self._probabilities(m, rng)
        plain = np.ones(len(fills), dtype=bool)
        if self._normal is not None:
            self._draw_modelled(self._normal, fills, rng)
            plain[self._position[self._position >= 0]] = False
        fills[plain] = _fractions(0.0, PLAIN_SPREAD, TAIL_RANGE[0], fills[plain])
        fills *= self._limits[:, None]
        return self._under_totals(fills, remainder).T

    def _quantiles(self, probability: float) -> Floats:
        return _fractions(self._score, self._spread, self._tail, probability)

    def _probabilities(self, m: int, rng: np.random.Generator) -> Floats:
        """(cells, m) uniform numbers, correlated within a row as its cells are."""
        uniform = rng.random((len(self._limits), m))
        if self._normal is None:
            return uniform
        for block in self._normal.blocks:
            joint = block.censored.sum(axis=1) > 1
            if not joint.any():
                continue
            censored = block.censored[joint]
            cells = self._position[block.rows, block.columns][joint][censored]
            root = np.linalg.cholesky(block.covariance(self._normal.precision)[joint])
            root /= np.linalg.norm(root, axis=2, keepdims=True)
            for some in _slices(m, censored.size):
                noise = rng.standard_normal((*censored.shape, some.stop - some.start))
                uniform[cells, some] = ndtr((root @ noise)[censored])
        return uniform

    def _draw_modelled(
        self, normal: CensoredNormal, fills: Floats, rng: np.random.Generator
    ) -> None:
        """Turn probabilities into fractions of the limit, in place.

        Each draw has its own error in a part's regression on the others, in its
        group means and in its spread. All of the part's cells share that error.
        """
        m = fills.shape[1]
        design = np.column_stack([np.ones(len(normal.group)), normal.whitened()])
        group_error = normal.group_error()
        for part, detected in enumerate(self._detected):
            rows = np.flatnonzero(self._position[:, part] >= 0)
            groups, member = np.unique(normal.group[rows], return_inverse=True)
            slopes = rng.standard_normal((design.shape[1], m))
            slopes /= np.sqrt(detected + PRIOR_ROWS)
            offsets = rng.normal(0, group_error[groups, part, None], (len(groups), m))
            stretch = np.sqrt(detected / rng.chisquare(detected, m))
            for some in _slices(len(rows), m):
                cells = self._position[rows[some], part]
                error = design[rows[some]] @ slopes + offsets[member[some]]
                tail = self._tail[cells, None]
                # The further from normal the detected values are, the less they
                # say about those below the limit.
                doubt = 1 + tail**2
                fills[cells] = _fractions(
                    (self._score[cells, None] + error) / doubt,
                    self._spread[cells, None] * doubt * stretch,
                    tail,
                    fills[cells],
                )

    def _under_totals(self, fills: Floats, remainder: Floats) -> Floats:
        """Adjust (cells, m) fills, in place, in rows whose remainder can be met."""
        counts, shared = self._counts, self._has_other_gap
        starts = np.cumsum(counts) - counts
        capacity = np.bincount(np.nonzero(self._censored)[0], self._limits, len(counts))
        bound = np.flatnonzero(
            (counts > 0) & (remainder > 0) & (shared | (remainder < capacity))
        )
        if not len(bound):
            return fills
        quartiles = logit(self._quantiles(0.75)) - logit(self._quantiles(0.25))
        variances = np.maximum(quartiles, 1e-3)[:, None] ** 2
        for some in _slices(len(bound), fills.shape[1] * counts.max(initial=0)):
            rows = bound[some]
            cells = ranges(starts[rows], counts[rows])
            free, limits = fills[cells], self._limits[cells, None]
            mass = np.add.reduceat(free, np.cumsum(counts[rows]) - counts[rows], axis=0)
            share = mass / (mass + self._other_mass[rows, None])
            room = remainder[rows, None]
            allowed = np.minimum(mass, room * np.clip(share, *SHARED_REMAINDER))
            sums = np.where(shared[rows, None], allowed, room)
            ceilings = limits * HIGHEST
            met = meet_sums(free, ceilings, variances[cells], counts[rows], sums)
            fills[cells] = np.clip(met, limits * LOWEST_UNDER_TOTAL, ceilings)
        return fills


def _logs(values: Floats, limits: Floats) -> Floats:
    """Logs of the values and limits, NaN where there is neither.

    A zero has no log, but says "little": it counts as half the part's smallest number.
    """
    numbers = np.where(np.isnan(limits), values, limits)
    smallest = numbers.min(axis=0, where=numbers > 0, initial=np.inf)
    return np.log(np.where(numbers == 0, smallest / 2, numbers))


def _tail_for(kurtosis: float) -> float:
    """The t for which ``sinh(t * z) / t`` has this kurtosis, z being normal."""
    squared = np.log(np.sqrt(2 * max(kurtosis, 3) - 2) - 1) / 2
    return float(np.clip(np.sqrt(squared), *TAIL_RANGE))


def _row_stretch(whitened: Floats, tail: float) -> Floats:
    """Each row's residual size against the average; heavier tails trust it more."""
    size = (whitened**2).sum(axis=1)
    trust = tail**2 * whitened.shape[1]
    relative = size / max(size.mean(), 1e-6)
    return np.sqrt((3 + trust * relative) / (3 + trust))


def _fractions(
    score: Floats | float,
    spread: Floats | float,
    tail: Floats | float,
    probability: Floats | float,
) -> Floats:
    """Quantiles of censored cells, as fractions of their limits.

    Before the cut, a cell's standardised log is ``sinh(tail * z) / tail``, z normal.
    """
    cut = np.maximum(np.arcsinh(tail * score) / tail, LOWEST_SCORE)
    z = ndtri(ndtr(cut) * probability)
    depth = spread / tail * (np.sinh(tail * cut) - np.sinh(tail * z))
    # Twice the margin, so that a total still has room to push a fill up.
    return np.exp(-np.clip(depth, -2 * np.log(HIGHEST), -np.log(LOWEST)))


def _slices(count: int, entries_each: int) -> list[slice]:
    size = max(1, BLOCK_ENTRIES // max(1, entries_each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
