"""Where rows lie in time and space, in units that the table itself sets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.context import NO_LABEL, Context
from pdcomp.core.data.table import Table

# series + 1j * time. NumPy sorts and searches these by series, and then by time.
Keys: TypeAlias = NDArray[np.complex128]

APART = 2.0**30  # steps between two groups; no search reaches so far
FINEST = 16 / APART  # of the span: the least step, so that a table fits in that
DECIMALS = 6  # of a step; what an origin or a unit does to the last digits is dropped


@dataclass(frozen=True)
class Sites(ByRow):
    """Context in steps: the usual distance from a donor to the next."""

    entity: Ints  # (n, 0 or 1)
    time: Floats  # (n, 0 or 1)
    place: Floats  # (n, 0 to 3)
    group: Ints
    position: Ints

    @property
    def has_series(self) -> bool:
        """Without time, an entity is a category of the trend."""
        return bool(self.entity.shape[1] and self.time.shape[1])

    def keys(self, *, by_group: bool) -> Keys:
        """NaN for a row that lacks its time or its entity."""
        # 52 bits of an entity's hash are exact in a float.
        series = (self.entity.sum(axis=1) >> 12) + self.group * by_group
        known = np.all(self.entity != NO_LABEL, axis=1)
        return np.where(known, series + 1j * self.time[:, 0], np.nan)


@dataclass(frozen=True)
class Steps:
    """The origin and the unit of time, and of space."""

    start: Floats
    step: float
    corner: Floats
    spacing: float

    @classmethod
    def of(cls, context: Context) -> Steps:
        return cls(*_unit(context.time, context.entity), *_unit(context.coordinates))

    def sites(self, rows: Table) -> Sites:
        context = rows.context
        assert context is not None
        time = ((context.time - self.start) / self.step).round(DECIMALS)
        place = ((context.coordinates - self.corner) / self.spacing).round(DECIMALS)
        return Sites(context.entity, time, place, rows.group, rows.position)


def _unit(points: Floats, entity: Ints | None = None) -> tuple[Floats, float]:
    """The least point, and the median distance to the next one of the same entity."""
    known = ~np.isnan(points).any(axis=1)
    if not points[known].size:
        return np.zeros(points.shape[1]), 1.0
    origin = points[known].min(axis=0)
    span = np.ptp(points[known], axis=0).max() or 1.0
    # In a unit cube no two points are 2 apart, so entities are set 4 apart.
    lanes = np.zeros(len(points)) if entity is None or not entity.size else entity[:, 0]
    lanes = 4 * np.unique(lanes[known], return_inverse=True)[1]
    distinct = np.unique(
        np.column_stack([(points[known] - origin) / span, lanes]), axis=0
    )
    gaps = np.asarray(cKDTree(distinct).query(distinct, 2)[0])[:, 1]
    gaps = gaps[gaps < 2]
    return origin, float(span * max(np.median(gaps) if len(gaps) else 1, FINEST))
