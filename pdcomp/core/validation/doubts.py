"""Check a result against its own table."""

from __future__ import annotations

from dataclasses import dataclass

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
    """For each part, bounds that lie far outside all that its column holds."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, values: Floats) -> Ranges:
        least = column_reduce(np.fmin, values, np.inf)
        most = column_reduce(np.fmax, values, 0)
        told = (~np.isnan(values[:SAMPLE])).sum(axis=0) >= LEAST_OBSERVED
        told &= most > 0
        least, most = np.where(told, least, 1), np.where(told, most, 1)
        ratio = most / np.maximum(least, most * 1e-100 + 1e-300)
        factor = np.where(least > 0, ratio**MARGIN, (1 + MARGIN) ** 2)
        factor = np.maximum(factor, 1 + LEAST_MARGIN)
        # A small fill does less harm, and is what a row with a large part needs.
        return cls(least / factor**2 * told, np.where(told, most * factor, np.inf))

    def outside(self, before: Floats, after: Floats) -> Bools:
        """The fills beyond them, in rows that were ordinary before."""
        beyond = (after > self.high) | ((after < self.low) & (after > 0))
        if not beyond.any():
            return beyond
        gaps = np.isnan(before)
        return beyond & gaps & ~np.any(beyond & ~gaps, axis=1, keepdims=True)
