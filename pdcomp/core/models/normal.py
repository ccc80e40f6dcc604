"""The multivariate normal with a random effect for each group, fitted by EM.

    x = mean + u[group] + e,    u ~ N(0, between),    e ~ N(0, within)

Of each variable, only bounds need be known. The E step takes the rows' moments from
`Posterior`. For a group of n rows whose residuals sum to s, it has

    Var(u) = (between^-1 + n within^-1)^-1,    E(u) = Var(u) within^-1 s

The M step sets each covariance to the expected mean square of its terms, `shrunk`.
Each variable's mean and whole variance are then drawn toward 0 and 1, as by some more
rows. Without that, the unseen values of a short, wide table would drift far out.

Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). Maximum likelihood from
incomplete data via the EM algorithm. Journal of the Royal Statistical Society B 39.
Laird, N. M. and Ware, J. H. (1982). Random-effects models for longitudinal data.
Biometrics 38, 963-974.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.models.propagation import Posterior
from pdcomp.core.models.squarem import root, squarem
from pdcomp.core.workers import Workers

PRIOR_ROWS = 10.0  # enough to steady a few dozen rows, and lost among hundreds
ROWS_A_VARIABLE = 0.25  # halves the bias in 12 rows of 40, and is lost in a long table
FACTOR_SHARE = 0.9  # below 1, so that no variable is taken to follow from the others
LEAST_VARIANCE = 1e-6  # so that a constant variable can be inverted


@dataclass(frozen=True)
class Normal:
    """Rows that have no group (-1), or are alone in theirs, share one."""

    mean: Floats  # (group, D), with its u; the last is for a group without rows
    within: Floats
    between: Floats
    sizes: Ints  # by group
    slot: Ints  # the row of ``mean`` for each of the caller's groups

    @classmethod
    def fit(
        cls,
        low: Floats,
        high: Floats,
        group: Ints,
        n_groups: int,
        tolerance: float,
        workers: Workers,
    ) -> Normal:
        """The variables should be about standard: EM starts from there, and stops when
        a step moves no mean and no root of a covariance by more than the tolerance.
        """
        sizes = np.bincount(group + 1, minlength=n_groups + 1)[1:]
        pooled = np.append(np.where(sizes > 1, np.arange(n_groups), n_groups), n_groups)
        used = np.unique(pooled[group])
        slot = np.searchsorted(used, pooled)
        slot[~np.isin(pooled, used)] = len(used)
        sizes = np.bincount(slot[group], minlength=len(used) + 1)
        rows, width = Posterior(low, high), low.shape[1]

        def unpacked(point: Floats) -> Normal:
            roots = point[: 2 * width].reshape(2, width, width)
            within, between = roots @ roots + LEAST_VARIANCE * np.eye(width)
            return cls(point[2 * width :], within, between, sizes, slot)

        def step(point: Floats) -> Floats:
            normal = unpacked(point)
            mean = normal.of(group)
            scatter = rows.complete(mean, normal.precision, sweep=True)
            return normal._maximised(rows.completed, scatter, slot[group])

        unit = np.eye(width)
        rows.refine(np.zeros(low.shape), unit)
        start = np.vstack([unit, unit * (len(used) > 1), np.zeros((len(sizes), width))])
        return unpacked(squarem(step, start, tolerance, workers))

    @cached_property
    def precision(self) -> Floats:
        return np.linalg.inv(self.within)

    def of(self, group: Ints) -> Floats:
        """Each row's mean."""
        return self.mean[self.slot[group]]

    def condition(self, low: Floats, high: Floats, group: Ints) -> Posterior:
        return Posterior(low, high).settle(self.of(group), self.precision)

    def whitened(self, x: Floats, group: Ints) -> Floats:
        """The rows' residuals, in coordinates where they are uncorrelated."""
        return (x - self.of(group)) @ np.linalg.cholesky(self.precision)

    def studentized(self, x: Floats, group: Ints) -> Floats:
        """Each variable's residual given the rest of its row, over its deviation."""
        return (x - self.of(group)) @ self.precision / np.sqrt(np.diag(self.precision))

    def mean_variance(self, group: Ints) -> Floats:
        """The variance that the error in each row's u adds to `studentized`."""
        _, axes, variance = self._effects
        effect = axes @ self.precision / np.sqrt(np.diag(self.precision))
        return (variance @ effect**2)[self.slot[group]]

    @cached_property
    def _effects(self) -> tuple[Floats, Floats, Floats]:
        """The maps to and from axes along which ``within`` is 1 and ``between`` is
        diagonal, and Var(u) along them, by group. A single group has no u.
        """
        if len(self.mean) <= 2:
            none = np.zeros((len(self.within), 0))
            return none, none.T, np.zeros((len(self.mean), 0))
        ratio, to_axes = eigh(self.between, self.within)
        ratio = np.maximum(ratio, 0)
        return (
            to_axes,
            to_axes.T @ self.within,
            ratio / (1 + self.sizes[:, None] * ratio),
        )

    def _maximised(self, x: Floats, unseen_scatter: Floats, slot: Ints) -> Floats:
        """The roots of ``within`` and ``between``, and the means, stacked."""
        shape, centre = (len(self.mean), len(x)), x.mean(axis=0)
        members = csr_array((np.ones(len(x)), (slot, np.arange(len(x)))), shape)
        to_axes, axes, variance = self._effects
        effect = (members @ (x - centre) @ to_axes * variance) @ axes
        residual = x - centre - effect[slot]
        within = residual.T @ residual + unseen_scatter
        within += axes.T * (self.sizes @ variance) @ axes
        between = effect.T @ effect + axes.T * variance[:-1].sum(axis=0) @ axes
        between = shrunk(between, shape[0] - 1) if axes.size else between
        prior = 1 / (1 + len(x) / (ROWS_A_VARIABLE * x.shape[1]))
        whole = x.var(axis=0) + np.diag(unseen_scatter) / len(x)
        # A constant stays one.
        unit = np.sqrt(1 - prior + prior / np.where(whole > LEAST_VARIANCE, whole, 1))
        roots = root(np.outer(unit, unit) * [shrunk(within, len(x)), between])
        return np.vstack([*roots, (1 - prior) * centre + unit * effect])


def shrunk(scatter: Floats, count: int) -> Floats:
    """The covariance of ``count`` terms with this sum of squares, as if `PRIOR_ROWS`
    more had come from its leading factor alone. So it is never singular.
    """
    covariance = scatter / count + LEAST_VARIANCE * np.eye(len(scatter))
    prior = PRIOR_ROWS * one_factor(covariance)
    return (count * covariance + prior) / (count + PRIOR_ROWS)


def one_factor(covariance: Floats) -> Floats:
    """The same variances, with only the correlations of the leading factor.

    That factor is often the size of the row. Ledoit, O. and Wolf, M. (2003), Journal of
    Empirical Finance 10, 603-621, shrink toward such a target.
    """
    if len(covariance) == 1:
        return covariance
    deviations = np.sqrt(np.diag(covariance))
    scale = np.outer(deviations, deviations)
    strengths, factors = np.linalg.eigh(covariance / scale)
    # By its lead over the second, so that a tie between the two decides nothing.
    lead = FACTOR_SHARE * (strengths[-1] - strengths[-2])
    correlation = lead * np.outer(factors[:, -1], factors[:, -1])
    np.fill_diagonal(correlation, 1)
    return correlation * scale
