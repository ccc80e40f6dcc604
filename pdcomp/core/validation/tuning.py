"""Choose a method's parameters by cross-validation, pooled and for each pattern.

The table's patterns of gaps are hidden in donors, and every point of the grid fills
them (Tsagris, Stewart and Alenazi). The pooled point has the least mean error E. A
pattern with n trials of mean error e takes the point with the least n e + n0 E, where
e and E are each relative to their mean over the grid, and n0 is `PRIOR_TRIALS`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows, slices
from pdcomp.core.constraints.meeting import place
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.table import Table
from pdcomp.core.distances import Metric
from pdcomp.core.methods.base import Grid, Method
from pdcomp.core.methods.lending import by_gap
from pdcomp.core.validation.doubts import Doubts
from pdcomp.core.validation.hiding import (
    MOST_ASKS,
    Trials,
    eligible_rows,
    folds,
    held_out,
    leave_one_out,
    thinned,
)
from pdcomp.core.validation.scoring import cross_validate, lowest
from pdcomp.core.workers import Workers

BLOCK_CELLS = 2**20  # of the estimates at all points: 8 MB
BLOCK_TRIALS = 256  # a task is then short enough for Ctrl-C
# A row's error scatters about as much as its mean, so these many trials tell the mean
# to 2%, and the difference between two points far better.
SCORED_ROWS = 3000
SCORED_CELLS = 150_000  # a row of over 50 parts tells more, so fewer will do
LEAST_BUDGET = 100  # trials, to 10%, however wide the table
LEAST_TRIALS = 400  # to 5%
TRIALS_PER_QUERY = 6  # beyond those, tuning may cost so many fills
PATTERN_TRIALS = 100  # to 10%: a rare pattern gets this many, while the budget lasts
PRIOR_TRIALS = 30  # the pooled scores count as this many, and outweigh a lucky handful


@dataclass(frozen=True)
class Tuned:
    """The point of the grid to use for each pattern."""

    grid: Grid
    scores: Floats  # by point, mean errors; NaN if nothing was scored
    pooled: int
    # (P, 2 D) the missing parts, then the target among them
    patterns: Bools = field(default_factory=lambda: np.zeros((0, 0), bool))
    n_rows: Ints = field(default_factory=lambda: np.zeros(0, int))
    adapted: Bools = field(default_factory=lambda: np.zeros(0, bool))
    best: Ints = field(default_factory=lambda: np.zeros(0, int))
    n_scored: int = 0
    doubts: Doubts | None = None

    @classmethod
    def untuned(cls, grid: Grid) -> Tuned:
        """The middle of the last parameter, and the largest of the others."""
        middle = len([(), *grid.axes.values()][-1]) // 2
        return cls(grid, np.full(grid.size, np.nan), grid.size - 1 - middle)

    def points(self, queries: Queries) -> Ints:
        """Each query's point; the pooled one for a pattern that was not tuned."""
        if not self.adapted.any():
            return np.full(len(queries), self.pooled)
        distinct, which = distinct_rows(np.vstack([self.patterns, _keys(queries)]))
        best = np.full(len(distinct), self.pooled)
        best[which[: len(self.best)]] = self.best
        return best[which[len(self.best) :]]

    def batches(self, queries: Queries) -> Iterator[tuple[Ints, Grid]]:
        """The positions of the queries that share a point, and that point."""
        points = self.points(queries)
        for point in np.flatnonzero(np.bincount(points)).tolist():
            yield np.flatnonzero(points == point), self.grid.only(point)

    def estimate(
        self,
        method: Method,
        queries: Queries,
        workers: Workers,
        *,
        record: bool = False,
    ) -> Estimate:
        """Estimate each query at its own point."""
        if len(queries) and not self.adapted.any():
            grid = self.grid.only(self.pooled)
            return method.estimate(queries, grid, workers, record=record).first
        result = Estimate.blank(queries)

        def task(batch: tuple[Ints, Grid]) -> None:
            which, grid = batch
            found = method.estimate(queries.take(which), grid, workers, record=record)
            result.put(which, found.first)

        workers.serial().map(task, list(self.batches(queries)))
        return result


