"""Check a result against its own table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, column_reduce
from pdcomp.core.data.table import Table
from pdcomp.core.simplex import Scale
from pdcomp.core.validation.hiding import Trials

SAMPLE = 1000
LEAST_ROWS = 12
CLEARLY_WORSE = 1.5  # times the median's error, and by so many standard errors:
STANDARD_ERRORS = 6.0
LEAST_OBSERVED = 20
MARGIN = 0.75  # of a part's range, on the scale of logarithms or roots
LEAST_MARGIN = 0.1  # of its values


def worse_than_median(trials: Trials, fills: Floats, donors: Table) -> Ints:
    """The parts whose hidden cells were clearly further off than their median is."""
    scale, some = Scale(donors.has_zero), donors.values[:: 1 + len(donors) // SAMPLE]
    # A row that was hidden twice tells no more than once.
    row, part = np.nonzero(trials.scored & ~np.isnan(fills))
    _, first = np.unique(trials.row[row] * len(some.T) + part, return_index=True)
    row, part = row[first], part[first]
    truth = scale.forward(trials.truth[row, part])
    ours = np.abs(scale.forward(fills[row, part]) - truth)
    theirs = np.abs(scale.forward(np.median(some, axis=0))[part] - truth)
    count = np.bincount(part, minlength=len(some.T))

    def mean(cells: Floats) -> Floats:
        return np.bincount(part, cells, len(count)) / count.clip(1)

    excess = mean(ours - theirs)
    error = np.sqrt(mean((ours - theirs - excess[part]) ** 2) / count.clip(1))
    clear = (excess > STANDARD_ERRORS * error) & (
        excess > 1e-3 * mean(np.abs(truth)) * scale.roots + 1e-3 * (not scale.roots)
    )
    worse = mean(ours**2) > CLEARLY_WORSE**2 * mean(theirs**2)
    return np.flatnonzero(clear & worse & (count >= LEAST_ROWS))


@dataclass(frozen=True)
class Ranges:
    """What each part's column holds; anything, if it has too few values to tell."""

    least: Floats
    most: Floats

    @classmethod
    def of(cls, values: Floats) -> Ranges:
        most = column_reduce(np.fmax, values, 0)
        told = ((~np.isnan(values[:SAMPLE])).sum(axis=0) >= LEAST_OBSERVED) & (most > 0)
        least = column_reduce(np.fmin, values, np.inf)
        return cls(np.where(told, least, 0), np.where(told, most, np.inf))

    @cached_property
    def _factor(self) -> Floats:
        """By so many times, a value lies far outside the range."""
        factor, positive = np.full(len(self.most), (1 + MARGIN) ** 2), self.least > 0
        share = np.maximum(self.least / self.most, 1e-100)
        factor[positive] = np.maximum(share[positive] ** -MARGIN, 1 + LEAST_MARGIN)
        return factor

    @property
    def high(self) -> Floats:
        return self.most * self._factor

    def outside(self, before: Floats, after: Floats) -> Bools:
        """The fills far outside, in rows that were ordinary before."""
        if not (beyond := (after > self.most) | (after < self.least)).any():
            return beyond
        # A small fill does less harm, and is what a row with a large part needs.
        low = self.least / self._factor**2
        beyond = (after > self.high) | ((after < low) & (after > 0))
        gaps = np.isnan(before)
        return beyond & gaps & ~np.any(beyond & ~gaps, axis=1, keepdims=True)
