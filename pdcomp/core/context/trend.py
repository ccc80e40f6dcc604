"""The parts' trend in the covariates: an additive model, fitted by backfitting.

    y = mean + z'b + sum over the categories of a[label]

z holds the normal scores of the numbers' ranks, so that units and outliers have no say.
b is a ridge regression. A label's effect is its rows' sum over (their count + prior),
the best linear predictor of a random intercept; a new label has none. Each part takes
the penalty and the priors with the least leave-one-out error.

Hastie, T. and Tibshirani, R. (1990). Generalized Additive Models, chapter 4. Chapman
and Hall.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import fdtrc, ndtri

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows
from pdcomp.core.data.context import NO_LABEL
from pdcomp.core.models.ridge import Ridge

KNOTS = 1000  # ranks between them are interpolated, and off by a thousandth at most
LEVEL = 0.05  # the chance of keeping a covariate that says nothing
# Both in rows, and from no effect at all to next to no shrinkage.
PENALTIES = (1e12, 1e3, 1e2, 1e1, 1.0)
PRIOR_ROWS = (1e12, 16.0, 4.0, 1.0, 0.25, 0.05)
ROUNDS = 3  # of backfitting; terms correlated by 0.6 then have 95% of their effects
# A cell is left out of its own trend only above this leverage. Among many rows that
# share a trend, what leaving one out changes would give its residual away.
MUCH = 0.1
CONSTANT = 1e-12  # a spread that is only rounding error


@dataclass(frozen=True)
class Scores:
    """Turns a covariate into the normal score of its rank, and a gap into 0."""

    column: int
    knots: Floats
    scores: Floats

    @classmethod
    def fit(cls, numbers: Floats, column: int) -> Scores:
        values = numbers[:, column]
        knots, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        scores = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
        kept = (
            np.linspace(0, len(knots) - 1, min(KNOTS, len(knots))).round().astype(int)
        )
        return cls(column, knots[kept], scores[kept])

    def __call__(self, numbers: Floats) -> Floats:
        values = numbers[:, self.column]
        if not len(self.knots):
            return np.zeros(len(values))
        return np.where(np.isnan(values), 0, np.interp(values, self.knots, self.scores))


@dataclass(frozen=True)
class Levels:
    column: int
    labels: Ints

    def __call__(self, categories: Ints) -> Ints:
        """Each row's level; -1 for a label that is missing or new."""
        level = np.searchsorted(self.labels, categories[:, self.column])
        found = np.append(self.labels, NO_LABEL)[level] == categories[:, self.column]
        return np.where(found & (level < len(self.labels)), level, -1)


