"""A row's gaps as a sequence of responses, each given those before it.

Without a remainder, a gap's response is its share of the row's size: the logarithm,
or for a part with zeros the root. With one, it is the share s that the gap takes of
what the earlier gaps left: log(s / (1 - s)), or for a part with zeros arcsin(sqrt(s)).
The last gap takes the rest, so every draw meets the total (stick-breaking).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.draws.regressors import Regressors
from pdcomp.core.models.matching import Footing
from pdcomp.core.models.scales import LARGEST_LOG, SMALLEST

LEAST_LEFT = 1e-12  # of a row's size: earlier gaps may have taken all


def order(donors: Table) -> Ints:
    """Parts with zeros first, so that a positive part leaves something for the next;
    then from small to large, so that the largest takes the rest.
    """
    return np.lexsort((donors.values.mean(axis=0), ~donors.scale.roots))


class Response(NamedTuple):
    roots: bool
    divides: bool

    @property
    def ends(self) -> tuple[float, float]:
        if not self.roots:
            return -np.inf, np.inf
        return 0.0, np.pi / 2 if self.divides else np.inf

    def forward(self, value: Floats, rest: Floats, size: Floats) -> Floats:
        other = rest if self.divides else size
        if not self.roots:
            return np.log(value.clip(SMALLEST)) - np.log(other.clip(SMALLEST))
        if self.divides:
            return np.arctan2(np.sqrt(value), np.sqrt(other))
        return np.sqrt(value / other)

    def footing(self, left: Floats, size: Floats) -> Footing:
        """Rows are matched on their share of a remainder, or else on the amount.

        A root's residual is that of the amount. Else a freak share of a small row, or
        of a small remainder, would go to a large one and swamp the column's sum.
        """
        if not self.roots:
            return Footing(shift=0.0 if self.divides else np.log(size))
        if self.divides:
            return Footing(np.sqrt(np.maximum(left, LEAST_LEFT * size)))
        return Footing(np.sqrt(size), np.sqrt(size))

    def mass(self, y: Floats, footing: Footing) -> Floats | float:
        """How far a residual moves what the rows are matched on: the slope of the
        share or the amount. A root's share counts for as much as its remainder's root.
        """
        if self.roots:
            return footing.unit / footing.stretch
        place = footing.place(y)
        slope = expit(y) * expit(-y) if self.divides else np.exp(place - place.max())
        return np.maximum(slope, SMALLEST)

    def back(self, y: Floats, left: Floats, size: Floats) -> tuple[Floats, Floats]:
        """The value, and what it leaves."""
        if not self.divides:
            return size * (
                y**2 if self.roots else np.exp(y.clip(max=LARGEST_LOG))
            ), left
        if self.roots:
            return left * np.sin(y) ** 2, left * np.sin(np.pi / 2 - y) ** 2
        return left * expit(y), left * expit(-y)


@dataclass(frozen=True)
class Guesses:
    """Queries, or trials, with what the method made of them."""

    cells: Bools  # the gaps to draw, or to learn from
    fills: Floats
    later: Bools  # for each gap, whether another comes after it
    rest: Floats  # and the sum of those fills
    size: Floats
    parts: Floats  # regressors
    context: Floats

    @classmethod
    def of(
        cls, queries: Queries, fills: Floats, cells: Bools, regressors: Regressors
    ) -> Guesses:
        cells = cells & ~np.isnan(row_sums(fills))[:, None]
        fills = np.nan_to_num(fills)
        size = row_sums(queries.known) + row_sums(fills)
        size = np.where(size > 0, size, 1)
        shares = np.where(queries.target, fills, queries.values) / size[:, None]
        parts = regressors.of_parts(shares, size)
        sequence, context = order(regressors.donors), regressors.of_context(queries)
        later = rests(queries.target * 1.0, cells, sequence) > 0
        rest = rests(fills, cells, sequence)
        return cls(cells, fills, later, rest, size, parts, context)


def rests(values: Floats, cells: Bools, parts: Ints) -> Floats:
    """For each cell, the sum of the later cells and of the values outside all."""
    later, result = (values * cells)[:, parts[:0:-1]], np.zeros(values.shape)
    result[:, parts[-2::-1]] = np.cumsum(later, axis=1)
    return result + row_sums(values * ~cells)[:, None]
