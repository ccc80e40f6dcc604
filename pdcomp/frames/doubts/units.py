"""Columns that share a sum, beside others that do not belong in it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums
from pdcomp.frames.doubts.sample import Sample, precision, quantiles, run_sums, runs
from pdcomp.frames.messages import listing

LEAST_ROWS = 6  # with fewer, some set of columns has a steady sum by chance


def check(sample: Sample, labels: pd.Index[Any], *, sparse: bool) -> list[str]:
    found = _steady_set(sample, sample.means)
    if found is None and sparse:  # blanks may stand for nothing, or for an alternative
        found = _steady_set(sample, 0 * sample.means)
    if found is None:
        return []
    members, total = found
    labels = labels[sample.columns]
    by_size = np.argsort(-sample.zeroed.sum(axis=0), kind="stable")
    inside, outside = by_size[members[by_size]], by_size[~members[by_size]]
    start = f"Columns such as {listing(labels[inside], 3)} sum to about {total:.3g}"
    others = listing(labels[outside])
    if (bound := _bound(sample, members)) is not None:
        return [
            f"{start} without {others}, which seem to lie within "
            f"{listing(labels[[bound]])} and so count twice. If it is their subtotal, "
            "say so with aggregates=; end its list with ... if it has more members."
        ]
    small = sample.means[outside].max() < total
    return [
        f"{start}, but others were added to them as if in one unit: {others}. Leave "
        "what is not a part out of parts=, or pass it as covariates=; convert every "
        "part in another unit with scale= (1e-4 from ppm to percent)."
        + (" Subtotals and their members go in aggregates=." if small else "")
    ]


def _steady_set(sample: Sample, fills: Floats) -> tuple[Bools, float] | None:
    """The columns whose sum is steadiest, if the others add much to it, and the sum."""
    filled = np.where(sample.seen, sample.zeroed, fills)
    means = filled.sum(axis=0) / len(filled)
    centred = filled - means
    gram = centred.T @ centred
    sets = _candidates(means, gram)
    sizes, scatter, apart = sets @ means, row_dots(sets @ gram, sets), gram.diagonal()
    sets = sets[
        (scatter < np.fmax(0.7 * sets @ apart, len(filled) * (0.04 * sizes) ** 2))
        & (_like_shares(sizes) | (scatter < 0.4 * sets @ apart))
        & (1.12 * sizes < means.sum())
        & (row_sums(sets) > 1)
    ]
    if not len(sets):
        return None
    # A row shows the sum if its gaps are in members that hardly vary.
    variances = (fills > 0) * apart / np.maximum(sample.counts, 1)
    lacking = ~sample.seen @ (sets * variances).T / (sets @ variances + 1e-300)
    used = lacking <= np.sort(lacking, axis=0)[len(filled) // 5].clip(0.02, 0.2)
    sums, rows = filled @ sets.T, used.sum(axis=0)
    totals = quantiles(sums, used, 0.5)
    spreads = quantiles(np.abs(sums - totals), used, 0.7) / totals
    offset = spreads * totals / np.sqrt(sets @ sample.spreads**2)
    # A sum of 100 needs little more evidence; any other must be all but exact.
    likely = (spreads < 0.05) & (offset < 0.9 * np.exp(-3.5 / np.sqrt(rows)))
    likely |= (spreads < 0.03) & (np.abs(totals - 99.5) < 2) & (rows >= 20)
    # What rows hold, not what their gaps might: those may be alternatives.
    reached = np.sort(row_sums(sample.zeroed))[19 * len(filled) // 20]
    rest = np.fmin(means.sum() - sets @ means, reached - totals)
    good = (
        (likely & _like_shares(totals) | (spreads < 0.01) & (offset < 0.2 - rows**-0.7))
        & (rows >= LEAST_ROWS)
        # Less than this may be true parts, such as the loss on ignition.
        & (rest > totals * np.fmax(0.12, 5 * spreads))
        & ~_like_shares((totals + rest) / 1.06)
        # One steady column, or a few repeated values, make no composition.
        & ((sets * means).max(axis=1) < 0.98 * totals)
        & (sets @ (sample.distinct >= LEAST_ROWS) > 1)
    )
    if not good.any():
        return None
    good &= spreads <= 1.2 * spreads[good].min() + 1e-9
    best = np.argmax(good * (1 + row_sums(sets)))
    return sets[best] > 0, float(totals[best])


def _like_shares(sums: Floats) -> Bools:
    """Near 100 or 1, with more room below: an analysis seldom has every part."""
    return (np.abs(sums - 98) < 7) | (np.abs(sums - 0.98) < 0.07)


def _candidates(means: Floats, gram: Floats) -> Floats:
    """Adjacent columns, the smallest columns, and each with those that offset it."""
    starts, stops = np.nonzero(_like_shares(run_sums(means)))
    adjacent = runs(starts, stops, len(means))
    inverse = precision(gram)
    offsetting = np.abs(inverse / inverse.diagonal()[:, None] - 1) < 0.7
    sets = [adjacent, means <= means[:, None], offsetting]
    return np.concatenate(sets, dtype=float)


def _bound(sample: Sample, members: Bools) -> int | None:
    """The member that holds the sum of the other columns, and moves with it."""
    rest = sample.zeroed @ ~members
    for part in np.flatnonzero(members):
        rows = sample.seen[:, part] & (rest > 0)
        ours, theirs = sample.zeroed[rows, part], rest[rows]
        if (
            len(ours) >= LEAST_ROWS
            and np.mean(theirs <= 1.02 * ours) > 0.85
            and np.mean(theirs > ours / 3) > 0.5
            and np.corrcoef(ours, theirs)[0, 1] > 0.3 + 2 / np.sqrt(len(ours))
        ):
            return int(part)
    return None
