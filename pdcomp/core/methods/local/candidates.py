"""The donors that a block of queries is compared with: a list, or the nearest cells.

Cells are those of an inverted file. They miss a few of the nearest donors.

Jégou, H., Douze, M. and Schmid, C. (2011). Product quantization for nearest neighbor
search. IEEE Transactions on Pattern Analysis and Machine Intelligence 33, 117-128.
"""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_dots, run_lengths, run_starts


class Listed:
    """The same donors for every query, in rising order."""

    def __init__(self, donors: Ints) -> None:
        self.donors = donors

    def products(self, left: Floats | Bools, features: Floats) -> Floats:
        """(query, candidate), of a row for each query and one for each donor."""
        if len(self.donors) < len(features):
            features = features[self.donors]
        return left @ features.T

    def barred(self, own: Ints) -> tuple[Ints, Ints]:
        """Where each query's ``own`` donor is."""
        place = self.donors.searchsorted(own).clip(max=len(self.donors) - 1)
        row = np.flatnonzero(self.donors[place] == own)
        return row, place[row]


class Probed:
    """For each query, the donors of some cells. Cell i begins at ``edges[i]``."""

    def __init__(self, edges: Ints, cells: Ints) -> None:
        places = edges[cells, None] + np.arange(np.diff(edges).max())
        self._size, real = places.shape[2], places < edges[cells + 1, None]
        self.donors = np.where(real, places, -1).reshape(len(cells), -1)
        # The queries that probe one cell share a matrix product.
        self._order = np.argsort(cells, axis=None)
        self._query, cell = self._order // cells.shape[1], cells.take(self._order)
        first = np.flatnonzero(run_starts(cell))
        last, cell = first + run_lengths(first, len(cell)), cell[first]
        self._runs = np.column_stack([first, last, edges[cell], edges[cell + 1]])

    def products(self, left: Floats | Bools, features: Floats) -> Floats:
        rows = left.astype(features.dtype)[self._query]
        found = np.zeros((len(rows), self._size), dtype=features.dtype)
        for first, last, start, end in self._runs.tolist():
            found[first:last, : end - start] = rows[first:last] @ features[start:end].T
        return found[np.argsort(self._order)].reshape(len(left), -1)

    def barred(self, own: Ints) -> Bools:
        """Where each query's ``own`` donor is, and the padding of a short cell."""
        return (self.donors == own[:, None]) | (self.donors < 0)


def cells_of(points: Floats, size: int) -> list[Ints]:
    """Halve the rows along their widest axis, again and again: a k-d tree's leaves."""
    # The order that they start in breaks ties, and that of the rows must not.
    cells: list[Ints] = [np.argsort(row_dots(points, points), kind="stable")]
    while len(cells[0]) > size:
        halves: list[Ints] = []
        for cell in cells:
            own = points[cell]
            order = np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")
            halves += np.array_split(cell[order], 2)
        cells = halves
    return cells
