"""Narrow the donors down to a wide neighbourhood, by one matrix product a block.

The distance is a rough one, on axes that are the same for all queries:

    d^2 = sum over the known parts of ((x^(1/4) - y^(1/4)) / spread^0.6)^2

with a standardized term more for each aggregate and, with context, for each covariate
and expected gap. Among many donors, only those in the cells with the nearest centres
are compared; see `candidates`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, divide, row_dots, row_sums, slices
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.local.candidates import Listed, Probed, cells_of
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
        self._sized, self._donors = sized, donors
        self._centre = close(donors.values).mean(axis=0)
        self._size = donors.sums.mean()
        shares = donors.values / (self._size if sized else donors.sums[:, None])
        points, width = self._points(shares, donors), len(self._centre)
        self._mean, spread = points.mean(axis=0), points.std(axis=0)
        spread[spread < ROUNDING] = np.inf
        self._weight = spread**-1.0
        self._weight[:width] = spread[:width] ** -SPREAD_POWER
        usual = np.sqrt(np.mean((points.std(axis=0) * self._weight)[:width] ** 2))
        self._weight[:width] /= usual or 1
        points = (points - self._mean) * self._weight
        lacking = points[:, :0] if donors.measured is None else ~donors.measured
        order: Ints = np.arange(len(points))
        self._edges = np.zeros(1, dtype=int)
        if len(points) > MOST_SCANNED:
            cells = cells_of(points, CELL)
            order, self._edges = np.concatenate(cells), np.cumsum([0, *map(len, cells)])
            self._centres = _columns(
                np.array([points[cell].mean(axis=0) for cell in cells]),
                np.array([lacking[cell].all(axis=0) for cell in cells]),
            )
        # Cell by cell. The last place is that of a query which is no donor.
        self._members, self._place = members[order], np.append(np.argsort(order), -1)
        self._shares, self._columns = shares[order], _columns(points, lacking)[order]
        self._lacking = self._columns[:, 2 * points.shape[1] :]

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

        def scan(rows: Ints, among: Listed | Probed) -> None:
            squares, reached[rows] = self._squares(asked[rows], among, k)
            nearest = _nearest(squares, self._members[among.donors], count)
            for row, own in zip(rows.tolist(), nearest, strict=True):
                found[row] = own

        cells = len(self._edges) - 1
        if (probes := -(-CANDIDATES * count * cells // len(self._members))) < cells:
            for block in slices(len(queries), BLOCK_CELLS // (probes * CELL)):
                squares = asked.left[block] @ self._centres.T
                # The cell's number breaks a tie.
                keys = squares + np.arange(cells) / (cells * GRID**2)
                near = np.argpartition(keys, probes, axis=1)[:, :probes]
                scan(np.arange(len(queries))[block], Probed(self._edges, near))
        short = np.flatnonzero([len(some) < count for some in found])
        if len(short) and len(lenders := self._lenders(queries.take(short))):
            for block in slices(len(short), BLOCK_CELLS // len(lenders)):
                scan(short[block], Listed(lenders))
        return found, reached

    def _lenders(self, queries: Queries) -> Ints:
        """The donors that measured the parts which all the queries want. An aggregate
        takes its spread from those that are compared, and so needs them all.
        """
        if self._donors.measured is None or queries.aggregate_sums.size:
            return np.arange(len(self._members))
        return np.flatnonzero(~self._lacking[:, queries.wanted.all(axis=0)].any(axis=1))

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
            self._place[self._donors.find(queries.position)],
            base,
            queries.target,
        )

    def _squares(
        self, asked: _Asked, among: Listed | Probed, k: int
    ) -> tuple[Floats, Bools]:
        """(query, donor); and whether k donors that cannot serve come first."""
        squares = among.products(asked.left, self._columns)
        for parts, roots in zip(
            asked.aggregate_parts.swapaxes(0, 1), asked.aggregate_roots.T, strict=True
        ):
            gaps = fourth_root(among.products(parts, self._shares)) - roots[:, None]
            gaps /= gaps.std(axis=1, keepdims=True) + 1e-3
            squares += _on_grid(gaps) ** 2
        if self._donors.measured is not None:
            lacks = among.products(asked.target, self._lacking)
            np.copyto(
                squares, BARRED, where=lacks == asked.target.sum(1, np.float32)[:, None]
            )
        squares[among.barred(asked.own)] = BARRED
        if np.any(asked.base & ~self._donors.scale.roots, axis=1).all():
            return squares, np.zeros(len(squares), dtype=bool)
        void = among.products(asked.base, self._shares) == 0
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


def _nearest(squares: Floats, donors: Ints, count: int) -> list[Ints]:
    """By row, the ``count`` least that are not barred, and those that tie with them."""
    rank = min(count, width := squares.shape[1]) - 1
    edge = np.partition(squares, rank, axis=1)[:, rank, None].clip(max=BARRED / 2)
    row, place = divide(np.flatnonzero(squares <= edge), width)
    found = np.broadcast_to(donors, squares.shape)[row, place]
    ends = row.searchsorted(np.arange(len(squares) + 1))
    return [found[start:end] for start, end in pairwise(ends.tolist())]
