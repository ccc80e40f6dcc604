"""A multivariate normal with a mean per group, fitted to cells that may be censored."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.methods.censored.posterior import Posterior, truncated_moments

# Fixed counts keep the result independent of the order of rows and columns.
ITERATIONS = 20
REFINEMENTS = 8
PRIOR_ROWS = 10.0  # what a prior belief weighs against the table's rows
FACTOR_SHARE = 0.9  # below 1, so that no part is taken to follow from the others
LEAST_VARIANCE = 1e-6  # of a log, so that a constant part can be inverted


@dataclass(frozen=True)
class Normal:
    """Rows that have no group, or are alone in theirs, share one."""

    mean: Floats  # (group, D)
    within: Floats
    between: Floats
    variance: Floats  # (group, D) of each mean, along the axes
    axes: Floats  # (D, D) rows; along them both covariances are diagonal
    slot: Ints  # the row of ``mean`` for each of the table's groups

    @classmethod
    def fit(
        cls,
        low: Floats,
        high: Floats,
        group: Ints,
        n_groups: int,
        rounds: int = ITERATIONS,
    ) -> Normal:
        """By EM, from bounds on the logs; they are equal in an observed cell."""
        sizes = np.bincount(group + 1, minlength=n_groups + 1)[1:]
        pooled = np.append(np.where(sizes > 1, np.arange(n_groups), n_groups), n_groups)
        used = np.unique(pooled[group])
        slot = np.searchsorted(used, pooled)
        rows = Posterior(low, high)
        centre, variance = marginals(low, high)
        within, mean = np.diag(variance), np.tile(centre, (len(used) + 1, 1))
        normal = cls(mean, within, within * (len(used) > 1), 0 * mean, 0 * within, slot)
        for _ in range(rounds):
            scatter = rows.update(normal.mean[slot[group]], normal.precision)
            normal = normal._maximised(rows.completed, scatter, slot[group])
        return normal

    @cached_property
    def precision(self) -> Floats:
        return np.linalg.inv(self.within)

    def of(self, group: Ints) -> Floats:
        """Each row's mean."""
        return self.mean[self.slot[group]]

    def condition(self, low: Floats, high: Floats, group: Ints) -> Posterior:
        rows = Posterior(low, high)
        for _ in range(REFINEMENTS if np.any((low < high) & ~rows.absent) else 1):
            rows.update(self.of(group), self.precision)
        return rows

    def whitened(self, logs: Floats, group: Ints) -> Floats:
        """The rows' residuals, in coordinates where they are uncorrelated."""
        return (logs - self.of(group)) @ np.linalg.cholesky(self.precision)

    def kurtosis(self, logs: Floats, group: Ints, cells: Bools) -> float:
        """Of these cells' residuals given the rest of their rows; 3 if normal."""
        residual = (logs - self.of(group)) @ self.precision
        squares = np.where(cells, residual**2 / np.diag(self.precision), 0)
        # A part that is constant has only rounding error to show.
        varies = squares.max(axis=0) > LEAST_VARIANCE
        if not varies.any():
            return 3.0
        squares, counts = squares[:, varies], cells[:, varies].sum(axis=0)
        squares *= counts / squares.sum(axis=0)
        return float((squares**2).sum() / counts.sum())

    def group_error(self) -> Floats:
        """(group, D): the standard error that its mean gives to a cell's score."""
        loadings = (self.axes @ self.precision) ** 2
        return np.sqrt(self.variance @ loadings / np.diag(self.precision))

    def _maximised(self, logs: Floats, unseen_scatter: Floats, slot: Ints) -> Normal:
        """Each group's mean is drawn towards the overall one, a small group's most."""
        shape, centre = (len(self.mean), len(logs)), logs.mean(axis=0)
        members = csr_array((np.ones(len(logs)), (slot, np.arange(len(logs)))), shape)
        sizes = np.bincount(slot, minlength=shape[0])[:, None]
        ratio, to_axes = eigh(self.between, self.within)
        ratio = np.maximum(ratio, 0) * (shape[0] > 2)
        axes, variance = to_axes.T @ self.within, ratio / (1 + sizes * ratio)
        effect = (members @ (logs - centre) @ to_axes * variance) @ axes
        residual = logs - centre - effect[slot]
        within = residual.T @ residual + unseen_scatter
        within += axes.T * (sizes * variance).sum(axis=0) @ axes
        between = effect.T @ effect + axes.T * variance[:-1].sum(axis=0) @ axes
        within, between = shrunk(within, len(logs)), shrunk(between, shape[0] - 1)
        return Normal(centre + effect, within, between, variance, axes, self.slot)


def marginals(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and variance by itself, to start from.

    The more is censored, the slower EM is; here it is cheap enough to run long.
    """
    absent, observed = np.isinf(low) & np.isinf(high), low == high
    bounds = np.where(absent, np.nan, np.where(np.isinf(high), low, high))
    mean = np.nanmean(bounds, axis=0)
    variance = np.nanvar(bounds, axis=0) + LEAST_VARIANCE
    row, part = np.nonzero(~absent & ~observed)
    if not len(row):
        return mean, variance
    # To three digits of a deviation, most censored cells are alike.
    unit, width = np.sqrt(variance), len(mean)
    low, high = (low - mean) / unit, (high - mean) / unit
    cells = np.column_stack([part, low[row, part], high[row, part]])
    cells, copies = np.unique(cells.round(3), axis=0, return_counts=True)
    part, count = cells[:, 0].astype(int), (~absent).sum(axis=0)
    values = np.where(observed, low, 0)
    sums, squares = values.sum(axis=0), np.square(values).sum(axis=0)
    centre, spread = np.zeros(width), np.ones(width)
    rounds = np.clip(20 * (count / observed.sum(axis=0).clip(1)).max(), 0, 1000)
    for _ in range(int(rounds)):
        scores = (cells[:, 1:].T - centre[part]) / spread[part]
        z, shrinkage = truncated_moments(*scores)
        y = centre[part] + spread[part] * z
        y_squared = y**2 + spread[part] ** 2 * shrinkage
        second = np.bincount(part, copies * y_squared, width)
        centre = (sums + np.bincount(part, copies * y, width)) / count
        spread = np.sqrt(np.maximum((squares + second) / count - centre**2, 1e-6))
    return mean + unit * centre, variance * spread**2 + LEAST_VARIANCE


def shrunk(scatter: Floats, count: int) -> Floats:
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
