"""Decide whether points and commas are decimal marks or separate thousands."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Bools, Floats
from pdcomp.frames.checks import check_choice
from pdcomp.frames.lab.sheet import Findings, Sheet
from pdcomp.frames.messages import plain
from pdcomp.frames.parts import ColumnFinder
from pdcomp.frames.text import QUANTITIES

Mark: TypeAlias = Literal[".", ",", ".,"]
_MARKS = (".", ",", ".,")


def settle_decimal_marks(
    table: Sheet,
    decimal: Mark | Mapping[Any, Mark] | None,
    findings: Findings,
) -> None:
    numbers = table.holds(*QUANTITIES)
    # A code such as -99.9 says nothing about how the measurements are written.
    uncoded = numbers.copy()
    for part, codes in enumerate(table.codes):
        uncoded[:, part] &= ~np.isin(table.values[:, part], list(codes.by_number))
    points = uncoded & np.isnan(table.with_comma)
    commas = uncoded & np.isnan(table.with_point)
    ambiguous = numbers & (
        (table.with_point < table.with_comma) | (table.with_point > table.with_comma)
    )

    marks = _given_marks(table.source, decimal)
    inferred = marks == ""
    has_points, has_commas = points[:, inferred].any(), commas[:, inferred].any()
    if has_points != has_commas:
        marks[inferred] = "." if has_points else ","
    table.decimal = marks.tolist()

    smaller = np.abs(table.with_comma) < np.abs(table.with_point)
    use_comma = ambiguous & ((marks == ",") | ((marks == ".,") & smaller))
    table.values[use_comma] = table.with_comma[use_comma]

    unsettled = ambiguous & (marks == "")
    contrary = (points & (marks == ",")) | (commas & (marks == "."))
    floats = _maybe_thousands(table, uncoded & table.numeric)
    option = _decimal_option(table, marks, points, commas, ambiguous, floats)
    if contrary.any():
        findings.errors.append(
            f"Cells use another decimal mark than decimal= gives: "
            f"{table.name(contrary)}. If they are right as written, pass {option}."
        )
    if has_points and has_commas:
        findings.errors.append(
            f"The table has both decimal points ({table.name(points & inferred)}) and "
            f"decimal commas ({table.name(commas & inferred)}). If they are right as "
            f"written, pass {option}."
        )
    elif unsettled.any():
        choices = (
            [{**decimal, **dict.fromkeys(table.labels(inferred), m)} for m in ".,"]
            if isinstance(decimal, Mapping)
            else [".", ","]
        )
        findings.errors.append(
            f"No cell shows whether the mark in {table.name(unsettled)} is a decimal "
            f"mark or separates thousands. Pass decimal={choices[0]!r} for decimal "
            f"points, or decimal={choices[1]!r} for decimal commas."
        )

    refused = bool(contrary.any() or unsettled.any() or (has_points and has_commas))
    with_commas = marks == ","
    suspects = floats & (refused | with_commas | ((marks == "") & with_commas.any()))
    if suspects.any():
        likely = not _has_decimals(table.values[suspects], 2).all()
        (findings.errors if likely or refused else findings.notes).append(
            "Where commas are decimal marks, numbers that pandas has already read "
            "may be 1,000 times too small, since it takes '1.200' for 1.2: "
            f"{table.name(suspects)}. Read the file with dtype=str."
            + ("" if refused else f" If these numbers are right, pass {option}.")
        )


def _given_marks(
    parts: pd.DataFrame, decimal: Mark | Mapping[Any, Mark] | None
) -> np.ndarray[Any, Any]:
    """Each part's decimal mark, or an empty string where none is given."""
    marks = np.full(parts.shape[1], "", dtype="U2")
    if isinstance(decimal, Mapping):
        find = ColumnFinder(parts, "decimal")
        for label, mark in decimal.items():
            check_choice("decimal", mark, _MARKS)
            marks[find.all([label])] = mark
    elif decimal is not None:
        check_choice("decimal", decimal, _MARKS)
        marks[:] = decimal
    return marks


def _maybe_thousands(table: Sheet, numeric: Bools) -> Bools:
    """The floats that may have been thousands with a point, such as 1.234.

    A part is cleared by any number that such text cannot give: 0.5, 1234.5, 1.2345.
    """
    suspects = np.zeros_like(numeric)
    for part in np.flatnonzero(numeric.any(axis=0)).tolist():
        rows = np.flatnonzero(numeric[:, part])
        sizes = np.abs(table.values[rows, part])
        whole = _has_decimals(sizes, 0)
        fits = (sizes >= 1) & (sizes < 1000) & _has_decimals(sizes, 3)
        if not (whole | fits).all():
            continue
        column = table.source.iloc[:, part]
        # Without a gap, pandas makes floats of whole numbers only for "2.000".
        if whole.all() and types.is_float_dtype(column) and not column.hasnans:
            whole = ~fits
        suspects[rows[~whole], part] = True
    return suspects


def _has_decimals(numbers: Floats, most: int) -> Bools:
    bounded = numbers.clip(-1e15, 1e15)  # rounding overflows near the largest float
    return np.isclose(bounded, bounded.round(most), rtol=1e-7, atol=0)


def _decimal_option(
    table: Sheet,
    marks: np.ndarray[Any, Any],
    points: Bools,
    commas: Bools,
    ambiguous: Bools,
    floats: Bools,
) -> str:
    """The ``decimal=`` under which every part is read as it is written."""
    if not ambiguous.any():
        return "decimal='.,'"
    by_part: dict[Any, str] = {}
    for part, label in enumerate(table.source.columns):
        mark = "." * bool((points[:, part] | floats[:, part]).any())
        mark += "," * bool(commas[:, part].any())
        if not mark and ambiguous[:, part].any():
            mark = str(marks[part]) or ".,"
        if mark and by_part.setdefault(plain(label), mark) != mark:
            by_part[plain(label)] = ".,"
    option = f"decimal={by_part!r}"
    both = np.array([by_part.get(label) == ".," for label in table.source.columns])
    if (ambiguous & both).any():
        option += f" (which sees decimals in {table.name(ambiguous & both)})"
    return option
