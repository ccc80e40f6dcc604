"""Narrow the donors down to a wide neighbourhood, by one matrix product a block."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_dots, row_sums, slices
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local.coordinates import SPREAD_POWER, fourth_root
from pdcomp.core.simplex import close

BLOCK_CELLS = 2**22
BARRED = 1e6  # added to the squared distance of a donor that cannot serve
CONSTANT = 1e-9  # a spread that is only rounding error
GRID = 128  # steps in a unit of distance


class Search:
    """Among the donors of one group. The distance is a rough one, on fixed axes."""

    def __init__(self, donors: Table, members: Ints, sized: bool) -> None:
        self._members, self._sized = members, sized
        donors = donors.take(members) if len(members) < len(donors) else donors
        self._donors = donors
        self._centre = close(donors.values).mean(axis=0)
        self._size = donors.sums.mean()
        self._shares = donors.values / (self._size if sized else donors.sums[:, None])
        points = self._points(self._shares, donors)
        self._mean, spread = points.mean(axis=0), points.std(axis=0)
        spread[spread < CONSTANT] = np.inf
        width = len(self._centre)
        self._weight = spread**-1.0
        self._weight[:width] = spread[:width] ** -SPREAD_POWER
        usual = np.sqrt(np.mean((points.std(axis=0) * self._weight)[:width] ** 2))
        self._weight[:width] /= usual or 1
        points = _on_grid((points - self._mean) * self._weight)
        columns = [points**2, points]
        if donors.measured is not None:
            columns.append(~donors.measured * 1.0)
        self._columns = np.ascontiguousarray(np.hstack(columns).T, dtype=np.float32)

    def __call__(
        self, queries: Queries, base: Bools, count: int, k: int, context: bool
    ) -> tuple[list[Ints], Bools]:
        """Each query's nearest donors that are positive in its ``base`` parts, with
        those that tie; and whether the nearest k are all zero there.
        """
        known = np.fmax(queries.values, 0)
        remainder = np.fmax(queries.remainder, 0) * ~queries.splits_aggregate
        size = row_sums(queries.known) + remainder
        whole = ~np.isnan(queries.remainder) & ~queries.splits_aggregate
        share = np.where(whole, 1, row_dots(queries.covered, self._centre))
        scale = share / np.where(size > 0, size, 1)
        if self._sized:
            scale[:] = 1 / self._size
        points = self._points(known * scale[:, None], queries)
        points = (points - self._mean) * self._weight
        used = np.ones(points.shape) * context
        used[:, : known.shape[1]] = queries.observed
        if queries.expected is not None:
            used[:, known.shape[1] : 2 * known.shape[1]] *= queries.target
        sides = [used, -2 * used * _on_grid(points.clip(-10, 10))]
        if self._donors.measured is not None:
            sides.append(BARRED * queries.wanted)
        left = np.hstack(sides, dtype=np.float32)
        own = self._donors.find(queries.position)
        found, reached = [], np.zeros(len(queries), dtype=bool)
        for block in slices(len(queries), BLOCK_CELLS // len(self._members)):
            squares = left[block] @ self._columns
            for parts, sums in zip(
                queries.aggregate_parts[block].swapaxes(0, 1),
                (queries.aggregate_sums * scale[:, None])[block].T,
                strict=True,
            ):
                theirs = fourth_root(parts @ self._shares.T)
                gaps = theirs - fourth_root(sums)[:, None]
                gaps /= theirs.std(axis=1, keepdims=True) + 1e-3
                squares += _on_grid(gaps) ** 2
            row = np.flatnonzero(own[block] >= 0)
            squares[row, own[block][row]] = BARRED
            if np.any(np.all(self._donors.scale.roots | ~base[block], axis=1)):
                void = base[block] @ self._shares.T == 0
                nearest = np.where(void, BARRED, squares).min(axis=1, keepdims=True)
                reached[block] = (squares < nearest).sum(axis=1) >= k
                squares[void] = BARRED
            found += [self._members[_nearest(row, count)] for row in squares]
        return found, reached

    def _points(self, shares: Floats, rows: Table) -> Floats:
        points = fourth_root(shares)
        if rows.expected is None or rows.scores is None:
            return points
        expected = fourth_root(close(rows.expected))
        return np.hstack([points, expected, rows.scores])


def _on_grid(points: Floats) -> Floats:
    """There float32 is exact, so that the order of rows and columns decides no tie."""
    return np.round(points * GRID) / GRID


def _nearest(squares: Floats, count: int) -> Ints:
    """The ``count`` least, and those that tie with them."""
    step, near = int(np.sqrt(len(squares) / count)), np.zeros(0, dtype=np.intp)
    if step > 2:  # a sample gives an edge that most likely leaves enough
        rank = min(2 * count // step + 8, len(squares) // step - 1)
        edge = np.partition(squares[::step], rank)[rank]
        near = np.flatnonzero(squares <= min(edge, BARRED / 2))
    if len(near) < count:
        near = np.flatnonzero(squares <= BARRED / 2)
    if len(near) <= count:
        return near
    squares = squares[near]
    return near[squares <= np.partition(squares, count - 1)[count - 1]]
