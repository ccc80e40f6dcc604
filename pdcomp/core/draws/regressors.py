"""What a gap is regressed on: the rest of its row, its context and its group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Floats, Ints, row_sums, strided
from pdcomp.core.data.table import Table

# Of a wider table, the leading principal components stand for the parts. With 400
# donors, that leaves ten for each slope.
MOST_AXES = 20
MOST_LEVELS = 50  # of a category, the commonest; the rest show in the method's fill
LEAST_IN_LEVEL = 5  # donors; an effect from fewer is mostly their noise
SAMPLE = 2000  # donors, which tell a correlation to 0.02
CONSTANT = 1e-9  # a spread that is only rounding error


@dataclass(frozen=True)
class Standard:
    """Standardizes columns, and keeps new rows within the range of the old."""

    mean: Floats
    unit: Floats  # 0 for a constant column
    low: Floats
    high: Floats

    @classmethod
    def of(cls, x: Floats) -> Standard:
        seen = ~np.isnan(x)
        count = seen.sum(axis=0).clip(1)
        mean = np.sum(x, axis=0, where=seen) / count
        spread = np.sqrt(np.sum((x - mean) ** 2, axis=0, where=seen) / count)
        varies = spread > CONSTANT * (1 + np.abs(mean))
        unit = varies / np.where(varies, spread, 1)
        return cls(mean, unit, np.fmin.reduce(x), np.fmax.reduce(x))

    def __call__(self, x: Floats) -> Floats:
        """A gap counts as the mean."""
        return np.nan_to_num((x.clip(self.low, self.high) - self.mean) * self.unit)


@dataclass(frozen=True)
class Regressors:
    donors: Table
    parts: Standard
    axes: Floats  # (part, axis)
    numbers: Standard
    levels: list[Ints]  # for each category

    @classmethod
    def of(cls, donors: Table) -> Regressors:
        some = strided(donors.values, SAMPLE)
        scaled = donors.scale.forward(some / row_sums(some)[:, None])
        parts, width = Standard.of(scaled), some.shape[1]
        if width <= MOST_AXES:
            axes = np.eye(width)
        else:
            axes = np.linalg.svd(parts(scaled), full_matrices=False)[2][:MOST_AXES].T
        levels = []
        for labels in _categories(donors).T:
            distinct, counts = np.unique(labels, return_counts=True)
            order = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
            kept = (counts[order] >= LEAST_IN_LEVEL) & (len(distinct) > 1)
            levels.append(distinct[order[kept]])
        return cls(donors, parts, axes, Standard.of(donors.context_numbers), levels)

    def of_parts(self, shares: Floats, size: Floats) -> Floats:
        scores = self.parts(self.donors.scale.forward(shares)) @ self.axes
        return np.column_stack([scores, np.log(size)])

    def of_context(self, rows: Table) -> Floats:
        pairs = zip(_categories(rows).T, self.levels, strict=True)
        dummies = [labels[:, None] == levels for labels, levels in pairs]
        return np.hstack([self.numbers(rows.context_numbers), *dummies])


def _categories(rows: Table) -> Ints:
    if rows.context is None:
        return rows.group[:, None]
    return np.column_stack([rows.group, rows.context.categories])
