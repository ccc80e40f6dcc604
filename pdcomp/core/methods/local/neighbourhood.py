"""A block of rows, each with its donors placed around it. Its gaps share them."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local.coordinates import Axes, of_parts
from pdcomp.core.simplex import close

# A regression costs the square of its axes. Where a row has one for each gap, more
# axes than these give way to their principal components, which are found once.
MOST_AXES = 48


class Recipe(NamedTuple):
    """Which axes place a donor, and what is fitted to them."""

    parts: bool = True  # the known parts; without, the context's misses are fitted
    expected: bool = False  # what the context expects of the gaps
    anomalies: bool = False  # how far the known parts are from what it expects
    kriging: bool = True  # else ridge regression alone
    rushed: bool = False  # fewer donors, and the rough kriging model alone
    penalty: float = 0.3  # of the ridge regression, in rows for each axis

    @property
    def uses_context(self) -> bool:
        return self.expected or self.anomalies or not self.parts


class Neighbourhoods:
    """Rows compare on their parts and aggregates; the remainder may be one of those.

    With a ``size`` for each row, its gaps are fitted as ratios to its known parts.
    Without, only the ratios among the gaps count.
    """

    def __init__(
        self, donors: Table, rows: Queries, near: Ints, used: Bools, size: Floats | None
    ) -> None:
        """``near`` is (row, place): donors where ``used``, and else padding."""
        self.donors, self.rows, self.near, self.size = donors, rows, near, size
        self._index = np.hstack([near, near[:, :1]])
        self._even = close(np.hstack([used, np.zeros((len(used), 1))]))
        self.values = self._gathered("values")
        self.base_of_values = self.base(self.values)

    @cached_property
    def expected(self) -> Floats:
        return self._gathered("expected")

    def _gathered(self, name: str) -> Floats:
        """(row, column, place): a field of the donors, and last of the row itself."""
        values: Floats = getattr(self.donors, name).take(self._index, axis=0)
        values[:, -1] = np.nan_to_num(getattr(self.rows, name))
        return values.swapaxes(1, 2)

    def base(self, values: Floats) -> Floats:
        """(row, 1, place): what the gaps' parts are taken as ratios to."""
        rows = self.rows
        if self.size is None:
            # A small part follows the remainder less closely than a large one does.
            sums = np.stack([rows.target, rows.target | rows.covered], axis=1) @ values
            return np.sqrt(sums[:, :1] * sums[:, 1:]) + 1e-300
        empty = ~np.any(rows.covered, axis=1)
        return rows.covered[:, None] @ values + (empty * self.size)[:, None, None]

    def axes(self, recipe: Recipe, sized: Bools, *, shared: bool) -> Axes:
        """Of the donors alone, with each row at the origin."""
        rows, even = self.rows, self._even
        amounts = self._known(self.values)
        amounts[:, amounts.shape[1] - rows.aggregate_sums.shape[1] :, -1] = (
            rows.aggregate_sums
        )
        parts = of_parts(amounts, even, sized)
        blocks = [Axes.of(parts, even)] if recipe.parts else []
        if recipe.uses_context:
            expected = self.expected
            blocks.append(Axes.of(self._gathered("scores"), even, 1))
            if recipe.anomalies:
                usual = of_parts(self._known(expected), even, sized)
                blocks.append(Axes.of(parts - usual, even))
            if recipe.expected:
                columns, used = columns_of(rows.target)
                gaps = picked(expected, columns) / (self.base(expected) + 1e-300)
                scale = self.donors.scale[columns[..., None]]
                blocks.append(Axes.of(scale.forward(gaps) * used[..., None], even))
        axes = Axes(*map(np.hstack, zip(*blocks, strict=True)))
        if shared:
            axes = axes.principal(even, MOST_AXES)
        return axes._replace(points=axes.points[..., :-1] - axes.points[..., -1:])

    def _known(self, values: Floats) -> Floats:
        columns, used = columns_of(self.rows.observed)
        own = picked(values, columns) * used[..., None]
        return np.hstack([own, self.rows.aggregate_parts @ values])


def columns_of(mask: Bools) -> tuple[Ints, Bools]:
    """Each row's columns, padded to one length; and which of them are no padding."""
    counts = mask.sum(axis=1)
    used = np.arange(counts.max()) < counts[:, None]
    columns = np.zeros(used.shape, dtype=np.intp)
    columns[used] = np.nonzero(mask)[1]
    return columns, used


def picked(values: Floats, columns: Ints) -> Floats:
    return values[np.arange(len(columns))[:, None], columns]
