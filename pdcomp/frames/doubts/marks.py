"""Columns that mark something and measure nothing: censoring flags, integer codes."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.frames.doubts.names import named_like_labels, names_within
from pdcomp.frames.doubts.sample import ROWS, WIDEST, Sample
from pdcomp.frames.messages import listing, plain
from pdcomp.frames.text import (
    QUANTITIES,
    Kind,
    are_identifiers,
    read_cell,
    text_or_number,
    tidy,
)

MOST_CODES = 10  # distinct values; with more, a column may as well be a small count
# Distinct limits in a part, if nothing but its values speaks of limits. A lab has one
# or a few, whereas a group of low measurements has many values.
MOST_LIMITS = 4
MOST_MARKS = 20  # distinct cells in a column of flags; one with more holds labels
_YES_OR_NO = frozenset({"y", "n", "yes", "no", "t", "f", "true", "false", ""})
_LIKE_A_NUMBER = re.compile(r"[\W_]*\d|\s*[(#]")
# 0.5U, (D), #DIV/0!
_STANDS_FOR_A_NUMBER = re.compile(r"\d*[.,]\d+ ?[A-Za-z]{1,2}|\([A-Z]\)|#[A-Z/0]+[!?]")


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


def among_numbers(frame: pd.DataFrame, texts: list[int], most_rows: int) -> list[str]:
    """Text columns that were left out, although they mix numbers with marks."""
    found = {}
    for position in texts:
        column = frame.iloc[:: 1 + len(frame) // most_rows, position]
        if marks := _marks_among_numbers(column):
            found[column.name] = marks
    if not found:
        return []
    marks = list(dict.fromkeys(mark for own in found.values() for mark in own))
    return [
        f"These columns mix numbers with text that is no number ({listing(marks)}), so "
        f"they were left out of the parts: {listing(list(found), 20)}. If they are "
        f"parts, use df.comp.parse(codes={{{marks[0]!r}: ...}}) to say what each text "
        "means: 'missing', a bound such as '<0.5', a pair of bounds, or a number. If "
        "not, name the true parts with parts=."
    ]


def _marks_among_numbers(column: pd.Series[Any]) -> list[str]:
    kinds = [text_or_number(kind) for kind in _kinds(column)]
    # Most columns of labels have no cell that even starts like a number.
    if not any(not isinstance(k, str) or _LIKE_A_NUMBER.match(k) for k in kinds):
        return []
    cells = [(kind, read_cell(kind)) for kind in kinds]
    numbers = [k for k, cell in cells if cell.kind in QUANTITIES and not cell.hours]
    marks = [str(k).strip() for k, cell in cells if cell.kind >= Kind.UNCLEAR]
    if not numbers:
        return marks if all(map(_STANDS_FOR_A_NUMBER.fullmatch, marks)) else []
    if all(str(number).strip().removesuffix(".0").isdigit() for number in numbers):
        # Whole numbers may be names, as among many others.
        forms = {re.sub(r"^[\d\W]+", "", mark) for mark in marks}
        named = named_like_labels(pd.Index([column.name], tupleize_cols=False))[0]
        if len(forms) > MOST_CODES or named or are_identifiers(kinds):
            return []
    return marks


def flags(
    frame: pd.DataFrame, labels: pd.Index[Any], values: Floats, texts: list[int]
) -> list[str]:
    """Columns that call a part's number a limit, while it is still in its cell."""
    found, hint = [], ""
    partners = cache(lambda: _partners(frame.columns, labels))
    for position in texts:
        column = frame.iloc[:, position]
        if len(_kinds(column.iloc[:ROWS])) > MOST_MARKS:
            continue
        kinds = _kinds(column)[:MOST_MARKS]
        signs = [kind for kind in kinds if _is_mark(kind)]
        if not signs and not 0 < len(kinds) <= 2:
            continue
        parts, by_name = partners()(position)
        if signs:
            marked = column.isin(signs).to_numpy(dtype=bool)
            if len(parts) and (values[:, parts][marked] >= 0).any(axis=0).all():
                found.append(column.name)
            continue
        # Yes and no, in whatever words and either way round.
        by_name = by_name and all(tidy(str(kind)) in _YES_OR_NO for kind in kinds)
        parts = parts if by_name or len(labels) > WIDEST else np.arange(len(labels))
        some_values, some_marks = values[: 16 * ROWS, parts], column.iloc[: 16 * ROWS]
        for kind in kinds:
            marked = some_marks.isin([kind]).to_numpy(dtype=bool)
            if (limited := _are_limits(some_values, marked, by_name)).any():
                found.append(column.name)
                meanings = {plain(k): "<" if k is kind else "measured" for k in kinds}
                pair = {plain(labels[parts[limited.argmax()]]): plain(column.name)}
                hint = f" Here that may be flags={pair}, codes={meanings}."
                break
    return [
        f"These columns seem to mark detection limits, which were taken as measured "
        f"values: {listing(found)}. Read the table with df.comp.parse(flags=), which "
        f"maps each part to its column of marks, and impute the result.{hint}"
    ] * bool(found)


def _kinds(column: pd.Series[Any]) -> list[Any]:
    """The distinct cells of a column of text or booleans."""
    if column.dtype.kind not in "ObUT":
        return []
    try:
        return [kind for kind in column.unique().tolist() if not pd.isna(kind)]
    except (TypeError, ValueError, NotImplementedError):  # cells such as lists
        return []


def _is_mark(cell: Any) -> bool:
    return isinstance(cell, str) and (
        tidy(cell) in ("<", "<=", ">", ">=") or read_cell(cell).kind == Kind.BELOW
    )


def _partners(
    columns: pd.Index[Any], labels: pd.Index[Any]
) -> Callable[[int], tuple[Ints, bool]]:
    """From a flag to the part whose name is within its own, or else to those on either
    side of it; and whether it went by the name.
    """
    within = names_within(columns, r"(?<![A-Za-z])", r"(?![a-z\d])")

    def partners(position: int) -> tuple[Ints, bool]:
        named = within(position)[:1]
        near = columns[named or slice(max(position - 1, 0), position + 2)]
        parts = np.unique(labels.get_indexer_for(near))
        return parts[parts >= 0], bool(named)

    return partners


def _are_limits(parts: Floats, marked: Bools, by_name: bool) -> Bools:
    """Yes may mean anything, but limits are low, and the same few recur."""
    limits, rest = (np.where(parts > 0, parts, np.nan)[m] for m in (marked, ~marked))
    if not len(limits) or not len(rest):
        return np.zeros(parts.shape[1], dtype=bool)
    ordered, count = np.sort(limits, axis=0), (limits > 0).sum(axis=0)
    middle = ordered[count // 2, np.arange(len(count))]
    others = (rest > 0).sum(axis=0)
    under, at = (rest < middle).sum(axis=0), (rest == middle).sum(axis=0)
    # Limits change, so a few measurements lie under the usual one.
    low = (count > 0) & (others > 0) & (under <= (0.1 if by_name else 0.02) * others)
    if by_name:
        return low
    # A group that is merely low has many values, or goes on among the other rows.
    distinct = 1 + (ordered[1:] > ordered[:-1]).sum(axis=0)
    piled = (4 * distinct <= count) & (distinct <= MOST_LIMITS) & (count >= 5)
    return low & piled & (at <= 0.1 * others)
