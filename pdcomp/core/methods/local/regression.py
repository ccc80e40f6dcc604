"""One regression for each query of a block: what is regressed on what."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_dots, row_sums
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local import coordinates, smoother
from pdcomp.core.methods.local.coordinates import standardized
from pdcomp.core.methods.local.knobs import K
from pdcomp.core.methods.local.smoother import mean
from pdcomp.core.models.scales import Scale
from pdcomp.core.simplex import close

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


class Neighbourhoods:
    """Some rows, each with its donors placed around it. All its gaps share them.

    The rows compare on their aggregates, of which the remainder may be one.
    """

    def __init__(
        self,
        donors: Table,
        rows: Queries,
        near: list[Ints],
        recipe: Recipe,
        sized: Bools,
    ) -> None:
        self.donors, self.recipe = donors, recipe
        counts = np.array([len(some) for some in near])
        # One more place, the last, is the row's own.
        used = np.arange(counts.max() + 1) < counts[:, None]
        index = np.repeat([[some[0]] for some in near], used.shape[1], axis=1)
        index[used] = np.concatenate(near)
        self.near, self.valid, self.even = (
            index[:, :-1],
            used[:, :-1],
            close(used * 1.0),
        )

        def both(name: str) -> Floats:
            values: Floats = getattr(donors, name).take(index, axis=0)
            values[:, -1] = np.nan_to_num(getattr(rows, name))
            return values.swapaxes(1, 2)

        columns, present = _columns(rows.observed)
        row = np.arange(len(rows))[:, None]
        roots = donors.scale.roots
        if K.allroots & 1:
            roots = roots | roots.any()
        summed = np.all(~rows.aggregate_parts | roots, axis=2)
        roots = np.hstack([roots[columns], summed])

        def known(values: Floats) -> Floats:
            own = values[row, columns] * present[..., None]
            return np.hstack([own, rows.aggregate_parts @ values])

        self.values = both("values")
        amounts = known(self.values)
        amounts[:, columns.shape[1] :, -1] = rows.aggregate_sums
        parts = coordinates.of_parts(amounts, self.even, roots, sized)
        axes = [standardized(parts, self.even, K.sp)] if recipe.parts else []
        if recipe.uses_context:
            self.expected = both("expected")
            if recipe.anomalies:
                usual = coordinates.of_parts(
                    known(self.expected), self.even, roots, sized
                )
                axes.append(standardized(parts - usual, self.even, K.sp))
            axes.append(standardized(both("scores"), self.even, 1))
        points, unit = (
            axes[0] if len(axes) == 1 else map(np.hstack, zip(*axes, strict=True))
        )
        points, self.unit = coordinates.principal(points, unit, self.even)
        self.points = points[..., :-1] - points[..., -1:]

    def lenders(self, row: Ints, wanted: Bools) -> Bools:
        """Of each row's donors, those that measured the first wanted part."""
        if self.donors.measured is None:
            return self.valid[row]
        part = wanted.argmax(axis=1)[:, None]
        return self.valid[row] & self.donors.measured[self.near[row], part]


