"""Give a limit to the censored cells that state none."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Bools, Floats
from pdcomp.errors import CompositionError
from pdcomp.frames import text
from pdcomp.frames.aligned import by_row, is_column
from pdcomp.frames.bounds import is_least
from pdcomp.frames.cells import in_hours, is_duration, to_hours
from pdcomp.frames.lab.codes import is_amount
from pdcomp.frames.lab.columns import distinct_cells
from pdcomp.frames.lab.sheet import Findings, Sheet
from pdcomp.frames.messages import listing, plain
from pdcomp.frames.parts import ColumnFinder, find_columns
from pdcomp.frames.text import Kind

_ByPart: TypeAlias = "Mapping[Any, Hashable | pd.Series[Any]] | pd.Series[Any]"
Limits: TypeAlias = 'float | Literal["min"] | _ByPart | pd.DataFrame'


def find_limits(
    frame: pd.DataFrame, limits: Limits | None
) -> tuple[dict[Any, Any], set[int]]:
    """Each part's number, "min" or Series, and the columns that hold limits."""
    if limits is None:
        return {}, set()
    if isinstance(limits, pd.DataFrame):
        find_columns(frame, limits.columns[limits.notna().any()], "limits")
        by_cell = by_row(limits, frame.index, "limits")
        return {plain(label): column for label, column in by_cell.items()}, set()
    if not isinstance(limits, Mapping | pd.Series):
        return dict.fromkeys(map(plain, frame.columns), _checked(limits)), set()
    given, columns, find = {}, set(), ColumnFinder(frame, "limits")
    for label, limit in limits.items():
        if is_least(limit) and "min" in frame.columns:
            raise CompositionError(
                "In limits=, 'min' may be the column or the smallest detected value. "
                "Give the column as df['min'], or rename it."
            )
        if not isinstance(limit, pd.Series) and _is_label(frame, limit):
            columns.add(position := find.one(limit))
            limit = frame.iloc[:, position]
        elif isinstance(limit, pd.Series):
            limit = by_row(limit, frame.index, "limits")
            # A Series that was worked out from a part has that part's name.
            if is_column(frame, limit):
                columns.add(find.one(limit.name))
        given[plain(label)] = plain(limit)
    if both := [p for p in frame.columns[sorted(columns)] if p in given]:
        raise CompositionError(
            f"limits= has {listing(both)} both as a part and as a column of limits. If "
            "its values are limits where a remark says so, use flags=."
        )
    return given, columns


def apply_limits(table: Sheet, given: dict[Any, Any], findings: Findings) -> None:
    below = table.kinds == Kind.BELOW
    for part, label in enumerate(table.source.columns):
        limit = _limit(table, part, given.get(plain(label)))
        np.copyto(table.values[:, part], limit, where=below[:, part])
    table.kinds[below] = Kind.LIMIT

    unknown = below & np.isnan(table.values)
    mixed = _mixed_markers(table, below)
    if mixed:
        refused = unknown[:, list(mixed)].any()
        (findings.errors if refused else findings.notes).append(_ranges(table, mixed))
        unknown[:, list(mixed)] = False
    if unknown.any():
        findings.errors.append(_ask_for_limits(table, given, unknown))
    if given and not below.any():
        findings.notes.append(
            "limits= reached no cell: it is for cells that are below a limit and do "
            "not state it, such as 'bdl'. Zeros count as measured and blanks as "
            "missing, unless codes= gives 0 or '' the meaning 'below'."
        )


def _limit(table: Sheet, part: int, limit: Any) -> float | Floats:
    if isinstance(limit, pd.Series):
        limit = to_hours(limit) if is_duration(limit.dtype) else limit
        which, distinct = distinct_cells(limit)
        mark = table.decimal[part]
        return np.array([_read_limit(value, mark) for value in distinct])[which]
    if is_least(limit):
        values = table.values[:, part]
        measured = (table.kinds[:, part] == Kind.NUMBER) & ~table.coded[:, part]
        return np.fmin.reduce(values[measured & (values > 0)], initial=math.nan)
    return _checked(limit)


