"""Cut the work on some queries into tasks, and those into blocks of like shape."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pdcomp.core.arrays import (
    Bools,
    Ints,
    padded,
    ranges,
    row_sums,
    run_lengths,
    run_starts,
    slices,
)
from pdcomp.core.data.queries import Estimate, Links, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local.coordinates import Axes
from pdcomp.core.methods.local.neighbourhood import (
    MOST_AXES,
    Neighbourhoods,
    Recipe,
    columns_of,
)
from pdcomp.core.methods.local.regression import Regression
from pdcomp.core.methods.local.search import Search
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

WIDER, WIDER_IF_RUSHED = 3, 2  # the ridge regression takes so many times k donors
# A gap that fewer of its row's neighbours measured looks for lenders of its own.
LEAST_LENDING = 1 / 3
TASK_QUERIES = 256  # a tenth of a second or so, which Ctrl-C can wait for
TASK_CELLS = 2**15  # of a task's rows, for the same in a wide table
TASK_PAIRS = 2**21  # of the donors that a task kriges from, for the same with a large k
BLOCK_CELLS = 2**19  # of the donors' axes, summed over a block: it stays in the cache


class Job:
    """With ``scaled``, what each target sums to is wanted; else only how it divides.

    A *row* is the queries that ask for the gaps of one row, a gap or a suite each. It
    is given by the ``first`` of them, and by the number of its ``asks``.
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
        first, links = np.flatnonzero(starts | run_starts(queries.group)), []
        asks = run_lengths(first, len(queries))
        while len(first):  # twice at most, as a lone query's donors all lend
            found = workers.map(partial(self._task, record), self._tasks(first, asks))
            links += [some for some, _ in found]
            first = np.concatenate([again for _, again in found])
            asks = np.ones(len(first), dtype=int)
        result.links = Links.join(links) if record else None
        result.reached &= queries.has_room
        return result

    def _tasks(self, first: Ints, asks: Ints) -> list[tuple[Ints, Ints]]:
        """Like rows go together: they have the same lenders, and need no padding."""
        known, wanted = self._queries.observed[first], self._queries.wanted[first]
        keys = known.sum(axis=1), wanted.argmax(axis=1) * (asks == 1), self._kind(first)
        pairs = min(self._k, len(self._donors)) ** 2 if self._recipe.kriging else 1
        size = min(TASK_QUERIES, TASK_PAIRS // pairs) * len(first) // asks.sum()
        runs = slices(len(first), min(size, TASK_CELLS // known.shape[1]))
        order = np.lexsort(keys)
        return [(first[order[run]], asks[order[run]]) for run in runs]

    def _kind(self, which: Ints) -> Ints:
        """Queries of one kind are served by one search."""
        return 2 * self._queries.group[which] + self._sized[which]

    def _task(self, record: bool, rows: tuple[Ints, Ints]) -> tuple[Links, Ints]:
        """Also returns the queries that must look for lenders of their own."""
        (first, asks), links, again = rows, [], [np.zeros(0, dtype=int)]
        near = self._nearest(first, asks)
        shared = (asks > 1) & (self._queries.compared[first].sum(axis=1) > MOST_AXES)
        for block in _blocks(near, shared, self._queries.values.shape[1]):
            index, used = padded([near[i] for i in block])
            which = ranges(first[block], asks[block])
            row = np.repeat(np.arange(len(block)), asks[block])
            valid = used[row] & self._lends(index[row], which)
            few = valid.sum(axis=1) < LEAST_LENDING * used.sum(axis=1)[row]
            again.append(which[few])
            if few.all():
                continue
            kept, row = np.unique(row[~few], return_inverse=True)
            which, valid, own = which[~few], valid[~few], first[block[kept]]
            size = self._size[own] if self._scaled else None
            around = Neighbourhoods(
                self._donors, self._queries.take(own), index[kept], used[kept], size
            )
            axes = around.axes(self._recipe, self._sized[own], shared=shared[block[0]])
            for run in slices(len(which), BLOCK_CELLS // (axes.points[0].size + 1)):
                some = which[run], row[run], valid[run]
                links.append(self._fit(around, axes, *some, record=record))
        return Links.join(links), np.concatenate(again)

    def _lends(self, near: Ints, which: Ints) -> Bools | bool:
        """Which of each query's donors measured all that it wants."""
        if self._donors.measured is None:
            return True
        columns, used = columns_of(self._queries.wanted[which])
        has = self._donors.measured[near[:, None], columns[..., None]]
        return np.all(has | ~used[..., None], axis=1)

    def _fit(
        self,
        around: Neighbourhoods,
        axes: Axes,
        which: Ints,
        row: Ints,
        valid: Bools,
        record: bool,
    ) -> Links | None:
        regression = Regression(around, row, self._queries.wanted[which])
        fit, result = regression.fit(axes, valid, self._recipe, self._k), self._result
        result.variance[which], result.shares[which] = fit.variance, fit.values
        if self._scaled:
            result.shares[which] = close(fit.values)
            result.amount[which] = row_sums(fit.values)
        if not record:
            return None
        used = valid & (fit.weights != 0)
        pairs = which[np.nonzero(used)[0]], around.near[row][used]
        return Links(*pairs, fit.distance[used], fit.weights[used])

    def _nearest(self, first: Ints, asks: Ints) -> list[Ints]:
        """Each row's donors. Those of a lone query all measured what it wants."""
        near: list[Ints] = []
        wide = self._k * (WIDER_IF_RUSHED if self._recipe.rushed else WIDER)
        cuts = np.flatnonzero(run_starts(self._kind(first)))[1:]
        for own, count in zip(np.split(first, cuts), np.split(asks, cuts), strict=True):
            asked = self._searched.take(own)
            asked = replace(asked, wanted=asked.wanted & (count[:, None] == 1))
            search = self._search(int(asked.group[0]), bool(self._sized[own[0]]))
            found, reached = search(asked, self._base[own], wide, self._k)
            reached &= [len(some) > 0 and not self._scaled for some in found]
            self._result.reached[ranges(own, count)] = reached.repeat(count)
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
