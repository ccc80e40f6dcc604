"""Flag the fills that lie far outside all that their column holds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdcomp.core.arrays import Bools, Floats, column_reduce
from pdcomp.core.data.rows import Rows
from pdcomp.core.data.status import Status

SAMPLE = 1000  # rows that are enough to tell whether a part has that many values:
LEAST_OBSERVED = 20  # one new value in ten lies outside the range of so many
# Of a part's range, on the scale of logarithms or roots: from 20 normal values, about
# 4.7 standard deviations from their mean.
MARGIN = 0.75
LEAST_MARGIN = 0.1  # of its values, for a part that hardly varies
# These have a warning of their own, which names the cause.
EXPLAINED = Status.FAR_BELOW_TOTAL | Status.FAR_ABOVE_DONORS | Status.AT_TOTAL


def in_range(rows: Rows, ranges: Ranges) -> tuple[Rows, Bools]:
    """Also returns the cells that are not."""
    outside = ranges.outside(rows.given.values, rows.values)
    if not outside.any():
        return rows, outside
    # What subtraction finds may be next to nothing, and needs no warning.
    subtracted = rows.took(Status.SUBTRACTED)
    outside[subtracted] &= rows.values[subtracted] > ranges.high
    outside[rows.given.censored] = outside[rows.took(EXPLAINED)] = False
    status = np.where(outside.any(axis=1), Status.OUT_OF_RANGE.value, 0)
    return rows.after(rows.values, status), outside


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