def _read_limit(value: str | float, mark: str) -> float:
    """A cell of a column of limits, in the part's notation; NaN if it gives none."""
    cell = text.read_cell(value)
    number = cell.only_number
    if math.isnan(number) and mark in (".", ","):
        number = cell.with_point if mark == "." else cell.with_comma
    usable = cell.kind in (Kind.NUMBER, Kind.LIMIT) and not cell.percent
    return number if usable and 0 < number < math.inf else math.nan


def _is_label(frame: pd.DataFrame, limit: Any) -> bool:
    """As for ``impute``, a number is a limit even if a column has it as its label."""
    if isinstance(limit, str | tuple):
        return not is_least(limit)
    named = types.is_hashable(limit) and limit in frame.columns
    return named and not isinstance(limit, Real)


def _checked(limit: Any) -> Any:
    limit = in_hours(limit)
    if types.is_scalar(limit) and pd.isna(limit):
        return math.nan
    if not (is_least(limit) or (is_amount(limit) and limit > 0)):
        shown = repr(limit) if types.is_scalar(limit) else f"a {type(limit).__name__}"
        raise ValueError(
            "limits= takes a positive number or 'min'; a mapping from each part to "
            "one of these, a column's label or a Series; or a frame by cell, not "
            f"{shown}."
        )
    return plain(limit) if is_least(limit) else float(limit)


def _ask_for_limits(table: Sheet, given: dict[Any, Any], unknown: Bools) -> str:
    wanted = table.labels(unknown.any(axis=0))
    opening = f"Cells are below a limit that they do not state: {table.name(unknown)}."
    if tried := [p for p in wanted if isinstance(given.get(p), pd.Series | str)]:
        return (
            f"{opening} limits= gives them none either: for {listing(tried)}, 'min' "
            "needs a detected value, and a limit by row a positive number in that row "
            "(with decimal= for one like '1,234')."
        )
    entries = []
    for label in table.labels(slice(None)):
        limit = given.get(label)
        if label in wanted:
            entries.append(f"{label!r}: ...")
        elif isinstance(limit, pd.Series | str) or is_amount(limit):
            shown = limit.name if isinstance(limit, pd.Series) else limit
            entries.append(f"{label!r}: {shown!r}")
    return (
        f"{opening} Pass limits={{{', '.join(entries)}}} with the lab's limits. Where "
        "it gave none, 'min' stands for the part's smallest detected value."
    )


def _mixed_markers(table: Sheet, below: Bools) -> dict[int, list[Any]]:
    """The markers of each part in which they speak of different limits."""
    mixed = {}
    for part in np.flatnonzero(below.any(axis=0)).tolist():
        rows = below[:, part]
        flags = table.marks[rows, part]
        written = table.source.iloc[:, part].to_numpy(dtype=object)[rows]
        which, distinct = distinct_cells(
            pd.Series(np.where(pd.isna(flags), written, flags), dtype=object)
        )
        used = (distinct[index] for index in pd.unique(which))
        markers = [v.strip() if isinstance(v, str) else v for v in used]
        if len(set(map(text.limit_named, markers))) > 1:
            mixed[part] = list(dict.fromkeys(markers))
    return mixed


def _ranges(table: Sheet, mixed: dict[int, list[Any]]) -> str:
    entries: dict[Any, Any] = {}
    for part, markers in mixed.items():
        for marker in markers:
            # By part, as a range for the whole table would reach other parts too.
            entries.setdefault(marker, {})[plain(table.source.columns[part])] = ...
    return (
        f"Different markers would share one limit in "
        f"{listing(table.labels(list(mixed)))}: {listing(list(entries))}. Give each "
        f"its own range in {table.codes[0].extended(entries.items())}, written like "
        "'<0.03' for below a limit, and (0.03, 0.1) for between two."
    )
