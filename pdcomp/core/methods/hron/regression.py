"""The iterative regressions of Hron, Templ and Filzmoser (2010).

From a k-NN start, each missing part in turn is predicted from all the others, in
pivot coordinates. The regressions are fitted to the donors alone, so a row's result
does not depend on the other incomplete rows.

For part j of D, the response is ln x_j - mean(ln x_others), the first pivot coordinate
up to a factor. The regressors are D - 2 orthonormal log-ratios among the other parts;
any such basis gives the same prediction.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.special import ndtri

from pdcomp.core.arrays import Bools, Floats, row_dots, row_hashes, row_sums
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.distances import clr
from pdcomp.core.methods.base import Grid, Method
from pdcomp.core.methods.hron.knn import AitchisonKnn
from pdcomp.core.methods.hron.least_squares import (
    Fit,
    least_squares,
    least_trimmed_squares,
)
from pdcomp.core.simplex import close, from_logs
from pdcomp.core.workers import Workers

SWEEPS = 10  # fixed, since a stopping rule would tie a row to the others in its block
NOISE = 0.2  # of the residuals' standard deviation: it adds 2% to the error
LOG_RANGE = 100  # keeps a diverging iteration finite; no real ratio is near e^100


class Model(NamedTuple):
    """``log(x[j]) = intercept[j] + slopes[j] @ log(x)``, with slopes[j, j] = 0."""

    intercept: Floats
    slopes: Floats
    scale: Floats


class LeastSquares(Method):
    """``"lm"``. Without more donors than parts plus one, the k-NN start stands."""

    parameters: ClassVar = {"k": (5,)}  # of the k-NN start
    needs_logs = True
    noise = 0.0

    def __init__(self, donors: Table, seed: int = 0) -> None:
        super().__init__(donors, seed)
        self._start = AitchisonKnn(donors, seed)
        self._models: dict[int, Model | None] = {}

    def fit(self, x: Floats, y: Floats, rng: np.random.Generator) -> Fit:
        del rng
        return least_squares(x, y)

    def estimate(
        self, queries: Queries, grid: Grid, workers: Workers, *, record: bool = False
    ) -> Estimate:
        result = self._start.estimate(queries, grid, workers, record=record)
        for point in range(grid.size):
            targets = self._regressed(queries, result[point], workers)
            result.shares[point] = close(targets)
            result.amount[point] = row_sums(targets)
        return result

    def _regressed(self, queries: Queries, start: Estimate, workers: Workers) -> Floats:
        known = row_sums(queries.known)
        # Every missing part takes part in the sweeps, in this target or not.
        centre = from_logs(clr(self.donors.values).mean(axis=0))
        rows = np.where(queries.observed, queries.values, centre * known[:, None])
        exact = (queries.remainder > 0) & (queries.noise == 0)
        amount = np.where(exact | ~(start.amount > 0), queries.remainder, start.amount)
        rows = np.where(queries.target, start.shares * amount[:, None], rows)

        def task(group: int) -> None:
            which = np.flatnonzero(queries.group == group)
            if (model := self._model(group, workers)) is not None:
                rows[which] = self._sweep(model, queries.take(which), rows[which])

        workers.serial().map(task, np.unique(queries.group).tolist())
        return rows * queries.target

    def _sweep(self, model: Model, queries: Queries, rows: Floats) -> Floats:
        logs = np.log(np.maximum(rows, 1e-300))
        level = np.log(rows.max(axis=1))
        missing = ~queries.observed
        # The same order of parts, whatever the order of the columns.
        order = np.argsort(model.scale, kind="stable")
        for _ in range(SWEEPS):
            for part in order[np.any(missing, axis=0)[order]]:
                guess = model.intercept[part] + row_dots(logs, model.slopes[part])
                guess = np.clip(guess, level - LOG_RANGE, level + LOG_RANGE)
                logs[:, part] = np.where(missing[:, part], guess, logs[:, part])
            for place, subtotal in enumerate(queries.aggregate_sums.T):
                aggregate, held = queries.aggregate_parts[:, place], subtotal > 0
                excess = row_dots(np.exp(logs[held]), aggregate[held]) / subtotal[held]
                logs[held] -= np.log(excess)[:, None] * aggregate[held]
        if self.noise:
            deviates = self._normal(queries)[:, np.argsort(order)]
            logs += self.noise * model.scale * deviates
        return np.exp(logs)

    def _normal(self, queries: Queries) -> Floats:
        """Normal deviates seeded by each row's own shape, not by its place."""
        shape = np.sort(close(queries.known), axis=1).astype(np.float32)
        width = queries.values.shape[1]
        mixers = np.random.PCG64(self.seed).random_raw(width) | np.uint64(1)
        bits = row_hashes(shape)[:, None] * mixers
        bits = (bits ^ bits >> np.uint64(32)) * mixers
        return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)

    def _model(self, group: int, workers: Workers) -> Model | None:
        """None if the group has too few donors for a regression: the start stands."""
        if group not in self._models:
            donors = self.donors.take(self.donors.members(group))
            logs, measured = clr(donors.values), donors.lendable
            enough = measured.sum(axis=0).min() > logs.shape[1] + 1
            model = self._learn(logs, measured, workers) if enough else None
            self._models[group] = model
        return self._models[group]

    def _learn(self, logs: Floats, measured: Bools, workers: Workers) -> Model:
        width = logs.shape[1]
        # Random starts then pick the same rows, whatever their order.
        order = np.argsort(row_dots(logs, logs), kind="stable")
        basis = helmert(width - 1).T
        model = Model(np.empty(width), np.zeros((width, width)), np.empty(width))

        def regress(part: int) -> None:
            rest = np.arange(width) != part
            rows = logs[order[measured[order, part]]]
            coordinates = rows[:, rest] @ basis
            centre = coordinates.mean(axis=0)
            x = np.column_stack([np.ones(len(rows)), coordinates - centre])
            pivot = rows[:, part] - rows[:, rest].mean(axis=1)
            fit = self.fit(x, pivot, np.random.default_rng(self.seed))
            model.intercept[part] = fit.coefficients[0] - centre @ fit.coefficients[1:]
            model.slopes[part, rest] = basis @ fit.coefficients[1:] + 1 / (width - 1)
            model.scale[part] = fit.scale

        workers.serial().map(regress, range(width), "fitting")
        return model


class TrimmedSquares(LeastSquares):
    """``"lts"``: the same by least trimmed squares, which outliers do not move."""

    def fit(self, x: Floats, y: Floats, rng: np.random.Generator) -> Fit:
        return least_trimmed_squares(x, y, rng)


class NoisyTrimmedSquares(TrimmedSquares):
    """``"lts_noise"``: with normal noise added to each gap's logarithm."""

    noise = NOISE
