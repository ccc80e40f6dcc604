"""Counts whose logarithmic rates follow a factor model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.models import components
from pdcomp.core.models.components import LEAST_VARIANCE, MOST_VARIANCE, Effects
from pdcomp.core.models.poisson import Normal, Observed, left_out, observe
from pdcomp.core.workers import Workers

# Passes over the table, to learn the model and to place rows in it. On 17 real tables,
# twice as many gain 0.3%.
SWEEPS, SWEEPS_TO_PLACE = 10, 4
# A part's own noise is drawn toward that of all parts, as by so many deep counts.
PRIOR_ROWS = 5.0


class Term(NamedTuple):
    """A known trait of the rows: a grouping, or a number with a single level."""

    level: Ints  # -1 for none
    value: Floats  # (n, 1) 1 for a grouping


class Rates(NamedTuple):
    """What all *other* cells say about z."""

    cells: Normal  # (n, D)
    rows: Normal  # (n, K) the rows' effects


@dataclass(frozen=True)
class PoissonLognormal:
    """The Poisson-lognormal distribution, with a covariance of low rank plus noise.

        x[i, j] ~ Poisson(exp(z[i, j]))
        z[i, j] = log(n[i]) + size[i] + level[j] + f[i] . b[j] + u[i] . a[j] + e[i, j]

    n[i] is the row's sum, and size[i] frees the model from it where the row has gaps.
    The factors f and loadings b say which parts go together. u[i] holds the row's known
    terms, whose effects a are normal with a variance for each term, and
    e[i, j] ~ N(0, s[j]) is the rest.

    A sweep turns each count into a normal observation (`poisson`), fits the normal
    model to those (`components`), and moves all variances toward the peak of the
    marginal likelihood. So the counts set the shrinkage and the rank.

    Aitchison, J. and Ho, C. H. (1989). The multivariate Poisson-log normal
    distribution. Biometrika 76, 643-653.
    Chiquet, J., Mariadassou, M. and Robin, S. (2018). Variational inference for
    probabilistic Poisson PCA. Annals of Applied Statistics 12, 2674-2698.
    """

    parts: Effects  # (level, 1, b)
    noise: Floats  # (D,) s
    terms: tuple[Normal, ...]  # each (levels + 1, D) a; the last line is the prior

    @property
    def rank(self) -> int:
        return self.parts.mean.shape[1] - 2

    @classmethod
    def fit(
        cls, counts: Floats, terms: list[Term], workers: Workers
    ) -> tuple[PoissonLognormal, Rates]:
        """Each row needs a count above 0. NaN is a gap."""
        model, rows = _start(counts, terms)
        known = model._known(counts, terms)
        others = model._fitted(rows, known)

        def sweep(number: int) -> None:
            nonlocal model, rows, known, others
            observed, sums = observe(counts, others, model.noise, workers)
            rest = observed.less(known.mean)
            rows = components.rows_given(model.parts, rest)
            # The start is too flat, and has seen each cell: learn no variance from it.
            parts = components.parts_given(rows, rest, model.parts if number else None)
            noise = _noise(model.noise, *sums) if number else model.noise
            rows, parts = components.principal(rows, parts)
            effects = _backfit(model.terms, terms, rest, rows, parts)
            model = cls(parts, noise, effects)
            known = model._known(counts, terms)
            others = left_out(model._fitted(rows, known), observed)

        workers.serial().map(sweep, range(SWEEPS), "modelling counts")
        return model, model._rates(others, rows)

    def predict(self, counts: Floats, terms: list[Term]) -> Rates:
        """Place rows in the model, by the same sweeps. None depends on the others."""
        known, nothing = self._known(counts, terms), np.zeros_like(counts)
        rows = components.rows_given(self.parts, Observed(nothing, nothing))
        others = self._fitted(rows, known)
        for _ in range(SWEEPS_TO_PLACE):
            observed, _ = observe(counts, others, self.noise, Workers())
            rows = components.rows_given(self.parts, observed.less(known.mean))
            others = left_out(self._fitted(rows, known), observed)
        return self._rates(others, rows)

    def scores(
        self, rows: Normal, terms: list[Term], rng: np.random.Generator
    ) -> Floats:
        """A standard normal for each cell, correlated as the errors of z are.

        Cells share the errors of their row's effects, their part's, and their terms'.
        """

        def error(variance: Floats) -> Floats:
            return np.sqrt(variance) * rng.standard_normal(variance.shape)

        parts = self.parts
        variance = rows.variance @ np.square(parts.mean).T
        variance += np.square(rows.mean) @ parts.variance.T + self.noise
        errors = error(rows.variance) @ parts.mean.T
        errors += rows.mean @ error(parts.variance).T
        errors += error(np.broadcast_to(self.noise, errors.shape))
        for effect, (level, value) in zip(self.terms, terms, strict=True):
            errors += value * error(effect.variance)[level]
            variance += value**2 * effect.variance[level]
        return errors / np.sqrt(variance)

    def _known(self, counts: Floats, terms: list[Term]) -> Normal:
        """log(n) + u . a"""
        mean = np.log(np.nansum(counts, axis=1, keepdims=True))
        variance = 0 * mean
        for effect, (level, value) in zip(self.terms, terms, strict=True):
            mean = mean + value * effect.mean[level]
            variance = variance + value**2 * effect.variance[level]
        return Normal(mean, variance)

    def _fitted(self, rows: Effects, known: Normal) -> Normal:
        """z without e."""
        mean, variance = components.fitted(rows, self.parts)
        return Normal(mean + known.mean, variance + known.variance)

    def _rates(self, others: Normal, rows: Effects) -> Rates:
        cells = Normal(others.mean, others.variance + self.noise)
        return Rates(cells, Normal(rows.mean, rows.variance.copy()))


def _start(counts: Floats, terms: list[Term]) -> tuple[PoissonLognormal, Effects]:
    """From the logarithms of count over expected count."""
    sums, width = np.nansum(counts, axis=1, keepdims=True), counts.shape[1]
    exposure = np.sum(sums * ~np.isnan(counts), axis=0)
    # Half a count stands in for none, as in the empirical logit.
    share = (np.nansum(counts, axis=0) + 0.5) / (exposure + 1)
    logs = np.nan_to_num(np.log((counts + 0.5) / (sums * share + 0.5)), copy=False)
    rows, parts = components.start(logs, np.log(share))
    none = [np.zeros((term.level.max() + 2, width), counts.dtype) for term in terms]
    effects = tuple(Normal(zeros, zeros + 1) for zeros in none)
    return PoissonLognormal(parts, np.ones(width, counts.dtype), effects), rows


def _backfit(
    old: tuple[Normal, ...],
    terms: list[Term],
    observed: Observed,
    rows: Effects,
    parts: Effects,
) -> tuple[Normal, ...]:
    """Each term's effects in turn, by ridge regression on what all else leaves."""
    if not terms:
        return ()
    (weight, rest), new = observed.less(rows.mean @ parts.mean.T), []
    for effect, (level, value) in zip(old, terms, strict=True):
        some = np.flatnonzero(level >= 0)
        shape = len(effect.mean), len(level)
        design = csr_array((value[some, 0], (level[some], some)), shape=shape)
        precision, prior = design.power(2) @ weight, effect.variance[-1, 0]
        right = design @ rest + precision * effect.mean
        # MacKay's step for the variance. The 1 is for a table that tells nothing.
        variance = 1 / (precision + 1 / prior)
        prior = np.square(variance * right).sum() / (np.sum(variance * precision) + 1)
        variance = 1 / (precision + 1 / prior.clip(LEAST_VARIANCE, MOST_VARIANCE))
        new.append(Normal(variance * right, variance))
        rest -= weight * (design.T @ (new[-1].mean - effect.mean))
    return tuple(new)


def _noise(old: Floats, squares: Floats, precision: Floats) -> Floats:
    """A step toward sum(g ** 2) = sum(h), where the marginal likelihood peaks."""
    squares, rows = old**2 * squares, old * precision
    trust = rows / (rows + PRIOR_ROWS)
    typical = np.exp(np.sum(trust * np.log(old)) / np.sum(trust))
    new = (squares + PRIOR_ROWS * typical) / (rows + PRIOR_ROWS)
    return np.clip(new, LEAST_VARIANCE, MOST_VARIANCE)
