"""What is regressed: the wanted parts, each on its own scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_dots, row_sums
from pdcomp.core.methods.local import smoother
from pdcomp.core.methods.local.coordinates import Axes
from pdcomp.core.methods.local.neighbourhood import Neighbourhoods, Recipe, columns_of
from pdcomp.core.methods.local.smoother import mean
from pdcomp.core.models.scales import Scale
from pdcomp.core.simplex import close

# A donor's miss counts up to so many mean absolute misses, as in Huber's estimator.
# A part with zeros misses by much more often, and that is no fault of the data.
OUTLIER, OUTLIER_WITH_ZEROS = 3.0, 6.0
LEAST_ROOT = 1e-3  # of the neighbours' mean, so that a remainder has somewhere to go


class Fit(NamedTuple):
    values: Floats  # (query, part) of the wanted parts
    variance: Floats  # of their sum
    weights: Floats  # (query, donor)
    distance: Floats


class Regression:
    """For some queries, each of which wants parts of one ``row`` of the neighbourhoods.

    With b the neighbourhoods' base, the response for a part x is

        log(x / b)      if the part is always positive
        sqrt(x / s)     if it has zeros

    Where only the gaps' ratios count, s is b. Otherwise it is b plus the wanted parts
    that have zeros, which bounds the response, and sqrt(b / s) is fitted too.
    """

    def __init__(self, around: Neighbourhoods, row: Ints, wanted: Bools) -> None:
        self._around, self._row, self._wanted = around, row, wanted
        self._columns, self._used = columns_of(wanted)
        roots = around.donors.scale.roots[self._columns] | ~self._used
        self._has_base = around.size is not None and bool(roots.any())
        if self._has_base:
            roots = np.column_stack([roots, np.ones(len(row), dtype=bool)])
        self._scale = Scale(roots[:, None])

    def fit(self, axes: Axes, valid: Bools, recipe: Recipe, k: int) -> Fit:
        around, row, roots = self._around, self._row, self._scale.roots
        y = self._responses(around.values, around.base_of_values)[:, :-1]
        usual, axes = mean(y, close(valid * 1.0)), Axes(*(a[row] for a in axes))
        y = np.where(valid[..., None], y, usual)
        offset = np.zeros((len(y), y.shape[1] + 1, 1))
        if not recipe.parts:
            offset = self._responses(around.expected, around.base(around.expected))
        data = axes, valid, y - offset[:, :-1], recipe
        if recipe.kriging:
            found = smoother.kriged(*data, k, self._importance(usual))
        else:
            found = smoother.linear(*data)
        fitted = mean(y - offset[:, :-1], found.weights) + offset[:, -1:]
        fitted -= found.excess(np.where(roots, OUTLIER_WITH_ZEROS, OUTLIER))
        if recipe.parts:  # a row far from all donors must not carry a trend far
            fitted = np.clip(fitted, *_extremes(y))
        fitted = np.where(roots, np.maximum(fitted, LEAST_ROOT * usual), fitted)
        parts, variance = self._back(fitted)[:, 0], np.zeros(len(row))
        if around.size is not None:
            if around.rows.noise.any():
                true = found.responses if recipe.parts else y
                variance = around.size[row] ** 2 * self._variance(fitted, true, found)
            parts *= around.size[row, None]
        values = np.zeros(self._wanted.shape)
        values[self._wanted] = parts[self._used]
        return Fit(values, variance, found.weights, found.distance)

    def _responses(self, values: Floats, base: Floats) -> Floats:
        """(query, place, response)"""
        parts = values[self._row[:, None], self._columns] * self._used[..., None]
        base = base[self._row] + 1e-300
        if self._has_base:
            parts, roots = np.hstack([parts, base]), self._scale.roots
            base = np.where(roots.swapaxes(1, 2), roots @ parts, base)
        return self._scale.forward((parts / base).swapaxes(1, 2))

    def _back(self, responses: Floats) -> Floats:
        """The wanted parts' ratios to the base."""
        values = self._scale.back(responses)
        if self._has_base:
            base = np.where(self._scale.roots, np.maximum(values[..., -1:], 1e-12), 1)
            values = (values / base)[..., :-1]
        return values * self._used[:, None]

    def _importance(self, usual: Floats) -> Floats:
        """What a miss in each response counts for. Logarithms count alike, as in the
        Aitchison distance; beside roots as roots, d sqrt(x) = sqrt(x) d log(x) / 2.
        """
        roots, width = self._scale.roots, self._used.shape[1]
        mixed = np.any(roots[:, 0, :width] & self._used, axis=1)[:, None, None]
        return np.where(mixed & ~roots, np.sqrt(self._scale.back(usual)) / 2, 1)

    def _variance(self, fitted: Floats, y: Floats, found: smoother.Smoother) -> Floats:
        """Of the wanted parts' ratio to the size, by the nearer donors' misses."""
        held_out = np.clip(y - found.residuals, *_extremes(y))
        ratio = row_sums(self._back(fitted))[:, 0]
        # Their sum can be zero only if each of them can.
        scale = Scale(np.all(self._scale.roots, axis=2))
        guess, true = (scale.forward(row_sums(self._back(r))) for r in (held_out, y))
        error = row_dots((guess - true) ** 2, found.nearness)
        of_root, of_log = 4 * ratio * error + 3 * error**2, ratio**2 * error
        judged = np.count_nonzero(found.nearness, axis=1) > 1
        return np.where(judged, np.where(scale.roots[:, 0], of_root, of_log), ratio**2)


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    """Over the donors, keeping that axis. NumPy is slow along any but the last."""
    turned = np.ascontiguousarray(values.swapaxes(1, 2))
    return turned.min(axis=2)[:, None], turned.max(axis=2)[:, None]
