"""All doubts about a table that can be had before imputing, the cheap gates first."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats, row_dots, row_sums
from pdcomp.frames.cells import is_number_dtype
from pdcomp.frames.doubts import blanks, layout, marks, subtotals, units
from pdcomp.frames.doubts.names import named_like_labels
from pdcomp.frames.doubts.sample import (
    ROWS,
    USUAL_TOTALS,
    WIDEST,
    Sample,
    precision,
    resting_on,
    some,
)
from pdcomp.frames.doubts.sums import rows_of_sums
from pdcomp.frames.messages import listing


def doubts(
    frame: pd.DataFrame,
    labels: pd.Index[Any],
    values: Floats,
    *,
    named: bool,
    used: Collection[Hashable],
    limits: Floats | None = None,
) -> list[str]:
    """Lines for the call's warning.

    ``values`` are the parts in the rows of ``frame``, in one unit as far as the caller
    said. ``named`` is whether the caller chose them, and ``used`` holds the columns
    that other options name. A gap with one of the ``limits`` is no blank.
    """
    if not values.size:
        return []
    with np.errstate(all="ignore"):
        lines = []
        if texts := _texts(frame, labels, used):
            if not named and (long := layout.long_format(frame, labels, values, texts)):
                return long
            lines += marks.flags(frame, labels, values, texts)
            lines += [] if named else marks.among_numbers(frame, texts, 16 * ROWS)
        if len(labels) < 2:
            return lines
        plain = values
        if limits is not None:
            plain = np.where(limits[:, : len(labels)] > 0, 0, values)
        lines += blanks.mean_zero(plain)
        rows = some(values, 16 * ROWS)
        sums = row_sums(rows)
        if _closed(ordered := np.sort(sums[sums > 0])):
            # A row of sums would be first or last, where the sample need not reach.
            ends = np.fmax(values[0], values[-1]) > 1.1 * ordered[0]
            if np.count_nonzero(ends) or ordered[-1] > 1.9 * ordered[len(ordered) // 2]:
                lines += rows_of_sums(frame, labels, values)
            return lines
        if turned := layout.transposed(values):
            return lines + turned
        lines += rows_of_sums(frame, labels, values)
        return lines + _columns(labels, rows, some(rows[sums > 0], ROWS), named)


def _texts(
    frame: pd.DataFrame, labels: pd.Index[Any], used: Collection[Hashable]
) -> list[int]:
    """The positions of the columns that are not numeric and that no option names."""
    if frame.shape[1] == len(labels):
        return []
    taken = {*labels.tolist(), *used}
    others = [i for i, label in enumerate(frame.columns.tolist()) if label not in taken]
    dtypes = frame.dtypes.tolist() if others else []
    return [i for i in others if not is_number_dtype(dtypes[i])]


def _closed(ordered: Floats) -> bool:
    """Whether the complete rows sum to a usual total, so that no column is too many."""
    if (size := len(ordered)) < 3:
        return False
    low, middle, high = ordered[size // 5], ordered[size // 2], ordered[-1 - size // 5]
    # Analyses fall short of their total more often than they exceed it.
    return high < 1.06 * low and any(0.9 < middle / t < 1.01 for t in USUAL_TOTALS)


def _determined(complete: Floats) -> tuple[bool, bool]:
    """Whether some columns all but determine another, and whether a constant."""
    rows = np.ones((len(complete), complete.shape[1] + 1))
    rows[:, 1:] = complete / (complete.sum(axis=0) + 1e-300) * len(complete)
    rows /= row_sums(rows)[:, None]
    # The few rows that break a relation have the most leverage.
    leverage = row_dots(rows @ precision(rows.T @ rows), rows)
    rows = rows[leverage.argsort()[: -1 - len(rows) // 12]]
    gram = rows.T @ rows
    misses = (precision(gram).diagonal() * gram.diagonal()) ** -0.5
    return misses[1:].min() < 1.5 * subtotals.CLOSE, misses[0] < 0.08


def _columns(
    labels: pd.Index[Any], rows: Floats, complete: Floats, named: bool
) -> list[str]:
    sparse = len(complete) < len(labels) + 5
    related, steady = (True, True) if sparse else _determined(complete)
    if named and not (related or steady):
        return []
    # With many gaps, it takes more rows to see a few columns together.
    sample = Sample(some(rows, 3 * ROWS if sparse else ROWS), np.arange(len(labels)))
    lines, kept = [], sample.means > 0
    if not named and np.count_nonzero(coded := marks.codes(sample)):
        kept &= ~coded
        if (coded := coded & ~named_like_labels(labels)).any():
            lines.append(
                f"These columns hold a few whole numbers, like codes, but were taken "
                f"as parts: {listing(labels[coded], 20)}. Pass codes as covariates=, "
                "or leave them out of parts=." + resting_on(sample.counts[coded].min())
            )
    if len(labels) > WIDEST:  # the small parts of a wide table do the least harm
        kept[np.argsort(-sample.means)[WIDEST:]] = False
    if np.count_nonzero(kept) < 3 or len(rows) < units.LEAST_ROWS:
        return lines
    sample = sample.only(kept)
    if found := subtotals.find(sample, related=related, sparse=sparse, named=named):
        few = resting_on(sample.counts[list(found)].min())
        lines.append(subtotals.describe(found, labels[sample.columns]) + few)
        sample = sample.only(~np.isin(range(kept.sum()), list(found)))
    mixed = units.check(sample, labels, sparse=sparse) if steady else []
    return lines + [line + resting_on(sample.counts.max()) for line in mixed]