@dataclass(frozen=True)
class Trend:
    numbers: tuple[Scores, ...]
    categories: tuple[Levels, ...]
    mean: Floats
    slopes: Floats  # (number, part)
    effects: tuple[Floats, ...]  # each (level + 1, part), the last level 0

    def fitted(
        self, numbers: Floats, categories: Ints, y: Floats, measured: Bools
    ) -> tuple[Trend, Floats]:
        """In the same covariates, by backfitting. Also returns the trend of each cell,
        which leaves the cell out where it would have much of a say.
        """
        mean = np.average(y, axis=0, weights=measured + 1e-300)
        left, scores = (y - mean) * measured, self.scores(numbers)
        levels = [of(categories) for of in self.categories]
        slopes, effects = 0 * self.slopes, [0 * effect for effect in self.effects]
        for _ in range(ROUNDS if len(levels) + bool(self.numbers) > 1 else 1):
            left += scores @ slopes * measured
            slopes, kept = _ridge(scores, left, measured)
            left -= scores @ slopes * measured
            for term, level in enumerate(levels):
                left += effects[term][level] * measured
                effects[term], unused = _shrunk_means(
                    level, len(effects[term]), left, measured
                )
                left -= effects[term][level] * measured
                kept *= unused
        trend = replace(self, mean=mean, slopes=slopes, effects=tuple(effects))
        kept[kept > 1 - MUCH] = 1
        return trend, trend(numbers, categories) + left * (1 - 1 / kept)

    def scores(self, numbers: Floats) -> Floats:
        return np.column_stack([numbers[:, :0], *(of(numbers) for of in self.numbers)])

    def __call__(self, numbers: Floats, categories: Ints) -> Floats:
        result = self.mean + self.scores(numbers) @ self.slopes
        for levels, effects in zip(self.categories, self.effects, strict=True):
            result += effects[levels(categories)]
        return result

    @classmethod
    def screened(
        cls, numbers: Floats, categories: Ints, y: Floats, measured: Bools
    ) -> Trend:
        """No trend yet, in the covariates that pass an F-test on some part, after
        Bonferroni's correction. A number may pass by its square, for the local method
        can follow a bend that the trend cannot.
        """
        mean = np.average(y, axis=0, weights=measured + 1e-300)
        y = (y - mean) * measured
        y *= y.std(axis=0) > CONSTANT
        count, total = measured.sum(axis=0), np.square(y).sum(axis=0) + 1e-300

        def tells(explained: Floats, terms: Floats | int) -> bool:
            terms, rest = np.maximum(terms, 1), np.maximum(count - terms - 1, 1)
            left = np.maximum(total - explained, 1e-9 * total)
            ratio = explained / terms / (left / rest)
            return bool(fdtrc(terms, rest, ratio).min() < LEVEL / len(count))

        kept, labelled = [], []
        for column in range(numbers.shape[1]):
            of = Scores.fit(numbers, column)
            x = of(numbers)
            x = np.column_stack([x, x**2 - np.mean(x**2)])
            sums = np.square(x.T @ y) / (np.square(x).T @ measured + 1e-9)
            # Halved, since a square's long tail makes the test too eager.
            if tells(sums[0], 1) or tells(sums[1] / 2, 1):
                kept.append(of)
        for column, labels in enumerate(categories.T):
            levels = Levels(column, np.unique(labels[labels != NO_LABEL]))
            sums, sizes = _by_level(
                levels(categories), len(levels.labels) + 1, y, measured
            )
            if tells(
                (sums**2 / sizes.clip(1)).sum(axis=0), (sizes > 0).sum(axis=0) - 1
            ):
                labelled.append(levels)
        effects = [np.zeros((len(of.labels) + 1, len(mean))) for of in labelled]
        slopes = np.zeros((len(kept), len(mean)))
        return cls(tuple(kept), tuple(labelled), mean, slopes, tuple(effects))


def _ridge(x: Floats, y: Floats, measured: Bools) -> tuple[Floats, Floats]:
    """Slopes at each part's best penalty, and one less each cell's leverage."""
    slopes, kept = np.zeros((x.shape[1], y.shape[1])), np.ones(y.shape)
    masks, which = distinct_rows(measured.T)
    least = np.full(y.shape[1], np.inf)
    for index, rows in enumerate(masks if x.shape[1] else ()):
        parts = np.flatnonzero(which == index)
        data = x[rows], y[np.ix_(rows, parts)]
        for penalty in PENALTIES:
            fit = Ridge.fit(*data, penalty, intercept=False)
            errors = np.square(fit.held_out).sum(axis=0)
            better = parts[wins := errors < least[parts]]
            least[better], slopes[:, better] = errors[wins], fit.slopes[:, wins]
            kept[np.ix_(rows, better)] = 1 - fit.leverage[:, None]
    return slopes, kept


def _shrunk_means(
    level: Ints, size: int, y: Floats, measured: Bools
) -> tuple[Floats, Floats]:
    """Effects at each part's best shrinkage, and one less each cell's leverage."""
    sums, sizes = _by_level(level, size, y, measured)

    def at(prior: Floats | float) -> tuple[Floats, Floats]:
        share = 1 / (sizes + prior)
        share[-1] = 0
        return sums * share, 1 - share[level] * measured

    tried = (at(prior) for prior in PRIOR_ROWS)
    errors = [(((y - e[level]) / u) ** 2 * measured).sum(axis=0) for e, u in tried]
    return at(np.array(PRIOR_ROWS)[np.argmin(errors, axis=0)])


def _by_level(
    level: Ints, size: int, y: Floats, measured: Bools
) -> tuple[Floats, Floats]:
    """Sums and counts. The last level is for rows that have none, and is empty."""
    rows = np.flatnonzero(level >= 0)
    members = csr_array((np.ones(len(rows)), (level[rows], rows)), (size, len(level)))
    return members @ y, members @ (measured * 1.0)
