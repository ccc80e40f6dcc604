"""Expectation propagation, for normal variables of which only bounds are known.

A variable x lies between ``low`` and ``high``. They are equal where it is observed, and
infinite where it is absent. Otherwise a normal factor stands in for them, its *site*:

    exp(pull * x - weight * x**2 / 2)

That is as if x had been read as pull / weight, with a noise of variance 1 / weight.
Given all but its own site, x is N(c, s**2), its *cavity*. Cut off at the bounds, that
has a mean m and a variance v, and the site is chosen to give x just those:

    weight = 1 / v - 1 / s**2,    pull = m / v - c / s**2

With one bounded variable the moments are exact; with more, they are close.

Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference.
Uncertainty in Artificial Intelligence 17, 362-369.
Cunningham, J. P., Hennig, P. and Lacoste-Julien, S. (2011). Gaussian probabilities and
expectation propagation. arXiv:1111.6832.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows, slices
from pdcomp.core.models import truncated_normal

DAMPING = 0.8  # sites that move together overshoot where their variables correlate
SWEEPS = 8  # each leaves about a fifth of the sites' error
BLOCK_ENTRIES = 1 << 18  # 2 MB of covariances at a time stay in the cache


def bounded(low: Floats, high: Floats) -> Bools:
    """The variables that are neither observed nor absent."""
    return (low < high) & (np.isfinite(low) | np.isfinite(high))


def site(
    low: Floats, high: Floats, centre: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """The weight and the pull for a cavity with this centre and variance."""
    spread = np.sqrt(variance)
    z, kept = truncated_normal.moments(
        (low - centre) / spread, (high - centre) / spread
    )
    weight = (1 / kept - 1) / variance
    return weight, weight * (centre + z * spread) + z / spread


class Posterior:
    """Of rows from N(mean, precision^-1). With u the unknown variables of a row, and x
    holding 0 in their place, they have the covariance and the mean

        C = (precision[u, u] + diag(weight))^-1,    C ((precision (mean - x))[u] + pull)
    """

    def __init__(self, low: Floats, high: Floats, *, alike: bool = True) -> None:
        """``alike``: whether the rows will have one precision, or each its own."""
        self._low, self._high, unknown = low, high, low < high
        self._observed = np.where(unknown, 0, low)
        self._bounded = bounded(low, high)
        self._weight, self._pull = np.zeros((2, *low.shape))
        self._precision: Floats = np.zeros((0, 0))
        self.completed = self._observed.copy()  # the expected values
        # The cavities of the unknown variables.
        self.centre, self.spread = self._observed.copy(), np.zeros(low.shape)
        # Rows with as many unknowns go together: those with sites, and those without.
        kinds = 2 * unknown.sum(axis=1) + (self._bounded.any(axis=1) | (not alike))
        self._blocks: list[_Block] = []
        for kind in np.unique(kinds[kinds > 1]).tolist():
            rows, (count, sites) = np.flatnonzero(kinds == kind), divmod(kind, 2)
            for run in slices(len(rows), BLOCK_ENTRIES // (count * max(count, 16))):
                self._blocks.append(_Block(rows[run], unknown[rows[run]], bool(sites)))

    def settle(self, mean: Floats, precision: Floats) -> Posterior:
        for _ in range(SWEEPS):
            self.refine(mean, precision)
        self.complete(mean, precision)
        return self

    def refine(self, mean: Floats, precision: Floats) -> None:
        """One sweep over the sites."""
        for block in (block for block in self._blocks if block.has_sites):
            self._condition(block, mean, precision)
            self._move_sites(block)

    def complete(
        self, mean: Floats, precision: Floats, *, sweep: bool = False
    ) -> Floats:
        """Complete the rows, and return the sum of their covariances.

        With ``sweep``, the same cavities then refine the sites for the next time.
        """
        width, self._precision = mean.shape[1], precision
        scatter = np.zeros(width**2)
        for block in self._blocks:
            covariance = self._condition(block, mean, precision)
            covariance *= np.bincount(block.pattern)[:, None, None]
            pairs = block.columns[:, :, None] * width + block.columns[:, None, :]
            scatter += np.bincount(pairs.ravel(), covariance.ravel(), width**2)
            if sweep and block.has_sites:
                self._move_sites(block)
        return scatter.reshape(width, width)

    def _move_sites(self, block: _Block) -> None:
        sites = self._bounded[block.cells]
        at = tuple(index[sites] for index in np.broadcast_arrays(*block.cells))
        weight, pull = site(
            self._low[at], self._high[at], self.centre[at], self.spread[at] ** 2
        )
        step = np.where(sites.sum(axis=1) > 1, DAMPING, 1)[np.nonzero(sites)[0]]
        self._weight[at] += step * (weight - self._weight[at])
        self._pull[at] += step * (pull - self._pull[at])

    def scores(self, rng: np.random.Generator) -> Floats:
        """Standard normals that correlate within each row as its unknowns do."""
        scores = rng.standard_normal(self.completed.shape)
        for block, root in zip(self._blocks, self._roots, strict=True):
            noise = scores[block.cells]
            scores[block.cells] = np.einsum("rij,rj->ri", root[block.pattern], noise)
        return scores

    @cached_property
    def _roots(self) -> list[Floats]:
        """Of the correlations, once the sites have settled."""
        covariances = (self._covariance(b, self._precision) for b in self._blocks)
        roots = map(np.linalg.cholesky, covariances)
        return [root / np.linalg.norm(root, axis=2, keepdims=True) for root in roots]

    def _covariance(self, block: _Block, precision: Floats) -> Floats:
        """C, for each pattern of a block."""
        pairs = block.columns[:, :, None], block.columns[:, None, :]
        if precision.ndim == 3:
            joint = precision[(block.cells[0][..., None], *pairs)]
        else:
            joint = precision[pairs]
        if block.has_sites:
            np.einsum("rii->ri", joint)[:] += self._weight[block.cells]
        return np.linalg.inv(joint)

    def _condition(self, block: _Block, mean: Floats, precision: Floats) -> Floats:
        cells, rows = block.cells, block.cells[0][:, 0]
        away = mean[rows] - self._observed[rows]
        if precision.ndim == 3:
            slope = np.einsum("ri,rij->rj", away, precision[rows])
        else:
            slope = away @ precision
        covariance, pull = self._covariance(block, precision), self._pull[cells]
        slope = np.take_along_axis(slope, cells[1], axis=1) + pull
        expected = np.einsum("rij,rj->ri", covariance[block.pattern], slope)
        variance = np.einsum("rii->ri", covariance)[block.pattern]
        # Rounding must not leave the cavity without precision.
        free = np.maximum(1 / variance - self._weight[cells], 1e-12)
        self.completed[cells], self.spread[cells] = expected, free**-0.5
        self.centre[cells] = (expected / variance - pull) / free
        return covariance


class _Block:
    """Rows with as many unknowns. Without sites, those of one pattern share their C."""

    def __init__(self, rows: Ints, unknown: Bools, has_sites: bool) -> None:
        self.has_sites = has_sites
        self.pattern: Ints = np.arange(len(rows))
        if not has_sites:
            unknown, self.pattern = distinct_rows(unknown)
        self.columns = np.nonzero(unknown)[1].reshape(len(unknown), -1)
        self.cells = rows[:, None], self.columns[self.pattern]
