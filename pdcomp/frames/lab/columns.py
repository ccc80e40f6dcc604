"""Tell parts from labels, and read each cell as far as it can be on its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Ints
from pdcomp.core.workers import Workers
from pdcomp.frames import text
from pdcomp.frames.cells import column_floats, is_number_dtype
from pdcomp.frames.doubts.marks import among_numbers
from pdcomp.frames.lab.codes import Codes, Reading
from pdcomp.frames.lab.sheet import Column, Findings
from pdcomp.frames.messages import listing
from pdcomp.frames.text import Kind

_MANY_LABELS = 1000  # cells; of more, a sample tells labels without reading them all


def read_columns(
    frame: pd.DataFrame,
    positions: Sequence[int],
    named: Collection[int],
    codes: list[Codes],
    findings: Findings,
    workers: Workers,
) -> dict[int, Column]:
    """The columns that are named as parts, and those that hold measurements."""
    columns, doubtful, left = {}, [], []

    def sort_out(position: int) -> None:
        column = frame.iloc[:, position]
        if is_number_dtype(column.dtype):
            columns[position] = _read_numbers(column, codes[position])
        elif is_text(column) or (position in named and column.dtype.kind != "m"):
            read = _read_texts(column, codes[position], position not in named)
            if read is not None:
                columns[position] = read
            elif _has_bounds(column):
                doubtful.append(position)
            else:
                left.append(position)

    workers.serial().map(sort_out, positions, "reading")
    findings.notes.extend(among_numbers(frame, left, len(frame) + 1))
    if doubtful:
        findings.notes.append(
            f"Columns hold bounds but mostly other text, so they were left as they "
            f"are: {listing(frame.columns[doubtful])}. If they are parts, name the "
            "parts with parts=, to see which cells cannot be read."
        )
    return columns


def find_clocks(
    labels: pd.Index[Any], columns: dict[int, Column], findings: Findings
) -> list[int]:
    """The columns in h:mm that stand beside numbers, and so may be times of day."""
    timed, others = [], False
    for position, column in columns.items():
        numbers = np.isin(column.kinds, text.QUANTITIES) & ~column.coded
        bare = (numbers & ~column.hours & (column.with_point != 0)).sum()
        if column.hours.sum() >= max(bare, 1):
            timed.append(position)
        elif bare:
            others = True
    if not others:
        return []
    # One such column is the usual time of sampling, unless it runs past midnight.
    if len(timed) > 1 or any((columns[p].with_point > 24).any() for p in timed):
        findings.notes.append(
            f"Columns in h:mm stand beside numbers, so they were left as text: "
            f"{listing(labels[timed])}. If they are durations and not times of day, "
            "name the parts with parts=."
        )
    return timed


def is_text(column: pd.Series[Any]) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return types.is_string_dtype(dtype)


def _has_bounds(column: pd.Series[Any]) -> bool:
    """Whether the first cells have both a number and a sign such as ``<``."""
    values = distinct_cells(column.iloc[:_MANY_LABELS])[1]
    signed = any(text.tidy(str(value)).startswith(("<", ">")) for value in values)
    return signed and any(text.read_cell(v).kind in text.QUANTITIES for v in values)


def _read_numbers(column: pd.Series[Any], codes: Codes) -> Column:
    values = column_floats(column)
    blank = np.isnan(values)
    meaning = codes.of_text("")
    kind, number, lower = meaning or Reading(Kind.BLANK)
    kinds = np.where(blank, kind, Kind.NUMBER).astype(np.int8)
    values = np.where(blank, number, values)
    never, coded = np.zeros_like(blank), blank & (meaning is not None)
    lowers = np.where(blank, lower, np.nan)
    return Column(kinds, values, values, never, never, ~blank, coded, lowers)


def _read_texts(
    column: pd.Series[Any], codes: Codes, unless_labels: bool
) -> Column | None:
    which, distinct = distinct_cells(column)
    if unless_labels and len(distinct) > _MANY_LABELS:
        sample = text.sample(np.array(distinct, dtype=object))
        if all(text.read_cell(v).kind in (Kind.LABEL, Kind.BLANK) for v in sample):
            return None

    written = [text.read_cell(value) for value in distinct]
    meanings = [codes.of_text(value) for value in distinct]
    if unless_labels and (
        _are_labels(written, meanings, which) or text.are_identifiers(distinct)
    ):
        return None
    kinds, *said = zip(*map(_with_meaning, written, meanings), strict=True)
    numeric = [not isinstance(value, str) for value in distinct]
    coded = [meaning is not None for meaning in meanings]
    lower = [np.nan if meaning is None else meaning.lower for meaning in meanings]
    fields = np.array(kinds, dtype=np.int8), *said, numeric, coded, lower
    return Column._make(np.asarray(field)[which] for field in fields)


def distinct_cells(column: pd.Series[Any]) -> tuple[Ints, list[str | float]]:
    """Which distinct value each cell holds, and those values with a blank last."""
    if column.dtype == object and types.infer_dtype(column) != "string":
        # Hashing would take True for 1, and fail on a list.
        column = pd.Series([text.text_or_number(v) for v in column], dtype=object)
    which, distinct = pd.factorize(column)
    return which, [*map(text.text_or_number, np.asarray(distinct, dtype=object)), ""]


def _with_meaning(cell: text.Cell, meaning: Reading | None) -> text.Cell:
    if meaning is None:
        return cell
    return text.Cell(meaning.kind, meaning.value, meaning.value)


def _are_labels(
    distinct: list[text.Cell], meanings: list[Reading | None], which: Ints
) -> bool:
    # A text that codes= explains is one more marker.
    of_distinct = [
        Kind.UNCLEAR if cell.kind == Kind.LABEL and meaning is not None else cell.kind
        for cell, meaning in zip(distinct, meanings, strict=True)
    ]
    sizes = np.bincount(np.array(of_distinct)[which], minlength=max(Kind) + 1)
    kinds = Counter({kind: int(sizes[kind]) for kind in Kind})
    if kinds[Kind.LABEL]:
        return not text.mostly_measured(kinds)
    # Markers alone make a part that was never measured; blanks alone make nothing.
    return kinds[Kind.BLANK] == len(which)
