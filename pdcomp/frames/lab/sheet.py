"""The cells of a lab table's parts, each read as far as it can be on its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.errors import CompositionError
from pdcomp.frames import text
from pdcomp.frames.cells import is_number_dtype, to_floats
from pdcomp.frames.lab.codes import Codes, Meaning, decode
from pdcomp.frames.messages import cells, listing, plain
from pdcomp.frames.parts import find_columns
from pdcomp.frames.text import Kind

_MANY_LABELS = 1000


class Findings(NamedTuple):
    """Collected, so that one message names every option that the table needs."""

    errors: list[str]
    notes: list[str]


class _Column(NamedTuple):
    kinds: Ints
    with_point: Floats
    with_comma: Floats
    percent: Bools
    numeric: Bools  # arrived as a number, not as text
    coded: Bools  # has the meaning that codes= gave it


@dataclass
class Sheet:
    """The cells of all parts, as arrays of rows by parts."""

    source: pd.DataFrame
    kinds: Ints
    with_point: Floats
    with_comma: Floats
    percent: Bools
    numeric: Bools
    coded: Bools
    values: Floats

    @classmethod
    def stacked(cls, source: pd.DataFrame, columns: list[_Column]) -> Sheet:
        stacked = _Column._make(np.array(one).T for one in zip(*columns, strict=True))
        values = np.where(
            np.isnan(stacked.with_point), stacked.with_comma, stacked.with_point
        )
        return cls(source, *stacked, values)

    def holds(self, *kinds: Kind) -> Bools:
        """The cells of these kinds that no code has claimed."""
        return np.isin(self.kinds, kinds) & ~self.coded

    def name(self, mask: Bools) -> str:
        return cells(self.source, mask)

    def labels(self, chosen: Any) -> list[Any]:
        return list(dict.fromkeys(map(plain, self.source.columns[chosen])))


def read_columns(
    frame: pd.DataFrame, parts: Iterable[Hashable] | None, codes: Codes
) -> dict[int, _Column]:
    positions = list(range(frame.shape[1]))
    if parts is not None:
        positions = sorted(set(find_columns(frame, parts, "parts")))
    columns = {}
    for position in positions:
        column = frame.iloc[:, position]
        if is_number_dtype(column.dtype):
            columns[position] = _read_numbers(column, codes)
        elif parts is not None or _is_text(column):
            read = _read_texts(column, codes, unless_labels=parts is None)
            if read is not None:
                columns[position] = read
    if not columns:
        raise CompositionError(
            f"No column to parse among {listing(frame.columns) or 'none'}. Name the "
            "parts with parts=. If the table came from a file, check the sep= and "
            "skiprows= that it was read with."
        )
    return columns


def _is_text(column: pd.Series[Any]) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return types.is_string_dtype(dtype)


def _read_numbers(column: pd.Series[Any], codes: Codes) -> _Column:
    values = to_floats(column.to_frame())[:, 0]
    blank = np.isnan(values)
    kinds = np.where(blank, Kind.BLANK, Kind.NUMBER).astype(np.int8)
    coded = np.zeros_like(blank)
    if (meaning := codes.of_text("")) is not None:
        coded = blank
        kinds[blank], number = decode(meaning)
        values = np.where(blank, number, values)
    return _Column(kinds, values, values, np.zeros_like(blank), ~blank, coded)


def _read_texts(
    column: pd.Series[Any], codes: Codes, unless_labels: bool
) -> _Column | None:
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
    kinds, with_point, with_comma, percent = zip(
        *map(_with_meaning, written, meanings), strict=True
    )
    return _Column(
        np.array(kinds, dtype=np.int8)[which],
        np.array(with_point)[which],
        np.array(with_comma)[which],
        np.array(percent)[which],
        np.array([not isinstance(value, str) for value in distinct])[which],
        np.array([meaning is not None for meaning in meanings])[which],
    )


def distinct_cells(column: pd.Series[Any]) -> tuple[Ints, list[str | float]]:
    """Which distinct value each cell holds, and those values with a blank last."""
    if column.dtype == object and types.infer_dtype(column) != "string":
        # Hashing would take True for 1, and fail on a list.
        column = pd.Series([text.text_or_number(v) for v in column], dtype=object)
    which, distinct = pd.factorize(column)
    return which, [*map(text.text_or_number, np.asarray(distinct, dtype=object)), ""]


def _with_meaning(cell: text.Cell, meaning: Meaning | None) -> text.Cell:
    if meaning is None:
        return cell
    kind, number = decode(meaning)
    return text.Cell(kind, number, number)


def _are_labels(
    distinct: list[text.Cell], meanings: list[Meaning | None], which: Ints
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
