"""A bounded sample of the parts, with the statistics that the checks share."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.frames.messages import count

# Shares, a day's hours, percent, per mille, a day's minutes, and ppm.
USUAL_TOTALS = (1, 24, 100, 1000, 1440, 1e6)
ROWS = 128  # enough to show a relation, and few enough to add little to a small call
WIDEST = 96  # parts; the searches grow with the square of their number
FEW = 20  # with fewer rows, chance may explain what a check saw


class Sample:
    """Some rows of some parts. ``columns`` are their positions among all parts."""

    def __init__(self, values: Floats, columns: Ints) -> None:
        self.columns = columns
        values = np.where(values >= 0, values, np.nan)  # no signalling NaN survives
        self._ordered = np.sort(values, axis=0)
        self._observed = (self._ordered >= 0).sum(axis=0)
        # A slipped decimal point would outweigh all other rows, so it is a gap here.
        third = self._ranked(np.maximum(self._observed - 3, 0))
        self.seen: Bools = values <= np.where(third > 0, 3 * third, np.inf)
        self.zeroed = np.where(self.seen, values, 0)
        self.counts = self.seen.sum(axis=0)
        self.means = self.zeroed.sum(axis=0) / np.maximum(self.counts, 1)

    @cached_property
    def distinct(self) -> Ints:
        rises = self._ordered[1:] > self._ordered[:-1]
        return rises.sum(axis=0) + (self._observed > 0)

    @cached_property
    def spreads(self) -> Floats:
        """Standard deviations, as a normal's quartiles give them."""
        seen = self._observed
        return (self._ranked(3 * seen // 4) - self._ranked(seen // 4)) / 1.35

    def only(self, kept: Bools) -> Sample:
        if kept.all():
            return self
        values = np.where(self.seen, self.zeroed, np.nan)
        return Sample(values[:, kept], self.columns[kept])

    def _ranked(self, ranks: Ints) -> Floats:
        return self._ordered[ranks, np.arange(len(ranks))]


def resting_on(number: int, noun: str = "row") -> str:
    """A sentence to end a doubt with, if it has little behind it."""
    return f" This rests on only {count(int(number), noun)}." * bool(number < FEW)


def some(values: Floats, most: int) -> Floats:
    """Rows from all over the table, out of step with any cycle in it."""
    return values if len(values) <= most else values.take(_spread(len(values), most), 0)


@lru_cache(maxsize=16)
def _spread(length: int, most: int) -> Ints:
    steps = np.arange(most)
    # Steps of the golden ratio spread evenly, and need no random state.
    jitter = steps * 0.618034 % 1 * (length // most)
    return steps * length // most + jitter.astype(int)


def quantiles(values: Floats, used: Bools, share: float) -> Floats:
    """By column, over the cells that are used; infinite if there are none."""
    ordered = np.sort(np.where(used, values, np.inf), axis=0)
    return ordered[(share * used.sum(axis=0)).astype(int), np.arange(values.shape[1])]


def runs(starts: Ints, stops: Ints, width: int) -> Bools:
    """A row for each run of adjacent columns, true in its members."""
    each = np.arange(width)
    return (starts[:, None] <= each) & (each < stops[:, None])


def run_sums(means: Floats) -> Floats:
    """At ``[start, stop]``, the sum over that run; not positive for no run."""
    edges = np.concatenate([[0], means.cumsum()])
    return edges - edges[:, None]


def precision(gram: Floats) -> Floats:
    """The inverse of a Gram matrix, also of one with an exact relation."""
    diagonal, ridged = gram.diagonal(), gram.copy()
    ridged.flat[:: len(gram) + 1] = diagonal + (1e-9 * diagonal + (diagonal == 0))
    return np.linalg.inv(ridged)
