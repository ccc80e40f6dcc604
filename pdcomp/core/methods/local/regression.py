"""One regression for each query of a block: what is regressed on what."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_dots, row_sums
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local import coordinates, smoother
from pdcomp.core.methods.local.coordinates import (
    SPREAD_POWER,
    around_query,
    extremes,
    mean,
)
from pdcomp.core.simplex import Scale, close

# In mean absolute residuals. A row's divergence minds large errors more than its
# Aitchison distance does.
OUTLIER, OUTLIER_WITH_ZEROS = 2.0, 6.0
LEAST_ROOT = 1e-3  # of the neighbours' mean, so that a remainder has somewhere to go


class Recipe(NamedTuple):
    """Which coordinates place a donor, and what is fitted to them."""

    parts: bool = True  # the known parts
    expected: bool = False  # what the context expects of the gaps, and the covariates
    anomalies: bool = False  # how far the known parts are from what it expects
    kriging: bool = True  # else ridge regression alone; of anomalies, without parts
    penalty: float = 0.1  # of the ridge regressions, in rows for each coordinate
    relevance: float = 0.3  # how far the slopes stretch the coordinates

    @property
    def uses_context(self) -> bool:
        return self.expected or self.anomalies or not self.parts


class Fit(NamedTuple):
    values: Floats  # (query, part) of the wanted parts
    variance: Floats  # of their sum
    weights: Floats  # (query, donor)
    distance: Floats


class Regression:
    """``queries`` compare on their aggregates, of which the remainder may be one.

    Given a ``size`` for each, their parts are fitted as ratios to that of the known
    ones. Otherwise only the ratios among the parts of the target count.
    """

    def __init__(
        self,
        donors: Table,
        queries: Queries,
        near: list[Ints],
        scale: Scale,
        size: Floats | None,
    ) -> None:
        self._donors = donors
        self._queries = queries
        self._scale = scale
        self._size = size
        counts = np.array([len(some) for some in near])
        self.valid = np.arange(counts.max()) < counts[:, None]
        self.near = np.repeat([[some[0]] for some in near], counts.max(), axis=1)
        self.near[self.valid] = np.concatenate(near)
        self._even = close(np.pad(self.valid * 1.0, ((0, 0), (0, 1))))
        self._wanted = _selector(queries.wanted)
        self._used = self._wanted.sum(axis=1) > 0

    def fit(self, recipe: Recipe, k: int, sized: Bools) -> Fit:
        queries, rows = self._queries, self._donors.values.take(self.near, axis=0)
        points, y, offset = self._design(recipe, rows, sized)
        if recipe.kriging:
            found = smoother.kriged(
                points, self.valid, y, k, recipe.penalty, recipe.relevance, self._error
            )
        else:
            found = smoother.linear(
                points, self.valid, y - offset[:, :-1], recipe.penalty
            )
            found = found._replace(responses=y)
        fitted = mean(y - offset[:, :-1], found.weights) + offset[:, -1:]
        fitted -= found.excess(OUTLIER_WITH_ZEROS if self._scale.roots else OUTLIER)
        if recipe.parts:
            fitted = np.clip(fitted, *extremes(y))
        if self._scale.roots:
            fitted = np.maximum(fitted, LEAST_ROOT * mean(y, self._even[:, :-1]))
        variance = np.zeros(len(queries))
        parts = self._back(fitted)[:, 0]
        if self._size is not None:
            if queries.noise.any():
                variance = self._size**2 * self._variance(fitted, found)
            parts *= self._size[:, None]
        values = row_dots(self._wanted, parts[:, None])
        return Fit(values, variance, found.weights, found.distance)

    def _design(
        self, recipe: Recipe, rows: Floats, sized: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """The points, the responses, and what to take off those and the query's."""
        queries, even, roots = self._queries, self._even, self._scale.roots
        kept = _selector(queries.compared)
        # What each query knows of a whole row: its parts, and its aggregates.
        observed = queries.observed[..., None] * np.eye(rows.shape[2])
        known = np.dstack([observed, queries.aggregate_parts.swapaxes(1, 2)]) @ kept
        amounts = np.hstack([rows @ known, queries.known[:, None] @ kept])
        parts = coordinates.of_parts(amounts, even, roots, sized)
        y = self._responses(rows)
        axes = [rows[..., :0]]
        if recipe.parts:
            axes = [around_query(parts, even, SPREAD_POWER)]
        offset = np.zeros((len(y), y.shape[1] + 1, 1))
        if recipe.uses_context:
            expected = self._both("expected")
            responses = self._responses(expected)
            if recipe.anomalies:
                usual = coordinates.of_parts(expected @ known, even, roots, sized)
                axes.append(around_query(parts - usual, even, SPREAD_POWER))
            if recipe.expected:
                axes.append(around_query(responses, even, SPREAD_POWER))
            if recipe.expected or recipe.anomalies:
                axes.append(around_query(self._both("scores"), even, 1))
            offset = offset if recipe.parts else responses
        return np.concatenate(axes, axis=2), y, offset

    def _both(self, name: str) -> Floats:
        """A fact about the donors, and last about the query."""
        theirs, own = getattr(self._donors, name), getattr(self._queries, name)
        return np.hstack([theirs[self.near], own[:, None]])

    def _responses(self, rows: Floats) -> Floats:
        queries = self._queries
        parts = rows @ self._wanted
        if self._size is None:
            # A small part follows the remainder less closely than a large one does.
            whole = queries.target | queries.covered
            sums = rows @ np.stack([queries.target, whole], axis=2)
            y = parts / np.sqrt(sums[..., :1] * sums[..., 1:] + 1e-300)
        else:
            base = rows @ queries.covered[..., None]
            empty = ~np.any(queries.covered, axis=1)
            base[empty] = self._size[empty, None, None]
            y = np.concatenate([parts, base], axis=2)
            y = close(y) if self._scale.roots else y / base
        y = self._scale.forward(y)
        y[..., : parts.shape[2]] *= self._used[:, None]
        return y

    def _back(self, responses: Floats) -> Floats:
        values = self._scale.back(responses)
        if self._size is not None:
            values = values[..., :-1] / np.maximum(values[..., -1:], 1e-12)
        return values * self._used[:, None]

    def _error(self, residuals: Floats, weights: Floats) -> Floats:
        """By (query, model): about the JSD, or a squared Aitchison distance."""
        squares = row_dots(residuals, residuals)
        if self._scale.roots:
            return row_dots(squares, weights[:, None])
        # The observed parts have no error, but take part in the centring.
        squares -= row_sums(residuals) ** 2 / self._queries.values.shape[1]
        return row_dots(np.sqrt(np.maximum(squares, 0)), weights[:, None]) ** 2

    def _variance(self, fitted: Floats, found: smoother.Smoother) -> Floats:
        """Of the wanted parts' ratio to the size, by the nearer donors' misses."""
        held_out = np.clip(
            found.responses - found.residuals, *extremes(found.responses)
        )
        ratio = row_sums(self._back(fitted))[:, 0]
        guess, true = (
            self._scale.forward(row_sums(self._back(y)))
            for y in (held_out, found.responses)
        )
        error = row_dots((guess - true) ** 2, found.nearness)
        variance = ratio**2 * error
        if self._scale.roots:
            variance = 4 * ratio * error + 3 * error**2
        judged = np.count_nonzero(found.nearness, axis=1) > 1
        return np.where(judged, variance, ratio**2)


def _selector(columns: Bools) -> Floats:
    """Multiplying by it moves each query's columns to the front, and quickly."""
    places = np.arange(1, columns.sum(axis=1).max() + 1)
    return ((np.cumsum(columns, axis=1) * columns)[..., None] == places) * 1.0
