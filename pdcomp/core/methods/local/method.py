"""The local method for each kind of total, and its variants."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from pdcomp.core.arrays import (
    Bools,
    Floats,
    Ints,
    row_dots,
    row_sums,
    run_starts,
    slices,
)
from pdcomp.core.constraints.meeting import target_amount
from pdcomp.core.data.queries import NOISE_REACH, Estimate, Links, Queries
from pdcomp.core.methods.base import Grid, Method
from pdcomp.core.methods.lending import from_lenders, split
from pdcomp.core.methods.local.knobs import K
from pdcomp.core.methods.local.regression import Neighbourhoods, Recipe, Regression
from pdcomp.core.methods.local.search import Search
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

WIDER = 10 / 3  # the ridge regressions take this many times k donors
TASK_QUERIES = 128
BLOCK_CELLS = 2**17  # of the donors' parts, summed over a block's queries
BLOCK_QUERIES = 32
LEAST_SIZE_SPREAD = 1.15  # of the donors' sums: the 95% point over the 5% point
SIZE_REACH = 2.0  # a size this many times beyond the donors' is taken for other units


class Local(Method):
    """Fits a blend of small Gaussian processes around each query."""

    parameters: ClassVar = {"k": (120,)}
    prefers_all_rows = True
    recipe = Recipe()

    def estimate(
        self, queries: Queries, grid: Grid, workers: Workers, *, record: bool = False
    ) -> Estimate:
        ks = map(int, grid.axes["k"])
        return Estimate.stack([self._at(k, queries, workers, record) for k in ks])

    def _at(self, k: int, queries: Queries, workers: Workers, record: bool) -> Estimate:
        """First what the target sums to, unless that is known; then how it divides."""
        result = Estimate.blank(queries)

        def fit(which: Bools, rows: Queries, scaled: bool) -> None:
            if len(some := np.flatnonzero(which)):
                rows = rows.take(some)
                row = split(rows, self.counts)[1]
                estimate = partial(self._regress, k, workers, record, scaled, row)
                result.put(some, from_lenders(rows, self.counts, estimate))

        unsure = np.isnan(queries.remainder) | (queries.noise > 0)
        empty = ~np.any(queries.covered, axis=1) & np.isnan(queries.remainder)
        has_size = (row_sums(queries.known) > 0) | (empty & self.recipe.uses_context)
        fit(unsure & has_size, queries, scaled=True)
        amount = result.amount.copy()
        # A gap that the noise cannot explain is the donors' error, even if they agree.
        reach = NOISE_REACH * queries.noise
        unexplained = (amount - queries.remainder) ** 2 - reach**2
        variance = np.fmax(result.variance, unexplained)
        given = target_amount(queries, amount, variance)
        divided = ~np.isnan(queries.remainder) | (row_sums(result.shares) == 0)
        fit(divided, replace(queries, remainder=given), scaled=False)
        return replace(
            result, shares=close(result.shares), amount=amount, variance=variance
        )

    def _regress(
        self,
        k: int,
        workers: Workers,
        record: bool,
        scaled: bool,
        row: Ints,
        queries: Queries,
    ) -> Estimate:
        """The queries of one ``row`` share their donors, unless few can lend."""
        result, size = Estimate.blank(queries), row_sums(queries.known)
        empty, sized = ~np.any(queries.covered, axis=1), np.zeros(len(queries), bool)
        if scaled:
            sized = self._size_tells(queries)
            size[empty] = self.donors.sums.mean()
            base = queries.covered | empty[:, None]
            searched = replace(queries, remainder=np.full(len(queries), np.nan))
        else:
            base, searched, queries = queries.target, queries, queries.with_remainder()
        wide, recipe = int(np.ceil(K.wide * k / 120)), self.recipe
        k = int(np.ceil(K.k * k / 120))

        def run(task: list[Ints]) -> Links:
            """Each entry of the task is the queries of one row."""
            first = np.array([some[0] for some in task])
            alone = np.array([len(some) == 1 for some in task])
            near, links, again = [], [], []
            kind = 2 * queries.group[first] + sized[first]
            for some in np.split(
                np.arange(len(task)), np.flatnonzero(run_starts(kind))[1:]
            ):
                rows = first[some]
                search = self._search(int(queries.group[rows[0]]), bool(sized[rows[0]]))
                asked = searched.take(rows)
                asked = replace(asked, wanted=asked.wanted & alone[some, None])
                found, reached = search(asked, base[rows], wide, k, recipe.uses_context)
                for i, own, far in zip(some, found, reached, strict=True):
                    result.reached[task[i]] = far and len(own) and not scaled
                near += found
            for block in _blocks(near, queries.values.shape[1]):
                rows = first[block]
                around = Neighbourhoods(
                    self.donors,
                    queries.take(rows),
                    [near[i] for i in block],
                    recipe,
                    sized[rows],
                )
                which = np.concatenate([task[i] for i in block])
                own = np.repeat(np.arange(len(block)), [len(task[i]) for i in block])
                valid = around.lenders(own, queries.wanted[which])
                few = ~alone[block][own] & (
                    3 * valid.sum(axis=1) < around.valid.sum(axis=1)[own]
                )
                again += list(which[few, None])
                which, own, valid = which[~few], own[~few], valid[~few]
                for run_ in slices(
                    len(which), min(BLOCK_QUERIES, BLOCK_CELLS // around.points[0].size)
                ):
                    rows = which[run_]
                    regression = Regression(
                        around,
                        own[run_],
                        queries.take(rows),
                        size[rows] if scaled else None,
                    )
                    fit = regression.fit(k, valid[run_])
                    result.shares[rows], result.variance[rows] = (
                        fit.values,
                        fit.variance,
                    )
                    if scaled:
                        result.shares[rows] = close(fit.values)
                        result.amount[rows] = row_sums(fit.values)
                    if record:
                        used = valid[run_] & (fit.weights != 0)
                        pairs = rows[np.nonzero(used)[0]], around.near[own[run_]][used]
                        links.append(
                            Links(*pairs, fit.distance[used], fit.weights[used])
                        )
            return Links.join([*links, run(again)] if again else links)

        order = np.lexsort((row, queries.observed.sum(axis=1), sized, queries.group))
        starts = run_starts(row[order]) | run_starts(queries.group[order])
        rows = np.split(order, np.flatnonzero(starts)[1:])
        per_task = TASK_QUERIES * len(rows) // len(queries)
        links = workers.map(run, [rows[some] for some in slices(len(rows), per_task)])
        result.reached &= queries.has_room
        result.links = Links.join(links) if record else None
        return result

    def _search(self, group: int, sized: bool) -> Search:
        if (group, sized) not in self._searches:
            members = self.donors.members(group)
            self._searches[group, sized] = Search(self.donors, members, sized)
        return self._searches[group, sized]

    @cached_property
    def _searches(self) -> dict[tuple[int, bool], Search]:
        return {}

    def _size_tells(self, queries: Queries) -> Bools:
        """Whether the donors' sums vary, and a query seems to be in their units."""
        sums, size, noise = self.donors.sums, row_sums(queries.known), queries.noise
        # The donors show what a noisy remainder is worth only if they are as noisy.
        agree = np.abs(sums.mean() - size - queries.remainder) < 3 * noise
        low, high = np.quantile(sums, [0.05, 0.95])
        least = row_dots(queries.covered, self.donors.values.min(axis=0))
        most = row_dots(queries.covered, self.donors.values.max(axis=0))
        within = (least / SIZE_REACH <= size) & (size <= most * SIZE_REACH) & (size > 0)
        varies = high > LEAST_SIZE_SPREAD * low
        return np.where(noise > 0, agree & (sums.std() > noise / 3), within & varies)


