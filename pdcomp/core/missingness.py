"""Test whether the rows that lack a part differ from the complete ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pdcomp.core.arrays import Floats, Ints

LEAST_ROWS = 3  # on each side of a comparison; fewer give ranks next to nothing to tell


class Contrast(NamedTuple):
    """For each part: the observed part in which the rows that lack it differ most."""

    part: Ints  # -1 if nothing could be compared
    effect: Floats
    p_value: Floats  # corrected for the choice among the observed parts


def contrast(values: Floats) -> Contrast:
    """Rank tests of each pair of a missing and an observed part.

    The effect is Cliff's delta: the chance that a row with the gap has the larger
    value, less the chance that a complete row has.
    """
    missing = np.isnan(values)
    complete = ~missing.any(axis=1)
    width, count = values.shape[1], np.count_nonzero(complete)
    effect, p_value = np.full((2, width, width), np.nan)
    for part in range(width if count >= LEAST_ROWS else 0):
        seen = ~complete & ~missing[:, part]
        lacking, column = missing[seen].T * 1.0, values[seen, part]
        sizes = lacking.sum(axis=1)
        tested = sizes >= LEAST_ROWS
        lacking, sizes = lacking[tested], sizes[tested]
        placed = _mid_ranks(values[complete, part], column)
        effect[tested, part] = 2 * (lacking @ placed) / sizes - 1
        pooled = values[~missing[:, part], part]
        theirs = _mid_ranks(pooled, values[complete, part])
        ours = _mid_ranks(pooled, column)
        # The mean and variance of a sum of ranks, if rows were dealt at random.
        both = sizes + count
        mean = (lacking @ ours + theirs.sum()) / both
        spread = (lacking @ ours**2 + theirs @ theirs) / both - mean**2
        variance = np.maximum(spread, 1e-12) * sizes * count / (both - 1)
        # Many zeros make the sum move in jumps; allow for half of the largest.
        jump = np.diff(np.unique(np.concatenate([ours, theirs]))).max(initial=0)
        excess = np.maximum(0, np.abs(lacking @ ours - sizes * mean) - jump / 2)
        p_value[tested, part] = 2 * ndtr(-excess / np.sqrt(variance))
    tests = np.count_nonzero(~np.isnan(p_value), axis=1)
    best = np.argmin(np.nan_to_num(p_value, nan=2), axis=1)
    rows = np.arange(width)
    corrected = np.minimum(1, p_value[rows, best] * tests)
    return Contrast(np.where(tests, best, -1), effect[rows, best], corrected)


def holm(p_values: Floats) -> Floats:
    """Holm's correction over the p-values that are not NaN."""
    tests = np.count_nonzero(~np.isnan(p_values))
    order = np.argsort(p_values)[:tests]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(tests, 0, -1))
    return np.minimum(adjusted, 1)


def _mid_ranks(among: Floats, values: Floats) -> Floats:
    """The share of ``among`` below each value, with ties counted as half."""
    among = np.sort(among)
    below = among.searchsorted(values) + among.searchsorted(values, side="right")
    return below / (2 * len(among))
