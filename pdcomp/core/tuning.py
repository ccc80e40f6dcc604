"""Choose k and alpha by cross-validation, pooled and for each pattern."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows
from pdcomp.core.distances import Metric
from pdcomp.core.donors import Pool
from pdcomp.core.methods.base import Method
from pdcomp.core.queries import Queries
from pdcomp.core.table import Settings
from pdcomp.core.trials import Design, Split

SCORED_ROWS = 3000
SCORED_CELLS = 150_000  # wide tables score fewer rows
MOST_REPEATS = 20
PATTERN_TRIALS = 100  # a rare pattern gets this many, while the budget lasts
PRIOR_TRIALS = 30  # the pooled scores count as this many trials of each pattern


@dataclass(frozen=True)
class Grid:
    ks: Ints
    alphas: Floats  # a single NaN for a method without alpha

    @classmethod
    def of(cls, method: type[Method], settings: Settings, *, has_zero: bool) -> Grid:
        alphas = settings.alphas or np.arange(1 if has_zero else -10, 11) / 10
        return cls(
            np.array(settings.ks or method.default_k),
            np.array(alphas if method.takes_alpha else [np.nan], dtype=float),
        )

    @property
    def size(self) -> int:
        return len(self.ks) * len(self.alphas)

    def point(self, index: Ints) -> tuple[Ints, Floats]:
        """The k and alpha at flat positions in an (alpha, k) array."""
        return self.ks[index % len(self.ks)], self.alphas[index // len(self.ks)]


@dataclass(frozen=True)
class Tuned:
    """The point of the grid to use for each pattern."""

    grid: Grid
    metric: Metric
    scores: Floats  # (alpha, k) mean errors; NaN if nothing was scored
    pooled: int
    patterns: Bools  # (P, 2 D) the missing parts, then the target among them
    n_rows: Ints
    adapted: Bools  # whether the pattern was tuned by itself
    best: Ints
    n_scored: int = 0

    @classmethod
    def untuned(cls, grid: Grid, metric: Metric) -> Tuned:
        """The middle k and the largest alpha; the only point, if there is one."""
        scores = np.full((len(grid.alphas), len(grid.ks)), np.nan)
        point = grid.size - 1 - len(grid.ks) // 2
        none = np.zeros(0, dtype=int)
        return cls(
            grid, metric, scores, point, np.zeros((0, 0), bool), none, none > 0, none
        )

    def points(self, queries: Queries) -> Ints:
        """Each query's point; the pooled one for a pattern that was not tuned."""
        if not self.adapted.any():
            return np.full(len(queries), self.pooled)
        distinct, which = distinct_rows(np.vstack([self.patterns, _keys(queries)]))
        best = np.full(len(distinct), self.pooled)
        best[which[: len(self.best)]] = self.best
        return best[which[len(self.best) :]]

    def batches(self, queries: Queries) -> Iterator[tuple[Ints, int, float]]:
        """The positions of the queries that share a point, and its k and alpha."""
        points = self.points(queries)
        used = np.flatnonzero(np.bincount(points))
        for point, k, alpha in zip(used, *self.grid.point(used), strict=True):
            yield np.flatnonzero(points == point), int(k), float(alpha)


def tune(
    method: type[Method],
    pool: Pool,
    templates: Queries,
    grid: Grid,
    metric: Metric,
    settings: Settings,
) -> Tuned:
    """Score the grid on the donors, hiding the patterns of ``templates`` in them."""
    if len(pool.donors) < 2:
        return Tuned.untuned(grid, metric)
    rng = np.random.default_rng(settings.seed)
    patterns, pattern = distinct_rows(_keys(templates))
    n_rows = np.bincount(pattern)
    adapted = (n_rows >= settings.min_pattern_rows) & (
        settings.adaptive and grid.size > 1
    )
    # Stratum 0 holds all the patterns that take the pooled pair.
    stratum = np.where(adapted, np.cumsum(adapted), 0)[pattern]
    budget = max(100, min(SCORED_ROWS, SCORED_CELLS // templates.values.shape[1]))
    design = Design.choose(pool, templates, settings.repeats, budget, MOST_REPEATS)
    sizes = np.bincount(stratum)
    chosen = _stratified(stratum, sizes, design.trials, budget, rng)
    sums, counts = np.zeros((len(sizes), grid.size)), np.zeros(len(sizes))

    def score(split: Split) -> None:
        errors = score_split(method, split, grid, metric, settings)
        strata = stratum[split.template]
        for point, column in enumerate(errors):
            sums[:, point] += np.bincount(strata, column, len(sizes))
        counts[:] += np.bincount(strata, minlength=len(sizes))

    splits = design.splits(pool, templates, chosen, rng)
    settings.workers.serial().map(score, splits, "tuning")
    if not counts.any():
        return Tuned.untuned(grid, metric)
    means = sums / np.maximum(1, counts)[:, None]
    scores = np.average(means, axis=0, weights=sizes * (counts > 0))
    pooled = int(lowest(scores))
    # A few trials alone would pick a point by luck, so the pooled scores have a say.
    steadied = counts[:, None] * _relative(means) + PRIOR_TRIALS * _relative(scores)
    best = np.full(len(patterns), pooled)
    best[adapted] = lowest(steadied)[1:]
    scores = scores.reshape(len(grid.alphas), -1)
    n_scored = int(counts.sum())
    return Tuned(
        grid, metric, scores, pooled, patterns, n_rows, adapted, best, n_scored
    )


def score_split(
    method: type[Method], split: Split, grid: Grid, metric: Metric, settings: Settings
) -> Floats:
    """The errors of one repeat, as (point, query)."""
    learner = method(split.donors, settings.workers.quiet(), settings.seed)
    judge = partial(split.errors, metric)
    errors = learner.score(split.queries, grid.ks, grid.alphas, judge)
    return errors.reshape(grid.size, -1)


def lowest(scores: Floats) -> Ints:
    """The first minimum on the last axis; rounding error does not break a tie."""
    least = scores.min(axis=-1, keepdims=True)
    return np.argmax(scores <= least * (1 + 1e-9) + 1e-14, axis=-1)


def _keys(queries: Queries) -> Bools:
    return np.hstack([~queries.observed, queries.target])


def _relative(scores: Floats) -> Floats:
    return scores / (scores.mean(axis=-1, keepdims=True) + 1e-12)


def _stratified(
    stratum: Ints, sizes: Ints, trials: int, budget: int, rng: np.random.Generator
) -> Ints:
    """Templates for about ``trials`` trials, in proportion to the strata."""
    quota = np.ceil(trials * sizes / sizes.sum()).astype(int)
    quota[1:] = np.maximum(quota[1:], min(PATTERN_TRIALS, trials, budget // len(sizes)))
    firsts = np.repeat(np.cumsum(sizes) - sizes, quota)
    return np.argsort(stratum, kind="stable")[
        firsts + rng.integers(np.repeat(sizes, quota))
    ]