class Linear(Local):
    """For noisy tables: ridge regression alone, on many donors."""

    parameters: ClassVar = {"k": (300,)}
    recipe = Recipe(kriging=False, penalty=0.5)


class Expected(Local):
    """What the context expects, as it is."""

    recipe = Recipe(parts=False, kriging=False)

    def _at(self, k: int, queries: Queries, workers: Workers, record: bool) -> Estimate:
        del k, workers, record
        assert queries.expected is not None
        values: Floats = queries.expected * queries.target
        theirs = row_dots(queries.expected, queries.covered)
        size = row_sums(queries.known)
        ratio = np.divide(size, theirs, out=np.ones(len(size)), where=theirs > 0)
        amount = row_sums(values) * ratio
        return Estimate(close(values), amount, amount**2, np.zeros(len(size), bool))


class Anomalies(Local):
    """What the context expects, corrected by how it misses the known parts."""

    recipe = Recipe(parts=False, anomalies=True, kriging=False, penalty=1.0)


class Guided(Local):
    """The local method, with what the context expects as further coordinates."""

    recipe = Recipe(expected=True, penalty=0.3, relevance=0.5)


class GuidedByAnomalies(Local):
    recipe = Guided.recipe._replace(anomalies=True)


def _blocks(near: list[Ints], width: int) -> Iterator[Ints]:
    """The queries that have donors, in blocks with about as many each."""
    counts = np.array([len(some) for some in near])
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    while len(order):
        size = np.clip(BLOCK_CELLS // (counts[order[0]] * width), 1, BLOCK_QUERIES)
        yield order[:size]
        order = order[size:]
