"""Kernel regression of the missing parts on the known ones, among near donors."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.methods.base import Method
from pdcomp.core.queries import Estimate, Links, Queries

BLOCK = 16


class Local(Method):
    """Fits a small Gaussian process around each query."""

    default_k = (150,)

    def estimate(
        self,
        queries: Queries,
        k: int,
        alpha: float,  # noqa: ARG002
        *,
        record: bool = False,
    ) -> Estimate:
        result = Estimate.blank(queries)

        def run(start: int) -> Links:
            stop = min(start + BLOCK, len(queries))
            links = [self._answer(queries, i, k, result) for i in range(start, stop)]
            return Links.join(links if record else [])

        links = self.workers.map(run, range(0, len(queries), BLOCK))
        result.links = Links.join(links) if record else None
        return result

    def _answer(self, queries: Queries, i: int, k: int, result: Estimate) -> Links:
        rows: Ints = self.donors.members(queries.group[i])
        rows = rows[rows != queries.own[i]]
        values = self.donors.values[rows]
        target, observed = queries.target[i], queries.observed[i]
        lumps = queries.lumps[i].any(axis=1)
        known = np.r_[queries.values[i, observed], queries.subtotals[i, lumps]]
        x = np.c_[values[:, observed], values @ queries.lumps[i, lumps].T]
        y = values[:, target]
        exact = queries.noise[i] == 0 and not np.isnan(queries.mass[i])
        if exact and not queries.covered[i, target].all():
            known, x = np.r_[known, max(queries.mass[i], 0)], np.c_[x, y.sum(axis=1)]
        base = y.sum(axis=1) if exact else y.sum(axis=1) + x.sum(axis=1)
        if not y.any():
            result.mass[i] = 0
            return Links.join([])
        y = y if exact else np.c_[y, x.sum(axis=1)]
        rows, x, y = rows[base > 0], x[base > 0], y[base > 0] / base[base > 0, None]
        x = np.vstack([known, x])
        x /= np.maximum(x.sum(axis=1, keepdims=True), 1e-300)
        logs = not self.donors.has_zero
        x = np.log(np.maximum(x, x[1:].min(axis=0) / 2 + 1e-300)) if logs else x**0.5
        y = np.log(y + 1e-300) if logs else y**0.5
        x = x[1:] - x[0]
        distance = np.linalg.norm(x, axis=1)
        near = np.argsort(distance)[:k]
        x, y = x[near], y[near]
        x /= np.sqrt((x**2).mean(axis=0).sum()) + 1e-12
        centred = x - x.mean(axis=0)
        kernel = np.exp(-cdist(x, x)) + centred @ centred.T + 0.1 * np.eye(len(x))
        cross = np.exp(-np.linalg.norm(x, axis=1)) - centred @ x.mean(axis=0)
        fit: Floats = y.mean(axis=0) + np.linalg.solve(kernel, cross) @ (y - y.mean(0))
        fit = np.exp(fit) if logs else np.maximum(fit, 1e-3 * y.mean(axis=0)) ** 2
        parts = fit[: target.sum()]
        if parts.any():
            result.shares[i, target] = parts / parts.sum()
        if not exact and known.any() and fit[-1] > 0:
            result.mass[i] = known.sum() * parts.sum() / fit[-1]
            result.variance[i] = (0.2 * result.mass[i]) ** 2
        weight = np.full(len(near), 1 / len(near))
        return Links(np.full(len(near), i), rows[near], distance[near], weight)
