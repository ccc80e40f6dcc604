"""Narrow the donors down to a wide neighbourhood, by one matrix product a block.

The distance is a rough one, on axes that are the same for all queries:

    d^2 = sum over the known parts of ((x^(1/4) - y^(1/4)) / spread^0.6)^2

with a standardized term more for each aggregate and, with context, for each covariate
and expected gap. Among many donors, only those in the cells with the nearest centres
are compared, as in an inverted file (Jégou et al. 2011). That misses a few.

Jégou, H., Douze, M. and Schmid, C. (2011). Product quantization for nearest neighbor
search. IEEE Transactions on Pattern Analysis and Machine Intelligence 33, 117-128.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, divide, row_dots, row_sums, slices
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local.coordinates import ROUNDING, SPREAD_POWER, fourth_root
from pdcomp.core.simplex import close

BLOCK_CELLS = 2**20  # of distances
BARRED = 1e6  # added to the squared distance of a donor that cannot serve
GRID = 128  # steps in a unit of distance
MOST_SCANNED = 12_000  # donors; with more, cells are the faster way
CELL = 128  # donors, at most
CANDIDATES = 12  # for each donor that is wanted


@dataclass(frozen=True)
class _Asked(ByRow):
    """Queries, as the search takes them."""

    left: Floats  # times the donors' columns, it is d^2 less a constant
    aggregate_parts: Bools
    aggregate_roots: Floats
    own: Ints  # the donor that is the query itself
    base: Bools
    target: Bools


class Search:
    """Among the donors of one group."""

    def __init__(
        self, donors: Table, members: Ints, sized: bool, context: bool
    ) -> None:
        self._context = context
        donors = donors.take(members) if len(members) < len(donors) else donors
        self._members, self._sized, self._donors = members, sized, donors
        self._centre = close(donors.values).mean(axis=0)
        self._size = donors.sums.mean()
        self._shares = donors.values / (self._size if sized else donors.sums[:, None])
        points, width = self._points(self._shares, donors), len(self._centre)
        self._mean, spread = points.mean(axis=0), points.std(axis=0)
        spread[spread < ROUNDING] = np.inf
        self._weight = spread**-1.0
        self._weight[:width] = spread[:width] ** -SPREAD_POWER
        usual = np.sqrt(np.mean((points.std(axis=0) * self._weight)[:width] ** 2))
        self._weight[:width] /= usual or 1
        points = (points - self._mean) * self._weight
        lacking = points[:, :0] if donors.measured is None else ~donors.measured
        self._columns = _columns(points, lacking)
        self._cells = _cells(points) if len(points) > MOST_SCANNED else []
        if self._cells:
            self._centres = _columns(
                np.array([points[cell].mean(axis=0) for cell in self._cells]),
                np.array([lacking[cell].all(axis=0) for cell in self._cells]),
            )

    def __call__(
        self, queries: Queries, base: Bools, count: int, k: int
    ) -> tuple[list[Ints], Bools]:
        """Each query's nearest donors that are positive in its ``base`` parts, with
        those that tie; and whether the nearest k are all zero there.

        They measured all that it wants, and at least one of its gaps.
        """
        asked = self._asked(queries, base)
        found = [self._members[:0]] * len(queries)
        reached = np.zeros(len(queries), dtype=bool)

        def scan(rows: Ints, among: Ints, columns: Floats) -> None:
            squares, reached[rows] = self._squares(asked[rows], among, columns, k)
            nearest = _nearest(squares, self._members[among], count)
            for row, own in zip(rows.tolist(), nearest, strict=True):
                found[row] = own

        probes = -(-CANDIDATES * count * len(self._cells) // len(self._members))
        if probes < len(self._cells):
            for row, squares in enumerate(asked.left @ self._centres.T):
                cells = np.argsort(squares, kind="stable")[:probes]
                among = np.sort(np.concatenate([self._cells[i] for i in cells]))
                scan(np.array([row]), among, self._columns.take(among, axis=0).T)
        short = np.flatnonzero([len(some) < count for some in found])
        if len(short) and len(among := self._lenders(queries.take(short))):
            columns = self._columns.take(among, axis=0).T
            for block in slices(len(short), BLOCK_CELLS // len(among)):
                scan(short[block], among, columns)
        return found, reached

    def _lenders(self, queries: Queries) -> Ints:
        """The donors that measured the parts which all the queries want. An aggregate
        takes its spread from those that are compared, and so needs them all.
        """
        measured = self._donors.measured
        if measured is None or queries.aggregate_sums.size:
            return np.arange(len(self._members))
        return np.flatnonzero(measured[:, queries.wanted.all(axis=0)].all(axis=1))

    def _asked(self, queries: Queries, base: Bools) -> _Asked:
        known, width = np.fmax(queries.values, 0), queries.values.shape[1]
        remainder = np.fmax(queries.remainder, 0) * ~queries.splits_aggregate
        size = row_sums(queries.known) + remainder
        whole = ~np.isnan(queries.remainder) & ~queries.splits_aggregate
        # Without a total, the known parts are taken to have their usual share.
        share = np.where(whole, 1, row_dots(queries.covered, self._centre))
        scale = share / np.where(size > 0, size, 1)
        if self._sized:
            scale[:] = 1 / self._size
        points = self._points(known * scale[:, None], queries)
        points = (points - self._mean) * self._weight
        used = np.ones(points.shape)
        used[:, :width] = queries.observed
        if self._context:
            used[:, width : 2 * width] *= queries.target
        sides = [used, -2 * used * _on_grid(points.clip(-10, 10))]
        if self._donors.measured is not None:
            sides.append(BARRED * queries.wanted)
        return _Asked(
            np.hstack(sides, dtype=np.float32),
            queries.aggregate_parts,
            fourth_root(queries.aggregate_sums * scale[:, None]),
            self._donors.find(queries.position),
            base,
            queries.target,
        )

    def _squares(
        self, asked: _Asked, among: Ints, columns: Floats, k: int
    ) -> tuple[Floats, Bools]:
        """(query, donor); and whether k donors that cannot serve come first."""
        squares = asked.left @ columns
        for parts, roots in zip(
            asked.aggregate_parts.swapaxes(0, 1), asked.aggregate_roots.T, strict=True
        ):
            gaps = fourth_root(parts @ self._shares[among].T) - roots[:, None]
            gaps /= gaps.std(axis=1, keepdims=True) + 1e-3
            squares += _on_grid(gaps) ** 2
        if self._donors.measured is not None:
            lacking = columns[-asked.target.shape[1] :]
            gaps = asked.target.astype(np.float32)
            np.copyto(squares, BARRED, where=gaps @ lacking == row_sums(gaps)[:, None])
        place = among.searchsorted(asked.own).clip(max=len(among) - 1)
        row = np.flatnonzero(among[place] == asked.own)
        squares[row, place[row]] = BARRED
        if np.any(asked.base & ~self._donors.scale.roots, axis=1).all():
            return squares, np.zeros(len(squares), dtype=bool)
        void = asked.base @ self._shares[among].T == 0
        served = np.where(void, BARRED, squares)
        return served, (squares < served.min(axis=1, keepdims=True)).sum(axis=1) >= k

    def _points(self, shares: Floats, rows: Table) -> Floats:
        points = fourth_root(shares)
        if not self._context:
            return points
        assert rows.expected is not None and rows.scores is not None
        return np.hstack([points, fourth_root(close(rows.expected)), rows.scores])


def _columns(points: Floats, lacking: Floats | Bools) -> Floats:
    points = _on_grid(points)
    return np.hstack([points**2, points, lacking], dtype=np.float32)


def _on_grid(points: Floats) -> Floats:
    """There float32 is exact, so that the order of rows and columns decides no tie."""
    return np.rint(points * GRID) / GRID


def _cells(points: Floats) -> list[Ints]:
    """Halve the rows along their widest axis, again and again: a k-d tree's leaves."""
    # The order that they start in breaks ties, and that of the rows must not.
    cells: list[Ints] = [np.argsort(row_dots(points, points), kind="stable")]
    while len(cells[0]) > CELL:
        halves: list[Ints] = []
        for cell in cells:
            own = points[cell]
            order = np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")
            halves += np.array_split(cell[order], 2)
        cells = halves
    return cells


def _nearest(squares: Floats, donors: Ints, count: int) -> list[Ints]:
    """By row, the ``count`` least that are not barred, and those that tie with them."""
    rank = min(count, len(donors)) - 1
    edge = np.partition(squares, rank, axis=1)[:, rank, None].clip(max=BARRED / 2)
    row, place = divide(np.flatnonzero(squares <= edge), len(donors))
    found, ends = donors[place], row.searchsorted(np.arange(len(squares) + 1))
    return [found[start:end] for start, end in pairwise(ends.tolist())]
