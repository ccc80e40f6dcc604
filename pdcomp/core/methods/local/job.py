"""Cut the work on some queries into tasks, and those into blocks of like shape."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pdcomp.core.arrays import Bools, Ints, row_sums, run_starts, slices
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local.neighbourhood import MOST_AXES, Neighbourhoods, Recipe
from pdcomp.core.methods.local.regression import Regression
from pdcomp.core.methods.local.search import Search
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

WIDER = 3  # the ridge regression takes this many times k donors
# A gap that fewer of its row's neighbours measured looks for lenders of its own.
LEAST_LENDING = 1 / 3
TASK_QUERIES = 128  # a tenth of a second or so, which Ctrl-C can wait for
TASK_CELLS = 2**15  # of a task's rows, for the same in a wide table
BLOCK_CELLS = 2**18  # of the donors' axes, summed over a block: it stays in the cache


class Job:
    """With ``scaled``, what each target sums to is wanted; else only how it divides.

    A *row* is the queries that ask for the gaps of one row, a gap or a suite each.
    """

    def __init__(
        self,
        donors: Table,
        search: Callable[[int, bool], Search],
        recipe: Recipe,
        queries: Queries,
        sized: Bools,
        k: int,
        scaled: bool,
    ) -> None:
        self._donors, self._search, self._recipe = donors, search, recipe
        self._sized, self._k, self._scaled = sized, k, scaled
        self._result, self._size = Estimate.blank(queries), row_sums(queries.known)
        if scaled:
            empty = ~np.any(queries.covered, axis=1)
            self._size[empty] = donors.sums.mean()
            self._base, self._queries = queries.covered | empty[:, None], queries
            self._searched = replace(queries, remainder=np.full(len(queries), np.nan))
        else:
            self._base, self._queries = queries.target, queries.with_remainder()
            self._searched = queries

    def run(self, workers: Workers, *, record: bool) -> Estimate:
        queries, result = self._searched, self._result
        # A row's queries come together, and the first of them wants its first gap.
        starts = queries.wanted.argmax(axis=1) == queries.target.argmax(axis=1)
        first = np.flatnonzero(starts | run_starts(queries.group))
        rows = np.split(np.arange(len(queries)), first[1:])
        keys = queries.observed[first].sum(axis=1), self._kind(first)
        rows = [rows[i] for i in np.lexsort(keys)]
        size = min(
            TASK_QUERIES * len(rows) // len(queries),
            TASK_CELLS // queries.values.shape[1],
        )
        tasks = [rows[some] for some in slices(len(rows), size)]
        links = workers.map(partial(self._task, record), tasks)
        result.links = Links.join(links) if record else None
        result.reached &= queries.has_room
        return result

    def _kind(self, which: Ints) -> Ints:
        """Queries of one kind are served by one search."""
        return 2 * self._queries.group[which] + self._sized[which]

    def _task(self, record: bool, rows: list[Ints]) -> Links:
        near, links, again = self._nearest(rows), [], []
        first, asks = np.array([[row[0], len(row)] for row in rows]).T
        known = self._queries.compared[first].sum(axis=1)
        shared = (asks > 1) & (known > MOST_AXES)
        for block in _blocks(near, shared, self._queries.values.shape[1]):
            around = Neighbourhoods(
                self._donors,
                self._queries.take(first[block]),
                [near[i] for i in block],
                self._size[first[block]] if self._scaled else None,
            )
            sized = self._sized[first[block]]
            axes = around.axes(self._recipe, sized, shared=shared[block[0]])
            which = np.concatenate([rows[i] for i in block])
            row = np.repeat(np.arange(len(block)), asks[block])
            valid = around.lenders(row, self._queries.wanted[which])
            few = valid.sum(axis=1) < LEAST_LENDING * around.valid.sum(axis=1)[row]
            again += list(which[few, None])
            which, row, valid = which[~few], row[~few], valid[~few]
            for run in slices(len(which), BLOCK_CELLS // (axes.points[0].size + 1)):
                own = which[run]
                regression = Regression(around, row[run], self._queries.wanted[own])
                fit = regression.fit(axes, valid[run], self._recipe, self._k)
                self._result.variance[own] = fit.variance
                self._result.shares[own] = fit.values
                if self._scaled:
                    self._result.shares[own] = close(fit.values)
                    self._result.amount[own] = row_sums(fit.values)
                if record:
                    used = valid[run] & (fit.weights != 0)
                    pairs = own[np.nonzero(used)[0]], around.near[row[run]][used]
                    links.append(Links(*pairs, fit.distance[used], fit.weights[used]))
        return Links.join([*links, self._task(record, again)] if again else links)

    def _nearest(self, rows: list[Ints]) -> list[Ints]:
        """Each row's donors. Those of a lone query all measured what it wants."""
        first, asks = np.array([[row[0], len(row)] for row in rows]).T
        near: list[Ints] = []
        cuts = np.flatnonzero(run_starts(self._kind(first)))[1:]
        for some in np.split(np.arange(len(rows)), cuts):
            asked, base = self._searched.take(first[some]), self._base[first[some]]
            asked = replace(asked, wanted=asked.wanted & (asks[some, None] == 1))
            search = self._search(
                int(asked.group[0]), bool(self._sized[first[some[0]]])
            )
            how = WIDER * self._k, self._k, self._recipe.uses_context
            found, reached = search(asked, base, *how)
            for i, own, far in zip(some, found, reached, strict=True):
                self._result.reached[rows[i]] = far and len(own) and not self._scaled
            near += found
        return near


def _blocks(near: list[Ints], kind: Bools, width: int) -> Iterator[Ints]:
    """The rows that have donors, in blocks of one kind with about as many each."""
    counts = np.array([len(some) for some in near])
    for own in (kind, ~kind):
        order = np.argsort(-counts * own, kind="stable")
        order = order[: np.count_nonzero(counts * own)]
        while len(order):
            size = max(1, BLOCK_CELLS // (counts[order[0]] * width))
            yield order[:size]
            order = order[size:]
