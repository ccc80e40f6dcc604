"""What to tell the owner of a table that is refused, so that one more try is enough."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats
from pdcomp.errors import CompositionError
from pdcomp.frames import cells
from pdcomp.frames.doubts import columns
from pdcomp.frames.doubts.names import named_like_labels
from pdcomp.frames.doubts.table import doubts
from pdcomp.frames.messages import listing
from pdcomp.frames.text import mostly_numbers

MOST_CODES = 3  # distinct negative values in a column; more are measurements


def for_bad_cells(labels: pd.Index[Any], values: Floats) -> str:
    """The way out for negative or infinite cells, the likeliest cause first."""
    with np.errstate(invalid="ignore"):
        negative, positive = values < 0, values > 0
    if not negative.any():
        return "Correct the cells, or make them NaN if they are unknown."
    kinds = [np.unique(x[below]) for x, below in zip(values.T, negative.T, strict=True)]
    signed = negative.any(axis=0) & (
        (np.array([len(kind) for kind in kinds]) > MOST_CODES)
        | ~positive.any(axis=0)
        | named_like_labels(labels)
    )
    if signed.any():
        return (
            f"If these are not parts, leave them out of parts=, or pass them as "
            f"coordinates= or covariates=: {listing(labels[signed], 20)}. If they are, "
            "correct the cells."
        )
    code = float(values[negative].min())
    # A limit is small; a code is large, or a row of nines.
    large = -code > np.median(values[positive & negative.any(axis=0)])
    if large or set(f"{-code:g}") == {"9"}:
        codes = {code: "missing"}
        reading = f"If {code:g} means missing, use df.comp.parse(codes={codes})."
    else:
        reading = (
            f"If {code:g} means <{-code:g}, use df.comp.parse(negative='limit'); if it "
            "means missing, parse(negative='missing')."
        )
    return f"{reading} Else correct the cells, or leave the column out of parts=."


def other_doubts(frame: pd.DataFrame, exclude: Sequence[Hashable]) -> list[str]:
    """The doubts that the table would meet next, from its plain numbers."""
    if not frame.columns.is_unique or frame.empty:
        return []
    read = {}
    for position, (label, column) in enumerate(frame.items()):
        if label in exclude:
            continue
        if cells.holds_numbers(column):
            read[position] = cells.column_floats(column)
        elif mostly_numbers(column):
            numbers = pd.to_numeric(column.astype(str), errors="coerce")
            read[position] = numbers.to_numpy(dtype=float, na_value=np.nan)
    if not read:
        return []
    labels, values = frame.columns[list(read)], np.column_stack(list(read.values()))
    with np.errstate(all="ignore"):
        # Cells that were refused count as gaps.
        values = np.where((values >= 0) & (values < cells.LARGEST), values, np.nan)
        kept = np.flatnonzero((values >= 0).any(axis=0))
        labels, values, lines = labels[kept], values[:, kept], []
        if len(labels) > 1:
            with suppress(CompositionError):
                # A list to paste would rest on cells that are yet to be read.
                lines = [x for x in columns.check(labels, values) if "parts=[" not in x]
    return lines + doubts(frame, labels, values, named=False, used=exclude)
