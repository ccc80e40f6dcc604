"""Which donors lie nearest to a row, in its series, in time and in space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.context.sites import APART, Keys, Sites
from pdcomp.core.data.table import WHOLE_TABLE

# Neighbours on each side in a row's own series, in space, and of a further kind: in
# time across entities, or in space beside a series. The nearest screen off the rest,
# and the cost grows with the square of their number.
EACH_SIDE, IN_SPACE, FURTHER = 7, 15, 6


class Finder:
    """Finds, for any rows, their neighbours among some of the donors."""

    def __init__(self, donors: Sites, usable: Bools) -> None:
        self._donors, self._usable = donors, usable
        self._lines: dict[bool, Line] = {}
        self._trees: dict[tuple[int, bool], tuple[cKDTree, Ints]] = {}

    def __call__(self, rows: Sites, holes: Floats | None = None) -> Ints:
        """(row, neighbour): donors, each once and none the row itself; else -1.

        ``holes`` is (row, 2): how long before and after a row its series is barred.
        """
        grouped = rows.group != WHOLE_TABLE
        holes = np.zeros((len(rows), 2)) if holes is None else holes
        if grouped.any() and not grouped.all():
            near = np.vstack([self(rows[i], holes[i]) for i in (grouped, ~grouped)])
            return near[np.argsort(np.argsort(~grouped, kind="stable"))]
        by_group, found = bool(grouped.any()), []
        if rows.time.shape[1]:
            found.append(self.line(by_group=by_group).around(rows, holes))
        for kind, points in enumerate(_points(rows, by_group)):
            count = 1 + (FURTHER if found else IN_SPACE)  # one may be the row itself
            tree, members = self._tree(kind, by_group)
            located = ~np.isnan(points).any(axis=1)
            _, at = tree.query(points[located], count, distance_upper_bound=APART / 2)
            found.append(np.full((len(rows), count), -1))
            found[-1][located] = members[at]
        near = np.hstack(found)
        barred = self._donors.position[near] == rows.position[:, None]
        if holes.any():
            lag = self._donors.time[near, 0] - rows.time
            same = np.all(self._donors.entity[near] == rows.entity[:, None], axis=2)
            barred |= same & (-holes[:, :1] < lag) & (lag < holes[:, 1:])
        near = np.sort(np.where(barred, -1, near), axis=1)
        near[:, 1:][near[:, 1:] == near[:, :-1]] = -1
        return near

    def line(self, *, by_group: bool) -> Line:
        if by_group not in self._lines:
            self._lines[by_group] = Line(self._donors, self._usable, by_group)
        return self._lines[by_group]

    def _tree(self, kind: int, by_group: bool) -> tuple[cKDTree, Ints]:
        if (kind, by_group) not in self._trees:
            points = _points(self._donors, by_group)[kind]
            members = np.flatnonzero(self._usable & ~np.isnan(points).any(axis=1))
            self._trees[kind, by_group] = (
                cKDTree(points[members]),
                np.append(members, -1),
            )
        return self._trees[kind, by_group]


def _points(rows: Sites, by_group: bool) -> list[Floats]:
    """Those by which to find neighbours in time across entities, and in space."""
    group = APART * rows.group[:, None] * by_group
    in_time = [np.hstack([rows.time, group])] if rows.has_series else []
    in_space = np.hstack([rows.place, np.nan_to_num(rows.time), group])
    return in_time + [in_space] * bool(rows.place.shape[1])


class Line:
    """Donors in order of series and time. Both ends of a long gap are neighbours of
    every row in it, as the nearest donors need not be.
    """

    def __init__(self, donors: Sites, usable: Bools, by_group: bool) -> None:
        self._by_group = by_group
        keys = self._keys(donors)
        members = np.flatnonzero(usable & ~np.isnan(keys))
        members = members[np.argsort(keys[members], kind="stable")]
        # Past either end lies a last member, -1, of no series.
        self._members = np.append(members, -1)
        self._sorted: Keys = np.append(keys[members], np.inf)

    def around(self, rows: Sites, holes: Floats) -> Ints:
        """With room for the row itself in the middle."""
        keys, find = self._keys(rows), self._sorted.searchsorted
        middle = (find(keys, "left") + find(keys, "right"))[:, None] // 2
        before = np.minimum(middle, find(keys - 1j * holes[:, 0], "right")[:, None])
        after = np.maximum(middle, find(keys + 1j * holes[:, 1], "left")[:, None] - 1)
        side = np.arange(1, EACH_SIDE + 1)
        at = np.hstack([before - side, middle, after + side])
        at = at.clip(-1, len(self._members) - 1)
        same = self._sorted[at].real == keys.real[:, None]
        return np.where(same, self._members[at], -1)

    def holes(self, rows: Sites) -> Floats:
        """(row, 2): the time to the donor before and after, for rows that have both."""
        keys = self._keys(rows)[:, None]
        at = self._sorted.searchsorted(keys).clip(max=len(self._members) - 1)
        apart = self._sorted[at - [1, 0]] - keys
        return np.abs(apart.imag[np.all(apart.real == 0, axis=1)])

    def _keys(self, rows: Sites) -> Keys:
        if rows.has_series:  # an entity's rows share its level, even one without a time
            rows = replace(rows, time=np.nan_to_num(rows.time))
        return rows.keys(by_group=self._by_group)
