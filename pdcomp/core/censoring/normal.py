"""A multivariate normal with a mean per group, fitted to cells that may be censored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.special import ndtr

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.workers import Workers

# A fixed count keeps the result independent of the order of rows and columns.
ITERATIONS = 20
PRIOR_ROWS = 10.0  # what a prior belief weighs against the table's rows
FACTOR_SHARE = 0.9  # below 1, so that no part is taken to follow from the others
DAMPING = 0.8  # sites that are updated together overshoot when their cells correlate
LEAST_VARIANCE = 1e-6  # of a log, so that a constant part can be inverted
LOWEST_SCORE = -30.0  # the normal's tail underflows not far below
BLOCK_ENTRIES = 1 << 18


def depth_moments(score: Floats) -> tuple[Floats, Floats]:
    """Mean and variance of how far below `score` a normal cut off there lies."""
    score = np.maximum(score, LOWEST_SCORE)
    density = np.exp(-(np.minimum(score, -LOWEST_SCORE) ** 2) / 2) / np.sqrt(2 * np.pi)
    hazard = density / ndtr(score)
    return score + hazard, 1 - hazard * (score + hazard)


@dataclass
class Block:
    """Rows with the same number of unknown cells, whatever their patterns.

    Expectation propagation stands in for each limit with a normal factor, its *site*:
    ``exp(pull * z - weight * z**2 / 2)``, where z is the log less the log of the limit.
    """

    rows: Ints  # (r, 1)
    columns: Ints  # (r, k) this and all that follow
    censored: Bools
    weight: Floats
    pull: Floats
    # Given the rest of its row, a cell is normal with this standard deviation, and
    # its limit is `score` of them above its mean.
    spread: Floats
    score: Floats

    def covariance(self, precision: Floats) -> Floats:
        """(r, k, k): of the unknown cells, given the observed ones and the sites."""
        joint = precision[self.columns[:, :, None], self.columns[:, None, :]]
        diagonal = np.arange(self.columns.shape[1])
        joint[:, diagonal, diagonal] += self.weight
        return np.linalg.inv(joint)

    def update(self, precision: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """Refine the sites; return the mean and covariance of z.

        `slope` is the gradient of the row's log density at z = 0.
        """
        covariance = self.covariance(precision)
        variance = np.einsum("rii->ri", covariance)
        mean = np.einsum("rij,rj->ri", covariance, slope + self.pull)
        free_weight = 1 / variance - self.weight
        free_pull = mean / variance - self.pull
        self.spread = free_weight**-0.5
        self.score = -free_pull * self.spread

        depth, shrinkage = depth_moments(self.score)
        weight = free_weight / shrinkage
        pull = -depth * self.spread * weight
        step = DAMPING * self.censored
        self.weight += step * (weight - free_weight - self.weight)
        self.pull += step * (pull - free_pull - self.pull)

        covariance = self.covariance(precision)
        return np.einsum("rij,rj->ri", covariance, slope + self.pull), covariance


def _blocks(unknown: Bools, censored: Bools) -> list[Block]:
    counts = unknown.sum(axis=1)
    blocks = []
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        size = max(1, BLOCK_ENTRIES // int(count * max(count, 16)))
        for start in range(0, len(alike), size):
            rows = alike[start : start + size, None]
            columns = np.nonzero(unknown[rows[:, 0]])[1].reshape(-1, count)
            state = np.zeros((4, *columns.shape))
            blocks.append(Block(rows, columns, censored[rows, columns], *state))
    return blocks


class _Effects(NamedTuple):
    """The groups' departures from the overall mean."""

    mean: Floats  # (G, D)
    variance: Floats  # (G, D) along each axis
    axes: Floats  # (D, D) rows; along them both covariances are diagonal


