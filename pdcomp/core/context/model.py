"""Predict every cell, observed or not, from its context alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.context.order import natural_order
from pdcomp.core.context.process import Process
from pdcomp.core.context.season import Season, Wave
from pdcomp.core.context.sites import Steps
from pdcomp.core.context.trend import Trend
from pdcomp.core.data.context import NO_LABEL
from pdcomp.core.data.table import Table
from pdcomp.core.workers import Workers


@dataclass(frozen=True)
class ContextModel:
    """Regression kriging (Hengl, Heuvelink and Rossiter 2007), part by part:

        y = trend(covariates) + season(series, time) + process(entity, time, place)

    Each is fitted to what those before it leave, on measured cells alone. A donor is no
    neighbour of its own, so its miss shows how far off the prediction of a gap will be.

    Hengl, T., Heuvelink, G. B. M. and Rossiter, D. G. (2007). About regression-kriging:
    from equations to case studies. Computers & Geosciences 33, 1301-1315.
    """

    steps: Steps
    trend: Trend
    season: Season
    process: Process
    own: Floats  # trend and season, of the process's donors

    @classmethod
    def fit(
        cls,
        donors: Table,
        y: Floats,
        gaps: Table | None = None,
        workers: Workers | None = None,
    ) -> ContextModel:
        """``y`` is the donors' parts on some scale.

        ``gaps`` are rows like those that are to be predicted.
        """
        order, workers = natural_order(donors), workers or Workers()
        donors, y = donors.take(order), y[order]
        context, measured = donors.context, donors.lendable
        assert context is not None
        data, steps = (*_covariates(donors), y, measured), Steps.of(context)
        (trend, own), sites = Trend.screened(*data).fitted(*data), steps.sites(donors)
        waves = [
            Wave(cycle, cycle.period / steps.step, tuple(harmonics))
            for cycle in context.cycles
            if (harmonics := cycle.harmonics(context.time))
        ]
        season = Season.fit(waves, sites, y - own, measured, workers)
        own += season(sites)
        lacking = None
        if gaps is not None and gaps.context is not None:
            lacking = steps.sites(gaps), np.isnan(gaps.values)
        process = Process(sites, measured, y - own).chosen(lacking)
        return cls(steps, trend, season, process, own)

    def refitted(self, donors: Table, y: Floats) -> ContextModel:
        """To other donors, with the same covariates, cycles and covariances."""
        order = natural_order(donors)
        donors, y = donors.take(order), y[order]
        sites, measured = self.steps.sites(donors), donors.lendable
        trend, own = self.trend.fitted(*_covariates(donors), y, measured)
        season = self.season.refitted(sites, y - own, measured)
        own += season(sites)
        process = Process(sites, measured, y - own, self.process.covariances)
        return replace(self, trend=trend, season=season, process=process, own=own)

    @property
    def tells(self) -> bool:
        """Whether the context shows in the parts at all."""
        covariates = self.trend.numbers + self.trend.categories
        return bool(covariates or self.season.waves or any(self.process.covariances))

    def predict(
        self, rows: Table, workers: Workers, gaps: Bools | None = None
    ) -> Floats:
        """``gaps`` is as for `Process.predict`."""
        sites, own = self.steps.sites(rows), self._find(rows.position)
        result, new = self.own[own], np.flatnonzero(own < 0)
        result[new] = self.trend(*_covariates(rows))[new] + self.season(sites[new])
        return result + self.process.predict(sites, workers, gaps)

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
        labels, counts = np.unique(self.process.donors.entity, return_counts=True)
        at = np.searchsorted(labels, rows.context.entity)
        found = np.append(labels, NO_LABEL)[at] == rows.context.entity
        own = self._find(rows.position) >= 0
        others = np.append(counts, 0)[at] * found > own[:, None]
        return rows.context.has_entity & np.any(others, axis=1)

    def _find(self, position: Ints) -> Ints:
        order = np.argsort(self.process.donors.position)
        at = np.searchsorted(self.process.donors.position, position, sorter=order)
        row = order[at.clip(max=len(order) - 1)]
        return np.where(self.process.donors.position[row] == position, row, -1)


def _covariates(rows: Table) -> tuple[Floats, Ints]:
    """The numbers, and the categories. Without time, the entity is one."""
    context = rows.context
    assert context is not None
    entity = context.entity[:, context.time.shape[1] :]
    return context.numbers, np.hstack([context.categories, entity])
