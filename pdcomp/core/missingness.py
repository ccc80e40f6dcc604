"""Test whether the rows that lack a part differ from the complete ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.workers import Workers

LEAST_ROWS = 3  # on each side of a comparison; fewer give ranks next to nothing to tell


class Contrast(NamedTuple):
    """For each part: the observed part in which the rows that lack it differ most."""

    part: Ints  # -1 if nothing could be compared
    effect: Floats
    p_value: Floats  # corrected for the choice among the observed parts


def contrast(values: Floats, workers: Workers) -> Contrast:
    """Rank tests of each pair of a missing and an observed part.

    The effect is Cliff's delta: the chance that a row with the gap has the larger
    value, less the chance that a complete row has.
    """
    missing = np.isnan(values)
    complete, width = ~missing.any(axis=1), values.shape[1]
    best, tests = np.full(width, -1), np.zeros(width, dtype=int)
    effect, least = np.full((2, width), np.nan)
    gappy = np.flatnonzero(missing.sum(axis=0) >= LEAST_ROWS)
    lacking = missing[~complete][:, gappy] * 1.0

    def compare(part: int) -> None:
        """Keep only each gap's least p-value, as all would be parts by parts."""
        column = values[:, part]
        tested, delta, p_value = _tests(column[complete], column[~complete], lacking)
        tests[own := gappy[tested]] += 1
        wins = ~(p_value >= least[own])
        own = own[wins]
        best[own], effect[own], least[own] = part, delta[wins], p_value[wins]

    if len(gappy) and np.count_nonzero(complete) >= LEAST_ROWS:
        workers.serial().map(compare, range(width), "comparing")
    return Contrast(best, effect, np.minimum(1, least * tests))


def _tests(
    complete: Floats, others: Floats, lacking: Floats
) -> tuple[Ints, Floats, Floats]:
    """In one part, the complete rows against the others that lack each further part.

    Returns which of those parts could be tested, their effects and their p-values.
    """
    seen, count = ~np.isnan(others), len(complete)
    pooled = np.append(complete, others[seen])
    theirs, ours = np.split(_mid_ranks(pooled, pooled), [count])
    terms = np.zeros((4, len(others)))
    terms[:, seen] = (
        np.ones(len(ours)),
        _mid_ranks(complete, others[seen]),
        ours,
        ours**2,
    )
    sums = terms @ lacking
    tested = np.flatnonzero(sums[0] >= LEAST_ROWS)
    sizes, placed, ranks, squares = sums.take(tested, axis=1)
    # The mean and variance of a sum of ranks, if rows were dealt at random.
    both = sizes + count
    mean = (ranks + theirs.sum()) / both
    spread = (squares + theirs @ theirs) / both - mean**2
    variance = np.maximum(spread, 1e-12) * sizes * count / (both - 1)
    # Many zeros make the sum move in jumps; allow for half of the largest.
    jump = np.diff(np.unique(np.concatenate([ours, theirs]))).max(initial=0)
    excess = np.maximum(0, np.abs(ranks - sizes * mean) - jump / 2)
    return tested, 2 * placed / sizes - 1, 2 * ndtr(-excess / np.sqrt(variance))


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
