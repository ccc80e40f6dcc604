"""Krige what trend and season leave, each part from the neighbours that measured it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdcomp.core.arrays import (
    Bools,
    Floats,
    Ints,
    distinct_rows,
    places_by_label,
    row_dots,
    slices,
)
from pdcomp.core.context.covariance import Covariance, Neighbourhoods
from pdcomp.core.context.neighbours import Finder
from pdcomp.core.context.sites import Sites
from pdcomp.core.workers import Workers

# The covariances are chosen on so many rows, which give a mean error to about 4%; or,
# where few rows are complete, on twice as many cells, shared among some of the parts.
SAMPLE, MOST_SAMPLED_PARTS = 400, 26
LEAST_GAIN = 0.01  # of a part's error; a process that saves less is not worth its time
TAIL = 0.01  # the share of gross errors that a real table may well have
BLOCK_ROWS = 1024  # their matrices fit in a processor's cache
TASK_ROWS = 2048  # some hundredths of a second


@dataclass(frozen=True)
class Process:
    """A Gaussian process of mean 0 for each part; see `Neighbourhoods`."""

    donors: Sites
    measured: Bools
    residuals: Floats
    covariances: tuple[Covariance, ...] = ()  # by part; empty where there is none

    def chosen(self, gaps: tuple[Sites, Bools] | None) -> Process:
        """With the covariances that give a sample of cells the least absolute error.

        Each cell is left out, and with it as long a stretch of its series as one of the
        ``gaps`` lies in: what is best a step ahead overshoots in a long outage.
        """
        if not self.donors.time.shape[1] + self.donors.place.shape[1]:
            return self
        width, (rows, near, parts) = self.measured.shape[1], self._sample(gaps)
        near = _packed(near)
        truth, part = self.residuals[rows[:, None], parts], parts.ravel()
        values = self.residuals[near[..., None], parts[:, None]]
        sampled = np.bincount(part, minlength=width) > 0
        unit = np.bincount(part, np.abs(truth).ravel(), width) + 1e-12

        def errors(weights: Floats) -> Floats:
            """By part. One that was not sampled has the sum of the others'."""
            missed = np.abs((weights[:, None] @ values)[:, 0] - truth).ravel()
            own = (np.bincount(part, missed, width) + 1e-12) / unit
            return np.where(sampled, own, own @ sampled)

        tried = Neighbourhoods(self.donors, self.donors[rows], near).tried(errors)
        table, found = np.array(list(tried.values())), list(tried)
        best = table.round(9).argmin(axis=0)
        helps = table.min(axis=0) < (1 - LEAST_GAIN) * errors(0.0 * near)
        chosen = [found[i] if on else () for i, on in zip(best, helps, strict=True)]
        return replace(self, covariances=tuple(chosen))

    def predict(self, sites: Sites, workers: Workers, gaps: Bools | None) -> Floats:
        """With ``gaps``, a row's other parts come from the neighbours of its scarcest
        gap, so that their misses show what is missed there. In series with long
        outages that saves 2% of the error.
        """
        result = np.zeros((len(sites), self.measured.shape[1]))
        if not any(self.covariances):
            return result
        finders, by_part = self._finders
        finder = np.broadcast_to(by_part, result.shape)
        if gaps is not None:
            scarcest = np.where(gaps, finder, by_part.max()).min(axis=1, keepdims=True)
            finder = np.where(gaps, finder, scarcest)
        kinds = list(dict.fromkeys([(), *self.covariances]))
        kind = np.array([kinds.index(covariance) for covariance in self.covariances])

        def krige(rows: Ints, near: Ints, index: int) -> None:
            near = _packed(near)
            around = Neighbourhoods(self.donors, some := sites[rows], near)
            own = np.all(self.donors.entity[near] == some.entity[:, None], axis=2)
            row, part = np.nonzero(finder[rows] == index)
            for at in places_by_label(kind[part]):  # these share their weights
                if covariance := self.covariances[part[at[0]]]:
                    values = self._lent(near[row[at]], part[at, None], own[row[at]])
                    weights = around.weights(covariance)[row[at]]
                    result[rows[row[at]], part[at]] = row_dots(weights, values)

        def run(task: tuple[Ints, int]) -> None:
            """Rows with few neighbours go together, and have smaller equations."""
            rows, index = task
            near = finders[index](sites[rows])
            order = np.argsort(np.count_nonzero(near >= 0, axis=1), kind="stable")
            for block in slices(len(rows), BLOCK_ROWS):
                krige(rows[order[block]], near[order[block]], index)

        asked = np.zeros((len(finders), len(sites)), dtype=bool)
        asked[finder[:, kind > 0], np.arange(len(sites))[:, None]] = True
        tasks = []
        for index, rows in enumerate(map(np.flatnonzero, asked)):
            tasks += [(rows[some], index) for some in slices(len(rows), TASK_ROWS)]
        workers.map(run, tasks, "kriging")
        return result

    def _lent(self, near: Ints, part: Ints, own: Bools) -> Floats:
        """The neighbours' residuals. Those not of the row's ``own`` entity are
        winsorized, or a slip of units in a part's first year would pass to all.
        """
        values, (low, high) = self.residuals[near, part], self._usual
        return np.where(own, values, values.clip(low[part], high[part]))

    @cached_property
    def _usual(self) -> Floats:
        """(2, part): the range of the measured residuals, less their `TAIL`s."""
        ranked = np.sort(np.where(self.measured, self.residuals, np.inf), axis=0)
        count = self.measured.sum(axis=0)
        cut = (TAIL * count).astype(int)
        ends = np.take_along_axis(ranked, np.array([cut, count - 1 - cut]), axis=0)
        return np.where(count > 0, ends, 0)

    @cached_property
    def _finders(self) -> tuple[list[Finder], Ints]:
        """One for each set of donors that measured a part, the smallest first."""
        masks, which = distinct_rows(self.measured.T)
        order = np.argsort(masks.sum(axis=1), kind="stable")
        finders = [Finder(self.donors, masks[i]) for i in order]
        return finders, np.argsort(order)[which]

    def _sample(self, gaps: tuple[Sites, Bools] | None) -> tuple[Ints, ...]:
        """Donors, their neighbours, and the parts to predict in each."""
        width, complete = self.measured.shape[1], np.all(self.measured, axis=1)

        def among(usable: Bools, size: int, parts: Ints) -> tuple[Ints, Ints]:
            some = np.flatnonzero(usable)[:: 1 + usable.sum() // size]
            find, holes = Finder(self.donors, usable), None
            if gaps is not None and self.donors.time.shape[1]:
                lacking = gaps[0][np.any(gaps[1][:, parts], axis=1)]
                if len(found := find.line(by_group=False).holes(lacking)):
                    found = found[np.lexsort(found.T)]  # row order has no say
                    holes = np.random.default_rng(0).choice(found, len(some))
            return some, find(self.donors[some], holes)

        if 2 * complete.sum() >= len(complete):  # one set of weights serves all parts
            rows, near = among(complete, SAMPLE, np.arange(width))
            return rows, near, np.tile(np.arange(width), (len(rows), 1))
        parts = np.arange(0, width, -(-width // MOST_SAMPLED_PARTS))
        size = 2 * SAMPLE // len(parts)
        found = [among(self.measured[:, j], size, np.array([j])) for j in parts]
        rows, near = (np.concatenate(pieces) for pieces in zip(*found, strict=True))
        part = np.repeat(parts, [len(some) for some, _ in found])
        return rows, near, part[:, None]


def _packed(near: Ints) -> Ints:
    """With no more padding than the row with the most neighbours needs."""
    near = np.sort(near, axis=1)
    return near[:, np.any(near >= 0, axis=0)]
