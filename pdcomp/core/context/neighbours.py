"""Where rows lie in time and space, and which donors lie nearest to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.context import NO_LABEL, Context
from pdcomp.core.data.table import WHOLE_TABLE, Table

# Neighbours taken in a row's own series, in time across entities, and in space.
IN_SERIES, IN_TIME, IN_SPACE = 14, 12, 24
APART = 2.0**30  # steps between two entities or groups; no search reaches so far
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
    known = ~np.isnan(points).any(axis=1)
    if not points[known].size:
        return np.zeros(points.shape[1]), 1.0
    origin = points[known].min(axis=0)
    span = np.ptp(points[known], axis=0).max() or 1.0
    lanes = np.zeros(len(points)) if entity is None or not entity.size else entity[:, 0]
    lanes = 4 * np.unique(lanes[known], return_inverse=True)[1]
    distinct = np.unique(
        np.column_stack([(points[known] - origin) / span, lanes]), axis=0
    )
    gaps = np.asarray(cKDTree(distinct).query(distinct, 2)[0])[:, 1]
    gaps = gaps[gaps < 2]
    return origin, float(span * max(np.median(gaps) if len(gaps) else 1, 16 / APART))


class Finder:
    """Finds, for any rows, their neighbours among some of the donors."""

    def __init__(self, donors: Sites, usable: Bools) -> None:
        self._donors, self._usable = donors, usable
        self._labels = np.unique(donors.entity)
        self._trees: dict[tuple[int, bool], tuple[cKDTree, Ints]] = {}

    def __call__(self, rows: Sites) -> Ints:
        """(row, neighbour): donors, each once and none the row itself; else -1."""
        found = [
            self._nearest(kind, rows, count)
            for kind, (count, _) in enumerate(self._points(rows[:0]))
        ]
        near = np.sort(np.hstack([np.zeros((len(rows), 0), int), *found]), axis=1)
        near[:, 1:][near[:, 1:] == near[:, :-1]] = -1
        own = self._donors.position[near] == rows.position[:, None]
        return np.where(own, -1, near)

    def _nearest(self, kind: int, rows: Sites, count: int) -> Ints:
        points, near = self._points(rows)[kind][1], np.full((len(rows), count + 1), -1)
        located = ~np.isnan(points).any(axis=1)
        for grouped in (True, False):
            if (which := located & ((rows.group != WHOLE_TABLE) == grouped)).any():
                tree, members = self._tree(kind, grouped)
                at = np.column_stack([points, APART * rows.group * grouped])[which]
                _, found = tree.query(at, count + 1, distance_upper_bound=APART / 2)
                near[which] = members[found]
        return near

    def _tree(self, kind: int, grouped: bool) -> tuple[cKDTree, Ints]:
        if (kind, grouped) not in self._trees:
            points = self._points(self._donors)[kind][1]
            members = np.flatnonzero(self._usable & ~np.isnan(points).any(axis=1))
            points = np.column_stack([points, APART * self._donors.group * grouped])
            tree = cKDTree(points[members])
            self._trees[kind, grouped] = tree, np.append(members, -1)
        return self._trees[kind, grouped]

    def _points(self, rows: Sites) -> list[tuple[int, Floats]]:
        """For each kind of neighbour: how many, and the points to find them by."""
        kinds = []
        if rows.has_series:
            known = np.isin(rows.entity, self._labels) & (rows.entity != NO_LABEL)
            lane = np.where(
                known, APART * np.searchsorted(self._labels, rows.entity), np.nan
            )
            kinds.append((IN_SERIES, np.hstack([np.nan_to_num(rows.time), lane])))
        if rows.time.shape[1]:
            kinds.append((IN_TIME if kinds else IN_SERIES, rows.time))
        if rows.place.shape[1]:
            points = np.hstack([rows.place, np.nan_to_num(rows.time)])
            kinds.append((IN_SPACE // (1 + bool(kinds)), points))
        return kinds
