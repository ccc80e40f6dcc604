"""Columns that mark something and measure nothing: censoring flags, integer codes."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats
from pdcomp.frames.doubts.sample import Sample
from pdcomp.frames.messages import listing
from pdcomp.frames.text import Kind, read_cell, tidy

MOST_CODES = 10
LONGEST_MARK = 5


def codes(sample: Sample) -> Bools:
    """Columns of a few whole numbers, among parts that are measured more finely."""
    x = sample.zeroed
    if not np.count_nonzero(whole := (x == np.rint(x)).all(axis=0)):
        return whole
    few = sample.distinct <= np.minimum(MOST_CODES, sample.counts // 4)
    low, high = np.where(sample.seen, x, np.inf).min(axis=0), x.max(axis=0)
    few &= whole & ((x > 0).sum(axis=0) >= 3) & (sample.counts >= 10)
    # A rounded measurement, such as 40 to 45, leaves out no number and starts anywhere.
    few &= (low <= 2) | (high - low >= 3 * sample.distinct) | (low == high)
    if 2 * np.sum(~whole) >= max(np.sum(~few), 1):
        return few
    # Among counts, a rare part has few values too, but zero is one of them.
    rich = sample.distinct[~few].min(initial=len(x)) > 4 * sample.distinct
    return few & rich & (low > 0) & (np.sum(~few) >= 2)


def flags(
    frame: pd.DataFrame, labels: pd.Index[Any], values: Floats, texts: list[int]
) -> list[str]:
    """Columns that call a part's number a limit, while it is still in its cell."""
    found = []
    for position in texts:
        column = frame.iloc[:, position]
        marked, boolean = _marked(column)
        if marked is None or not marked.any():
            continue
        partners, by_name = _partners(frame.columns, position)
        parts = [values[:, labels.get_loc(x)] for x in partners if x in labels]
        if boolean:
            live = any(_are_limits(part, marked, by_name) for part in parts)
        else:
            live = bool(parts) and all((part[marked] >= 0).any() for part in parts)
        if live:
            found.append(column.name)
    return [
        f"These columns seem to mark detection limits, which were taken as measured "
        f"values: {listing(found)}. Read the table with df.comp.parse(flags=), which "
        "maps each part to its column of marks, and impute the result."
    ] * bool(found)


def _marked(column: pd.Series[Any]) -> tuple[Bools | None, bool]:
    first = column.iat[0]
    if column.dtype.kind not in "ObUT" or (
        isinstance(first, str) and len(first.strip()) > LONGEST_MARK
    ):
        return None, False
    try:
        kinds = column.unique()[:20].tolist()
    except TypeError:  # cells such as lists
        return None, False
    boolean = any(isinstance(kind, bool | np.bool_) for kind in kinds)
    marks = [True] if boolean else [kind for kind in kinds if _is_mark(kind)]
    return column.isin(marks).to_numpy(dtype=bool) if marks else None, boolean


def _is_mark(cell: Any) -> bool:
    return isinstance(cell, str) and (
        tidy(cell) in ("<", "<=", ">", ">=") or read_cell(cell).kind == Kind.BELOW
    )


def _partners(columns: pd.Index[Any], position: int) -> tuple[list[Any], bool]:
    """The column whose name is within the flag's, or else those on either side."""
    name = str(columns[position])
    within = [
        label
        for label in columns.delete(position)
        if re.search(rf"(?<![A-Za-z]){re.escape(str(label))}(?![a-z\d])", name)
    ]
    if within:
        return [max(within, key=lambda label: len(str(label)))], True
    return list(columns[max(position - 1, 0) : position + 2]), False


def _are_limits(part: Floats, marked: Bools, by_name: bool) -> bool:
    """True may mean anything, but limits are low, and the same few recur."""
    limits, rest = part[marked & (part > 0)], part[~marked & (part > 0)]
    if not len(limits) or not len(rest):
        return False
    low = np.median(limits) <= np.quantile(rest, 0.1 if by_name else 0.02)
    return bool(low and (by_name or 4 * len(np.unique(limits)) <= len(limits)))
