"""The context model on the scale of a table's parts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.context.model import ContextModel
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.models.scales import Scale
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

Rows = TypeVar("Rows", bound=Table)

LEAST_ROOT = 1e-4  # of a part's mean, so that a remainder has somewhere to go


@dataclass(frozen=True)
class Expectation:
    """With a total, shares are modelled; without, amounts, so that size counts too."""

    model: ContextModel
    scale: Scale
    closed: bool
    size: float  # of the usual donor

    @classmethod
    def fit(
        cls,
        donors: Table,
        closed: bool,
        gaps: Table | None = None,
        workers: Workers | None = None,
    ) -> Expectation:
        """``gaps`` are rows like those that are to be filled."""
        scale, size = donors.scale, float(donors.sums.mean())
        y = scale.forward(close(donors.values) if closed else donors.values / size)
        model = ContextModel.fit(donors, y, gaps, workers)
        return cls(model, scale, closed, size)

    def refitted(self, donors: Table) -> Expectation:
        values = close(donors.values) if self.closed else donors.values / self.size
        model = self.model.refitted(donors, self.scale.forward(values))
        return replace(self, model=model)

    @property
    def cycles(self) -> dict[str, str]:
        """Those that were kept: the name of each, by its label as a source."""
        return {wave.cycle.label: wave.cycle.name for wave in self.model.season.waves}

    def of(self, rows: Rows, workers: Workers, gaps: Bools | None = None) -> Rows:
        """The rows, with what is expected of them."""
        assert rows.context is not None
        y = self.model.predict(rows, workers, gaps)
        y = np.maximum(
            y, np.where(self.scale.roots, LEAST_ROOT * self.model.trend.mean, y)
        )
        values: Floats = self.scale.back(y)
        expected = self.size * (close(values) if self.closed else values)
        scores = self.model.trend.scores(rows.context.numbers)
        return replace(rows, expected=expected, scores=scores)

    def informs(self, queries: Queries) -> Bools:
        """An empty row without a total takes its scale from its neighbours."""
        context, empty = queries.context, ~np.any(queries.covered, axis=1)
        assert context is not None
        scaled = ~empty | ~np.isnan(queries.remainder) | context.has_neighbours
        return (self.model.informs(queries) & scaled) | (empty & context.has_place)