def tune(
    method: type[Method],
    donors: Table,
    templates: Queries,
    grid: Grid,
    metric: Metric,
    settings: Settings,
) -> Tuned:
    """Score the grid on the donors, hiding the patterns of ``templates`` in them."""
    if len(donors) < 2:
        return Tuned.untuned(grid)
    rng = np.random.default_rng(settings.seed)
    patterns, pattern = distinct_rows(_keys(templates))
    n_rows = np.bincount(pattern)
    adapts = settings.adaptive and grid.size > 1
    adapted = (n_rows >= settings.min_pattern_rows) & adapts
    # Stratum 0 holds all the patterns that take the pooled pair.
    stratum = np.where(adapted, np.cumsum(adapted), 0)[pattern]
    lenders = None if donors.measured is None else DonorCounts.of(donors)
    cells = _asks(templates, lenders) * templates.values.shape[1]
    budget = max(LEAST_BUDGET, min(SCORED_ROWS, SCORED_CELLS // cells))
    sizes, rows = np.bincount(stratum), len(eligible_rows(donors, templates))
    if settings.repeats is None:
        # A small table has few distinct trials, and few gaps deserve few.
        deserved = max(LEAST_TRIALS, TRIALS_PER_QUERY * len(templates))
        trials = min(budget, rows * len(patterns), deserved)
        chosen = _stratified(stratum, sizes, trials, budget, rng)
        chosen = chosen[np.argsort(pattern[chosen], kind="stable")]
        held = [(donors, leave_one_out(donors, templates, chosen, rng))]
    else:
        trials = settings.repeats * held_out(rows, min(budget, len(templates)))
        chosen = _stratified(stratum, sizes, trials, budget, rng)
        repeats = folds(donors, templates, budget, settings.repeats, rng, chosen)
        held = [(donors.take(left), some) for left, some in repeats]
    size = min(BLOCK_TRIALS, BLOCK_CELLS // (grid.size * cells))
    tasks = []
    for left, some in held:
        predict = partial(fills_of, method(left, settings.seed), grid)
        some = some if lenders is None else thinned(some, lenders, rng)
        tasks += [(predict, some[run]) for run in slices(len(some), size)]
    if not tasks:
        return Tuned.untuned(grid)
    found = cross_validate(tasks, settings.workers, "tuning", metric, best_only=True)
    sums, own = np.zeros((len(sizes), grid.size)), stratum[found.hidden.template]
    np.add.at(sums, own, found.errors.T)
    counts = np.bincount(own, minlength=len(sizes))
    means = sums / np.maximum(1, counts)[:, None]
    scores = np.average(means, axis=0, weights=sizes * (counts > 0))
    pooled = int(lowest(scores))
    # A few trials alone would pick a point by luck, so the pooled scores have a say.
    steadied = counts[:, None] * _relative(means) + PRIOR_TRIALS * _relative(scores)
    best = np.full(len(patterns), pooled)
    best[adapted] = lowest(steadied)[1:]
    doubts = Doubts.of(found.hidden, found.fills[0], donors)
    return Tuned(
        grid, scores, pooled, patterns, n_rows, adapted, best, len(own), doubts
    )


def _asks(templates: Queries, lenders: DonorCounts | None) -> int:
    """How often a trial will ask the donors, on average."""
    if lenders is None:
        return 1
    gaps = templates.target.sum(axis=1).clip(max=MOST_ASKS)
    return round(np.where(by_gap(templates, lenders), gaps, 1).mean())


def fills_of(method: Method, grid: Grid, trials: Trials) -> Floats:
    return place(trials.queries, method.estimate(trials.queries, grid, Workers()))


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
    picks = firsts + rng.integers(np.repeat(sizes, quota))
    return np.argsort(stratum, kind="stable")[picks]