class Regression:
    """Given a ``size`` for each query, its parts are fitted as ratios to that of the known
    ones. Otherwise only the ratios among the parts of the target count.
    """

    def __init__(
        self, around: Neighbourhoods, row: Ints, queries: Queries, size: Floats | None
    ) -> None:
        self._around, self._row, self._queries, self._size = around, row, queries, size
        self._columns, self._used = _columns(queries.wanted)
        every = around.donors.scale.roots
        if K.allroots & 2:
            every = every | every.any()
        roots = every[self._columns] & self._used
        if size is not None:
            base = {
                "all": np.all(~queries.covered | every, axis=1),
                "any": roots.any(axis=1),
                "never": roots[:, 0] & False,
            }[K.base]
            roots = np.column_stack([roots, base])
        self._scale = Scale(roots[:, None])

    def fit(self, k: int, valid: Bools) -> Fit:
        around, queries, row = self._around, self._queries, self._row
        recipe, roots = around.recipe, self._scale.roots
        points, unit = around.points[row], around.unit[row]
        y = self._responses(around.values)[:, :-1]
        offset = np.zeros((len(y), y.shape[1] + 1, 1))
        if recipe.uses_context:
            expected = self._responses(around.expected)
            if recipe.expected:
                more, units = standardized(
                    expected.swapaxes(1, 2), around.even[row], K.sp
                )
                points = np.hstack([points, more[..., :-1] - more[..., -1:]])
                unit = np.hstack([unit, units])
            offset = offset if recipe.parts else expected
        if recipe.kriging:
            found = smoother.kriged(
                points, unit, valid, y, k, recipe.penalty, recipe.relevance, self._error
            )
        else:
            found = smoother.linear(
                points, unit, valid, y - offset[:, :-1], recipe.penalty
            )
            found = found._replace(responses=y)
        fitted = mean(y - offset[:, :-1], found.weights) + offset[:, -1:]
        fitted -= found.excess(np.where(roots, K.outz, K.out))
        usual = mean(y, close(valid * 1.0))
        if recipe.parts and K.clip:
            fitted = np.clip(fitted, *_extremes(np.where(valid[..., None], y, usual)))
        fitted = np.where(roots, np.maximum(fitted, LEAST_ROOT * usual), fitted)
        variance = np.zeros(len(queries))
        parts = self._back(fitted)[:, 0]
        if self._size is not None:
            if queries.noise.any():
                variance = self._size**2 * self._variance(fitted, found)
            parts *= self._size[:, None]
        values = np.zeros(queries.wanted.shape)
        values[queries.wanted] = parts[self._used]
        return Fit(values, variance, found.weights, found.distance)

    def _responses(self, values: Floats) -> Floats:
        queries, row = self._queries, self._row
        parts = values[row[:, None], self._columns] * self._used[..., None]
        rows, first, own = np.unique(row, return_index=True, return_inverse=True)

        def summed(mask: Bools) -> Floats:
            masks = np.zeros((len(values), 1, mask.shape[1]))
            masks[rows, 0] = mask[first]
            return (masks @ values)[row]

        if self._size is None:
            # A small part follows the remainder less closely than a large one does.
            whole = queries.target | queries.covered
            t, w = summed(queries.target), summed(whole)
            y = parts / ({1: np.sqrt(t * w), 0: w, 2: t}[K.half] + 1e-300)
        else:
            base = summed(queries.covered)
            empty = ~np.any(queries.covered, axis=1)
            base[empty] = self._size[empty, None, None]
            y = np.hstack([parts, base])
            y /= y.sum(axis=1, keepdims=True) + 1e-300
        y = self._scale.forward(y.swapaxes(1, 2))
        y[..., : parts.shape[1]] *= self._used[:, None]
        if self._size is not None:
            logs = ~self._scale.roots.any(axis=2, keepdims=True)
            y -= (
                logs
                * y[..., -1:]
                * np.pad(self._used, ((0, 0), (0, 1)), constant_values=True)[:, None]
            )
        return y

    def _back(self, responses: Floats) -> Floats:
        values = self._scale.back(responses)
        if self._size is not None:
            values = values[..., :-1] / np.maximum(values[..., -1:], 1e-12)
        return values * self._used[:, None]

    def _error(self, residuals, other, weights):
        roots = self._scale.roots
        if residuals is None:
            if K.err == "old":
                return np.ones(roots.shape)
            if K.err == "sd":
                c = other - mean(other, weights)
                return 1 / (np.sqrt(mean(c**2, weights)) + 1e-9)
            if K.err == "hel":
                m = mean(other, weights)
                return np.where(roots, 2, np.exp(m / 2) * (m != 0))
            rms = np.sqrt(mean(other**2, weights))
            return np.where(roots, 2 / (rms + 1e-9), 1)
        residuals = residuals * other[:, None]
        squares = row_dots(residuals, residuals)
        return np.where(
            roots.any(axis=2),
            row_dots(squares, weights[:, None]),
            row_dots(np.sqrt(squares), weights[:, None]) ** 2,
        )

    def _variance(self, fitted: Floats, found: smoother.Smoother) -> Floats:
        """Of the wanted parts' ratio to the size, by the nearer donors' misses."""
        held_out = np.clip(
            found.responses - found.residuals, *_extremes(found.responses)
        )
        ratio = row_sums(self._back(fitted))[:, 0]
        # Their sum can be zero only if each of them can.
        roots = np.all(self._scale.roots[:, 0, :-1] | ~self._used, axis=1)
        guess, true = (
            Scale(roots[:, None]).forward(row_sums(self._back(y)))
            for y in (held_out, found.responses)
        )
        error = row_dots((guess - true) ** 2, found.nearness)
        variance = np.where(roots, 4 * ratio * error + 3 * error**2, ratio**2 * error)
        judged = np.count_nonzero(found.nearness, axis=1) > 1
        return np.where(judged, variance, ratio**2)


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    """Over the donors, keeping that axis. NumPy is slow along any but the last."""
    turned = np.ascontiguousarray(values.swapaxes(1, 2))
    return turned.min(axis=2)[:, None], turned.max(axis=2)[:, None]


def _columns(mask: Bools) -> tuple[Ints, Bools]:
    """Each row's columns, padded to one length, and which of them are no padding."""
    counts = mask.sum(axis=1)
    present = np.arange(counts.max()) < counts[:, None]
    columns = np.zeros(present.shape, dtype=np.intp)
    columns[present] = np.nonzero(mask)[1]
    return columns, present
