"""Give every cell, observed or not, a prediction from context that did not see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows, slices
from pdcomp.core.context.neighbours import Finder, Sites, Steps
from pdcomp.core.context.order import natural_order
from pdcomp.core.context.process import Covariance, Neighbourhoods, search
from pdcomp.core.context.trend import Trend
from pdcomp.core.data.context import NO_LABEL
from pdcomp.core.data.table import Table
from pdcomp.core.workers import Workers

SAMPLE = 400  # rows on which the covariances are chosen
LEAST_GAIN = 0.01  # of a part's error; a process that saves less is left out
BLOCK_ROWS = 256


@dataclass(frozen=True)
class ContextModel:
    """A trend, and a process for each part. It learns from measured cells alone."""

    trend: Trend
    steps: Steps
    donors: Sites  # in their natural order, as are the next three
    measured: Bools
    own_trend: Floats
    residuals: Floats
    covariances: tuple[Covariance | None, ...] = ()  # by part

    @classmethod
    def fit(
        cls,
        donors: Table,
        y: Floats,
        like: ContextModel | None = None,
        *,
        pooled: bool = False,
    ) -> ContextModel:
        """``y`` is the donors' parts on some scale; ``pooled`` if their errors add up.

        With ``like``, take from there the covariances and which covariates count.
        """
        order = natural_order(donors)
        donors, y = donors.take(order), y[order]
        assert donors.context is not None
        measured = donors.lendable
        data = (*_covariates(donors), y, measured)
        trend, own = (like.trend if like else Trend.screened(*data)).fitted(*data)
        steps = like.steps if like else Steps.of(donors.context)
        model = cls(trend, steps, steps.sites(donors), measured, own, y - own)
        chosen = like.covariances if like else model._covariances(pooled)
        return replace(model, covariances=chosen)

    @property
    def tells(self) -> bool:
        """Whether the context shows in the parts at all."""
        return any((*self.covariances, *self.trend.numbers, *self.trend.categories))

    def predict(
        self, rows: Table, workers: Workers, gaps: Bools | None = None
    ) -> Floats:
        """Each part from the neighbours that measured it.

        With ``gaps``, a row's other parts come from the neighbours of its scarcest
        gap, so that their misses show what is missed there.
        """
        sites, result = self.steps.sites(rows), self.trend(*_covariates(rows))
        own = self._find(rows.position)
        result[own >= 0] = self.own_trend[own[own >= 0]]
        if not any(self.covariances):
            return result
        finders, finder = self._finders
        finder = np.tile(finder, (len(rows), 1))
        if gaps is not None:
            scarcest = np.where(gaps, finder, len(finders)).min(axis=1, keepdims=True)
            finder = np.where(gaps, finder, scarcest)

        def krige(block: slice) -> None:
            for index in np.unique(finder[block]).tolist():
                cells = finder[block] == index
                which = np.flatnonzero(cells.any(axis=1))
                some = sites[block][which]
                near = finders[index](some)
                around = Neighbourhoods(self.donors, some, near)
                parts = np.flatnonzero(cells.any(axis=0))
                for covariance in filter(None, {self.covariances[j] for j in parts}):
                    alike = [j for j in parts if self.covariances[j] == covariance]
                    values = self.residuals[near[..., None], alike]
                    kriged = np.einsum("rn,rnj->rj", around.weights(covariance), values)
                    at = np.ix_(which, alike)
                    result[block][at] += kriged * cells[at]

        workers.map(krige, slices(len(rows), BLOCK_ROWS), "kriging")
        return result

    def informs(self, rows: Table) -> Bools:
        """Which rows have the kind of context that the donors have."""
        context = rows.context
        assert context is not None
        if context.entity.shape[1]:
            return self.knows_entity(rows)
        located = np.hstack([context.time, context.coordinates])
        return ~np.isnan(located).any(axis=1) & context.has_any

    def knows_entity(self, rows: Table) -> Bools:
        """Which rows have a donor of their entity, other than themselves."""
        assert rows.context is not None
        labels, counts = np.unique(self.donors.entity, return_counts=True)
        at = np.searchsorted(labels, rows.context.entity)
        found = np.append(labels, NO_LABEL)[at] == rows.context.entity
        own = self._find(rows.position) >= 0
        others = np.append(counts, 0)[at] * found > own[:, None]
        return rows.context.has_entity & np.any(others, axis=1)

    def _find(self, position: Ints) -> Ints:
        order = np.argsort(self.donors.position)
        at = np.searchsorted(self.donors.position, position, sorter=order)
        row = order[at.clip(max=len(order) - 1)]
        return np.where(self.donors.position[row] == position, row, -1)

    @cached_property
    def _finders(self) -> tuple[list[Finder], Ints]:
        """One for each set of donors that measured a part, the smallest first."""
        masks, which = distinct_rows(self.measured.T)
        order = np.argsort(masks.sum(axis=1), kind="stable")
        finders = [Finder(self.donors, masks[i]) for i in order]
        return finders, np.argsort(order)[which]

    def _covariances(self, pooled: bool) -> tuple[Covariance | None, ...]:
        """By the absolute leave-one-out error of a sample of cells."""
        width, complete = self.measured.shape[1], np.all(self.measured, axis=1)
        if not self.donors.time.shape[1] + self.donors.place.shape[1]:
            return (None,) * width
        if 2 * complete.sum() >= len(complete):  # one set of weights serves all parts
            samples = [(complete, np.ones(width, bool), SAMPLE)]
        else:
            size = max(30, 2 * SAMPLE // width)
            samples = [
                (*pair, size)
                for pair in zip(self.measured.T, np.eye(width), strict=True)
            ]
        row, near, scored = [], [], []
        for usable, parts, size in samples:
            row.append(some := np.flatnonzero(usable)[:: 1 + usable.sum() // size])
            near.append(Finder(self.donors, usable)(self.donors[some]))
            scored.append(np.tile(parts, (len(some), 1)))
        rows, nearest, cells = np.concatenate(row), np.vstack(near), np.vstack(scored)
        around = Neighbourhoods(self.donors, self.donors[rows], nearest)
        truth, values = self.residuals[rows], self.residuals[nearest]
        plain = (np.abs(truth) * cells).sum(axis=0) + 1e-12
        unit = plain.mean() if pooled else plain

        def errors(covariance: Covariance) -> Floats:
            kriged = np.einsum("rn,rnj->rj", around.weights(covariance), values)
            return (np.abs(kriged - truth) * cells).sum(axis=0) / unit + 1e-12

        tried = search(around.start, errors)
        table = np.array(list(tried.values()))
        # A part's own errors would pick by luck, so those of all parts have a say.
        best = (table * table.sum(axis=1, keepdims=True)).round(9).argmin(axis=0)
        helps = table[best, np.arange(width)] < (1 - LEAST_GAIN) * plain / unit
        return tuple(
            list(tried)[i] if on else None for i, on in zip(best, helps, strict=True)
        )


def _covariates(rows: Table) -> tuple[Floats, Ints]:
    """The numbers, and the categories. Without time, the entity is one."""
    context = rows.context
    assert context is not None
    entity = context.entity[:, context.time.shape[1] :]
    return context.numbers, np.hstack([context.categories, entity])