class CensoredNormal:
    """The fit by EM, and what it says about each unknown cell.

    `logs` holds the log of the limit in a censored cell, and NaN in a cell of which
    nothing is known. Every column has an observed cell.
    """

    def __init__(
        self, logs: Floats, censored: Bools, group: Ints, workers: Workers
    ) -> None:
        absent = np.isnan(logs)
        self.blocks = _blocks(absent | censored, censored)
        self.group = _pool_lone_rows(group)
        self._sizes = np.bincount(self.group)[:, None]
        self._members = csr_array(
            (np.ones(len(logs)), (self.group, np.arange(len(logs))))
        )
        self._origin = np.where(absent, np.nanmean(logs, axis=0), logs)
        self._workers = Workers(workers.n_jobs)

        self.completed = self._origin.copy()  # the expected logs
        self._mean = np.tile(self._origin.mean(axis=0), (len(self._sizes), 1))
        self._within = np.diag(np.nanvar(logs, axis=0) + LEAST_VARIANCE)
        self._between = self._within * (len(self._sizes) > 1)
        for _ in range(ITERATIONS):
            self._maximise(self._expect())
        self._expect()

    def whitened(self) -> Floats:
        """(n, D): the rows' residuals, in coordinates where they are uncorrelated."""
        root = np.linalg.cholesky(self.precision)
        return (self.completed - self._mean[self.group]) @ root

    def kurtosis(self, cells: Bools) -> float:
        """Of these cells' residuals given the rest of their rows; 3 if normal."""
        residual = (self.completed - self._mean[self.group]) @ self.precision
        squares = np.where(cells, residual**2 / np.diag(self.precision), 0)
        # A part that is constant has only rounding error to show.
        varies = squares.max(axis=0) > LEAST_VARIANCE
        if not varies.any():
            return 3.0
        squares, counts = squares[:, varies], cells[:, varies].sum(axis=0)
        squares *= counts / squares.sum(axis=0)
        return float((squares**2).sum() / counts.sum())

    def group_error(self) -> Floats:
        """(G, D): the standard error that a group's mean gives to a cell's score."""
        loadings = (self._effects.axes @ self.precision) ** 2
        return np.sqrt(self._effects.variance @ loadings / np.diag(self.precision))

    def _expect(self) -> Floats:
        """Complete the rows, and return the sum of their covariances."""
        self.precision = np.linalg.inv(self._within)
        width = len(self.precision)
        slope = (self._mean[self.group] - self._origin) @ self.precision

        def complete(block: Block) -> Floats:
            cells = block.rows, block.columns
            mean, covariance = block.update(self.precision, slope[cells])
            self.completed[cells] = self._origin[cells] + mean
            pairs = block.columns[:, :, None] * width + block.columns[:, None, :]
            return np.bincount(pairs.ravel(), covariance.ravel(), width**2).astype(
                float
            )

        total = np.zeros(width**2)
        batch = max(self._workers.threads, BLOCK_ENTRIES // width**2)
        for start in range(0, len(self.blocks), batch):
            for piece in self._workers.map(
                complete, self.blocks[start : start + batch]
            ):
                total += piece
        return total.reshape(width, width)

    def _maximise(self, unseen_scatter: Floats) -> None:
        centre = self.completed.mean(axis=0)
        self._effects = self._shrink(
            self._members @ self.completed / self._sizes - centre
        )
        effect, variance, axes = self._effects
        self._mean = centre + effect
        residual = self.completed - self._mean[self.group]

        within = residual.T @ residual + unseen_scatter
        within += axes.T * (self._sizes * variance).sum(axis=0) @ axes
        self._within = _regularised(within, len(residual))
        between = effect.T @ effect + axes.T * variance.sum(axis=0) @ axes
        self._between = _regularised(between, len(effect))

    def _shrink(self, departures: Floats) -> _Effects:
        """Draw each group's mean towards the overall one, a small group's most."""
        if len(departures) == 1:
            nothing = np.zeros_like(departures)
            return _Effects(nothing, nothing, np.zeros_like(self._within))
        ratio, to_axes = eigh(self._between, self._within)
        ratio = np.maximum(ratio, 0)
        axes = to_axes.T @ self._within
        variance = ratio / (1 + self._sizes * ratio)
        mean = (departures @ to_axes * self._sizes * variance) @ axes
        return _Effects(mean, variance, axes)


def _pool_lone_rows(group: Ints) -> Ints:
    """Number the groups from 0. Rows that are alone in one join those without any."""
    _, which, sizes = np.unique(group, return_inverse=True, return_counts=True)
    return np.unique(np.where(sizes[which] > 1, group, -1), return_inverse=True)[1]


def _regularised(scatter: Floats, count: int) -> Floats:
    """The covariance, with its correlations shrunk so that it is never singular.

    They shrink towards those of the leading factor, often the size of the row. If they
    shrank towards none, a row with many censored cells would be placed far too low.
    """
    covariance = scatter / count + LEAST_VARIANCE * np.eye(len(scatter))
    if len(scatter) == 1:
        return covariance
    deviations = np.sqrt(np.diag(covariance))
    scale = np.outer(deviations, deviations)
    strengths, factors = np.linalg.eigh(covariance / scale)
    # By its lead over the second, so that a tie between the two decides nothing.
    lead = FACTOR_SHARE * (strengths[-1] - strengths[-2])
    target = lead * np.outer(factors[:, -1], factors[:, -1])
    np.fill_diagonal(target, 1)
    return (count * covariance + PRIOR_ROWS * target * scale) / (count + PRIOR_ROWS)
