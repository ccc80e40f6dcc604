"""Factor analysis: a multivariate normal of low rank, for many variables.

    x = mean + loadings z + e,    z ~ N(0, I),    e ~ N(0, diag(unique))

Of each variable, only bounds need be known. It counts as a reading y with the weight
w = 1 / (unique + noise): the noise is 0 if it is observed, infinite if it is absent,
and otherwise that of its site (see `propagation`). With l its loadings, EM has

    E step    Var(z) = (I + sum w l l')^-1,    E(z) = Var(z) sum w l (y - mean)
    M step    (mean, l) by weighted least squares of y on (1, z), Var(z) included
              unique <- unique * sum w**2 E(y - mean - l'z)**2 / sum w

Time and memory grow with rows x variables, and not with the square of the latter.

Rubin, D. B. and Thayer, D. T. (1982). EM algorithms for ML factor analysis.
Psychometrika 47, 69-76.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.models.propagation import DAMPING, SWEEPS, bounded, site
from pdcomp.core.models.squarem import root, squarem
from pdcomp.core.workers import Workers

MOST_FACTORS = 16  # the cost grows with their square
# As if each variable had this many more rows, all at 0 +- 1 whatever the factors. It
# keeps one that has fewer readings than there are factors from being fitted exactly.
PRIOR_ROWS = 1.0


@dataclass(frozen=True)
class Factors:
    """It answers as `Normal` does, but leaves groups to show in the factors."""

    mean: Floats
    loadings: Floats  # (D, rank)
    unique: Floats

    @classmethod
    def fit(
        cls, low: Floats, high: Floats, tolerance: float, workers: Workers
    ) -> Factors:
        """The variables should be about standard. EM starts from the principal
        components, and stops when a step moves no mean, loading or log of ``unique`` by
        more than the tolerance.
        """
        rows = FactorPosterior(low, high)

        def unpacked(point: Floats) -> Factors:
            return cls(point[:, 0], point[:, 1:-1], np.exp(point[:, -1]))

        def step(point: Floats) -> Floats:
            model = unpacked(point)
            rows.refine(model)
            rows.complete(model)
            return model._maximised(rows)

        loadings = _components(np.clip(0, low, high))
        unique = np.maximum(1 - np.square(loadings).sum(axis=1), 1 / len(low))
        start = np.column_stack([0 * unique, loadings, np.log(unique)])
        return unpacked(squarem(step, start, tolerance, workers))

    def condition(self, low: Floats, high: Floats, _group: Ints) -> FactorPosterior:
        rows = FactorPosterior(low, high)
        for _ in range(SWEEPS):
            rows.refine(self)
        rows.complete(self)
        return rows

    def whitened(self, x: Floats, _group: Ints) -> Floats:
        """E(z), for rows that are complete."""
        weighted = self.loadings / self.unique[:, None]
        precision = np.eye(weighted.shape[1]) + weighted.T @ self.loadings
        return np.linalg.solve(precision, ((x - self.mean) @ weighted).T).T

    def studentized(self, x: Floats, group: Ints) -> Floats:
        """e over its deviation."""
        common = self.whitened(x, group) @ self.loadings.T
        return (x - self.mean - common) / np.sqrt(self.unique)

    def mean_variance(self, group: Ints) -> Floats:
        return np.zeros((len(group), len(self.mean)))

    def _maximised(self, rows: FactorPosterior) -> Floats:
        """The means, the loadings and the logs of ``unique``, side by side."""
        z = np.column_stack([np.ones(len(rows.z)), rows.z])
        squares = z[:, :, None] * z[:, None]
        squares[:, 1:, 1:] += rows.variance
        gram = np.tensordot(rows.weight.T, squares, 1)
        gram += np.eye(z.shape[1]) * PRIOR_ROWS / self.unique[:, None, None]
        sums = (rows.weight * rows.reading).T @ z
        line = np.linalg.solve(gram, sums[..., None])[..., 0]
        misses = (rows.reading - z @ line.T) ** 2 + _along(rows.variance, line[:, 1:])
        share = rows.weight * self.unique  # of a full reading
        unique = (share**2 * misses).sum(axis=0) + PRIOR_ROWS
        # The line has used up a reading for each of its coefficients.
        count = np.maximum(share.sum(axis=0) - z.shape[1], 0) + PRIOR_ROWS
        # Expand the parameters, so that z stays standard (Liu, Rubin and Wu 1998).
        # Without that, EM crawls where the variables pin the factors down.
        moments = squares.mean(axis=0)
        centre = moments[0, 1:]
        spread = root(moments[1:, 1:] - np.outer(centre, centre))
        mean, loadings = line[:, 0] + line[:, 1:] @ centre, line[:, 1:] @ spread
        return np.column_stack([mean, loadings, np.log(unique / count)])


class FactorPosterior:
    """It answers as `Posterior` does."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self._observed, self._at = low == high, np.nonzero(bounded(low, high))
        self._bounds = low[self._at], high[self._at]
        # Until it is refined, a site is a reading at the bound, as noisy as x itself.
        self.reading = np.clip(0, low, high)
        self._sites = np.array([np.ones(len(self._at[0])), self.reading[self._at]])

    def refine(self, model: Factors) -> None:
        """One sweep over the sites."""
        if self._sites.size:
            self.complete(model)
            at = self._at
            new = site(*self._bounds, self.centre[at], self.spread[at] ** 2)
            self._sites += DAMPING * (np.array(new) - self._sites)

    def complete(self, model: Factors) -> None:
        at, loadings, (weight, pull) = self._at, model.loadings, self._sites
        self._model, self.weight = model, self._observed / model.unique
        self.weight[at] = weight / (1 + weight * model.unique[at[1]])
        self.reading[at] = pull / np.maximum(weight, 1e-12)
        told = np.tensordot(self.weight, loadings[:, :, None] * loadings[:, None], 1)
        self.variance = np.linalg.inv(np.eye(loadings.shape[1]) + told)
        pulls = (self.weight * (self.reading - model.mean)) @ loadings
        self.z = np.einsum("rij,rj->ri", self.variance, pulls)
        common, doubt = (
            model.mean + self.z @ loadings.T,
            _along(self.variance, loadings),
        )
        miss = self.weight * (self.reading - common)
        self.completed = common + model.unique * miss
        # Take each variable's own reading out again, as in leave-one-out regression.
        doubt /= 1 - self.weight * doubt
        self.centre, self.spread = common - doubt * miss, np.sqrt(doubt + model.unique)

    def scores(self, rng: np.random.Generator) -> Floats:
        """Standard normals that correlate within each row through the error in z."""
        model, noise = self._model, rng.standard_normal(self.z.shape)
        z = np.einsum("rij,rj->ri", np.linalg.cholesky(self.variance), noise)
        e = rng.normal(0, np.sqrt(model.unique), self.reading.shape)
        variance = _along(self.variance, model.loadings) + model.unique
        return (z @ model.loadings.T + e) / np.sqrt(variance)


def _along(variances: Floats, loadings: Floats) -> Floats:
    """l' V l, as (row, variable)."""
    pairs = loadings[:, :, None] * loadings[:, None]
    return np.tensordot(variances, pairs, ((1, 2), (1, 2)))


def _components(x: Floats) -> Floats:
    """The loadings of the principal components that stand out from the noise.

    The threshold is that of Gavish, M. and Donoho, D. L. (2014), IEEE Transactions on
    Information Theory 60, 5040-5053, for noise of unknown size.
    """
    x = (x - x.mean(axis=0)) / np.sqrt(len(x))
    wide, aspect = x.shape[1] > len(x), min(x.shape) / max(x.shape)
    squares, axes = np.linalg.eigh(x @ x.T if wide else x.T @ x)
    sizes = np.sqrt(np.maximum(squares, 0))
    threshold = np.polyval([0.56, -0.95, 1.82, 1.43], aspect) * np.median(sizes)
    rank = np.clip(np.count_nonzero(sizes > threshold), 1, MOST_FACTORS)
    return x.T @ axes[:, -rank:] if wide else axes[:, -rank:] * sizes[-rank:]
