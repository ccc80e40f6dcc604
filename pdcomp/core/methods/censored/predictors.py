"""Context, as further variables of the censored model's normal."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.context.model import ContextModel
from pdcomp.core.data.table import Table
from pdcomp.core.workers import Workers

MOST_COVARIATES = 10  # more would cost each part more in noise than one of them tells


@dataclass(frozen=True)
class Predictors:
    """What context expects of each censored part, and the numeric covariates.

    The former holds only what shows clearly in the detected cells. The latter let draws
    keep a weak association too, such as that with an outcome.
    """

    by_entity: bool  # whether entity and time are left to the series
    model: ContextModel | None
    parts: Bools
    kept: Bools  # the variables that vary
    mean: Floats
    deviation: Floats

    @classmethod
    def fit(
        cls, rows: Table, z: Floats, parts: Bools, workers: Workers, *, by_entity: bool
    ) -> tuple[Predictors, Floats]:
        """From the warped logs of the detected cells, NaN elsewhere. Also returns the
        rows' own variables.
        """
        placed, model = _placed(rows, by_entity=by_entity), None
        if placed.context is not None and placed.context.options and parts.any():
            found = ~np.isnan(z[:, parts])
            y = np.nan_to_num(z - np.nanmin(z, axis=0))[:, parts]
            model = ContextModel.fit(
                replace(placed, values=y, measured=found), y, workers=workers
            )
            model = model if model.tells and model.informs(placed).any() else None
        unscaled = cls(by_entity, model, parts, parts[:0], z[0, :0], z[0, :0])
        x = unscaled._raw(rows, workers)
        kept = np.fmax.reduce(x) - np.fmin.reduce(x) > 1e-9 * np.fmax.reduce(np.abs(x))
        x = x[:, kept]
        mean, deviation = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
        fitted = replace(unscaled, kept=kept, mean=mean, deviation=deviation)
        return fitted, (x - mean) / deviation

    def __call__(self, rows: Table, workers: Workers) -> Floats:
        """Standardised, and NaN where unknown."""
        return (self._raw(rows, workers)[:, self.kept] - self.mean) / self.deviation

    def _raw(self, rows: Table, workers: Workers) -> Floats:
        if rows.context is None:
            return rows.values[:, :0]
        numbers = rows.context.numbers
        numbers = numbers if numbers.shape[1] <= MOST_COVARIATES else numbers[:, :0]
        if self.model is None:
            return numbers
        rows = _placed(rows, by_entity=self.by_entity)
        expected = self.model.predict(rows, workers)
        expected[~self.model.informs(rows)] = np.nan
        return np.hstack([expected, numbers])


def _placed(rows: Table, *, by_entity: bool) -> Table:
    """With the context that the series leave. Kriging would only find an entity's own
    rows again, so its coordinates count as covariates.
    """
    if (given := rows.context) is None:
        return rows
    left = replace(given, entity=given.entity[:, :0])
    if by_entity:
        numbers, none = np.hstack([given.numbers, given.coordinates]), given.time[:, :0]
        left = replace(left, numbers=numbers, time=none, coordinates=none)
    return replace(rows, context=left)
