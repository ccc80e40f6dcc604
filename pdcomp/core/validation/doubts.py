"""What held-out fills show to be wrong with a method on this table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Floats, Ints, strided
from pdcomp.core.data.table import Table
from pdcomp.core.validation.scoring import Hidden

SAMPLE = 1000  # donors that are enough for a median
LEAST_ROWS = 12  # with fewer, a standard error is itself too unsure
# Set so that clean tables raise under 1% of false alarms in benchmarks/doubts.py.
CLEARLY_WORSE, STANDARD_ERRORS = 1.5, 6.0
NEGLIGIBLE = 1e-3  # a relative error that nobody minds, however clear it is
SUM_MOVED = 0.05  # of a column's sum: enough to show in a published figure
SUM_STANDARD_ERRORS = 3.0  # by luck, one part in 400


class Doubts(NamedTuple):
    worse: Ints  # the parts in which the fills lose to the median
    # By part, |mean(fill - truth)| less its standard error, over mean(truth); 0 where
    # it may be luck.
    bias: Floats

    @classmethod
    def of(cls, hidden: Hidden, fills: Floats, donors: Table) -> Doubts:
        cells = _Cells(hidden, fills)
        miss = cells.fills - cells.truth
        bias, usual = np.abs(cells.mean(miss)), cells.mean(cells.truth)
        error = cells.standard_error(miss)
        clear = (bias > SUM_STANDARD_ERRORS * error) & (usual > 0)
        bias = np.divide(bias - error, usual, out=np.zeros(len(bias)), where=clear)
        return cls(worse_than_median(hidden, fills, donors), bias)

    def moved_sums(self, gap_share: Floats) -> Ints:
        """The parts whose column sum the fills move, given how much of it they are."""
        return np.flatnonzero(gap_share * self.bias > SUM_MOVED)


class _Cells:
    """The scored cells. A row that was hidden twice tells no more than once."""

    def __init__(self, hidden: Hidden, fills: Floats) -> None:
        width = fills.shape[1]
        row, part = np.nonzero(hidden.scored & ~np.isnan(fills))
        _, first = np.unique(hidden.row[row] * width + part, return_index=True)
        row, self.part = row[first], part[first]
        self.truth, self.fills = hidden.truth[row, self.part], fills[row, self.part]
        self.count = np.bincount(self.part, minlength=width)

    def mean(self, cells: Floats) -> Floats:
        return np.bincount(self.part, cells, len(self.count)) / self.count.clip(1)

    def standard_error(self, cells: Floats) -> Floats:
        variance = self.mean((cells - self.mean(cells)[self.part]) ** 2)
        error = np.sqrt(variance / self.count.clip(1))
        return np.where(self.count < LEAST_ROWS, np.inf, error)


def worse_than_median(hidden: Hidden, fills: Floats, donors: Table) -> Ints:
    """The parts whose hidden cells were clearly further off than their median is."""
    cells, some = _Cells(hidden, fills), strided(donors.values, SAMPLE)
    scale = donors.scale[cells.part]
    truth = scale.forward(cells.truth)
    ours = np.abs(scale.forward(cells.fills) - truth)
    theirs = np.abs(scale.forward(np.median(some, axis=0)[cells.part]) - truth)
    excess, mean = cells.mean(ours - theirs), cells.mean
    clear = excess > STANDARD_ERRORS * cells.standard_error(ours - theirs)
    clear &= excess > NEGLIGIBLE * np.where(donors.scale.roots, mean(np.abs(truth)), 1)
    return np.flatnonzero(clear & (mean(ours**2) > CLEARLY_WORSE**2 * mean(theirs**2)))
