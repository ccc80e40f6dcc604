"""Columns that mark censoring beside the values."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools
from pdcomp.errors import CompositionError
from pdcomp.frames import text
from pdcomp.frames.doubts.names import names_within
from pdcomp.frames.lab.codes import FLAG_MEANINGS, Codes, Reading, identity, spelling
from pdcomp.frames.lab.columns import distinct_cells, is_text
from pdcomp.frames.lab.sheet import Findings, Sheet
from pdcomp.frames.messages import cells, listing, plain
from pdcomp.frames.parts import ColumnFinder
from pdcomp.frames.text import Kind

Flags: TypeAlias = str | Mapping[Any, Hashable]

_SIGNS: dict[str | float, Kind] = {
    "<": Kind.BELOW,
    "<=": Kind.BELOW,
    ">": Kind.ABOVE,
    ">=": Kind.ABOVE,
}
_MARKS: dict[str | float, Kind] = {
    **dict.fromkeys(["", "-", "=", "false", "nan", "<na>", "none"], Kind.NUMBER),
    **_SIGNS,
    "true": Kind.BELOW,
}
# In a column that is named after another, these too speak of censoring.
_HINTS = {"true", "u", "uj", "nd", "n.d."}
_MOST_MARKS = 30  # distinct cells in a column of flags; one with more holds labels


def find_flags(frame: pd.DataFrame, flags: Flags | None) -> dict[int, int]:
    """From the position of each column that has flags to that of its flags."""
    if isinstance(flags, str) and "{}" in flags:
        pattern, names = flags, set(frame.columns)
        wanted = {label: pattern.replace("{}", str(label)) for label in frame.columns}
        flags = {label: name for label, name in wanted.items() if name in names}
        if not flags:
            raise CompositionError(
                f"flags={pattern!r} fits no column, where {{}} stands for a part's "
                f"name. The columns are {listing(frame.columns, 20)}. If that is not "
                "the file's header, check the sep= and skiprows= that it was read with."
            )
    if not isinstance(flags, Mapping | None):
        raise TypeError(
            "flags= takes a mapping from part to column, or a pattern such as "
            f"'{{}}.rmk', not {flags!r}."
        )
    find = ColumnFinder(frame, "flags")
    found = {find.one(part): find.one(column) for part, column in (flags or {}).items()}
    if both := sorted(found.keys() & found.values()):
        raise CompositionError(
            f"flags= has {listing(frame.columns[both])} both as values and as flags."
        )
    return found


def near_misses(
    labels: pd.Index[Any], flags: Flags | None, flagged: dict[int, int]
) -> list[str]:
    """A note on columns that would fit the pattern but for case or spaces."""
    if not isinstance(flags, str):
        return []

    def loose(name: Any) -> str:
        return "".join(str(name).casefold().split())

    wanted = {loose(flags.replace("{}", str(label))) for label in labels}
    others = labels.delete([*flagged, *flagged.values()])
    if not (missed := [label for label in others if loose(label) in wanted]):
        return []
    return [
        f"flags={flags!r} misses {listing(missed)} by case or spaces alone, so limits "
        "that are marked there count as measurements. Rename the columns, or pass "
        "flags= as a mapping from part to column."
    ]


def find_unread(
    frame: pd.DataFrame, skip: Collection[int], parts: Collection[int]
) -> dict[int, int | None]:
    """Columns that look like flags, each with the column that it is named after."""
    unclaimed = {}
    within = names_within(frame.columns, r"(?<![^\W_])", r"(?![^\W_])")
    for position in range(frame.shape[1]):
        if position in skip:
            continue
        column = frame.iloc[:, position]
        if not (is_text(column) or pd.api.types.is_bool_dtype(column.dtype)):
            continue
        if len(distinct_cells(column.iloc[:1000])[1]) > _MOST_MARKS:
            continue
        distinct = distinct_cells(column)[1]
        kinds = {text.read_cell(value).kind for value in distinct}
        if not kinds.isdisjoint(text.QUANTITIES):
            continue
        marks = {spelling(str(value)) for value in distinct}
        signed = not marks.isdisjoint(_SIGNS)
        if signed or marks & _HINTS or Kind.BELOW in kinds:
            owners = (j for j in within(position) if _may_own(frame, j, position))
            owner = next(owners, None)
            if signed or (owner is not None and position not in parts):
                unclaimed[position] = owner
    return unclaimed


def _may_own(frame: pd.DataFrame, part: int, flag: int) -> bool:
    named = str(frame.columns[part]) not in ("", str(frame.columns[flag]))
    return named and text.mostly_numbers(frame.iloc[:, part])


def unread_advice(
    labels: pd.Index[Any], unclaimed: dict[int, int | None], flagged: dict[int, int]
) -> str:
    pairs = [*((owner, flag) for flag, owner in unclaimed.items()), *flagged.items()]
    names = [
        (... if owner is None else plain(labels[owner]), plain(labels[flag]))
        for owner, flag in pairs
    ]
    # A pattern also takes in the columns of flags that happen to be blank.
    patterns = {
        flag.replace(part, "{}", 1) if type(part) is type(flag) is str else ""
        for part, flag in names
    }
    if len(patterns) == 1 and "{}" in (pattern := patterns.pop()):
        option = f"flags={pattern!r}"
    else:
        entries = [f"{'...' if p is ... else repr(p)}: {f!r}" for p, f in names]
        option = f"flags={{{', '.join(entries)}}}, from each part to its marks"
    return (
        f"Columns seem to mark other columns' values as limits: "
        f"{listing(labels[list(unclaimed)])}. Unless they are read, limits count as "
        f"measurements. Pass {option}. A mark of '<' or True then makes the value a "
        "limit; codes= gives marks other meanings. If such a column is itself a part, "
        "name the parts with parts=."
    )


def apply_flags(
    table: Sheet, flags: dict[int, pd.Series[Any]], findings: Findings
) -> None:
    """Give each cell the meaning of its flag. ``flags`` goes by the sheet's parts."""
    if not flags:
        return
    unknown = np.zeros_like(table.coded)
    contrary = np.zeros_like(table.coded)
    unread: dict[Any, Any] = {}
    reversed_ = []
    for part, column in flags.items():
        which, distinct = distinct_cells(column)
        true = np.array([identity(mark) == "true" for mark in distinct])[which]
        if "true" not in table.codes[part].by_flag and _look_detected(
            table, part, true
        ):
            reversed_.append(column.name)
        for index in np.unique(which).tolist():
            mark, rows = distinct[index], which == index
            reading = _read_mark(mark, table.codes[part])
            if reading is None:
                unknown[rows, part] = True
                unread[mark.strip() if isinstance(mark, str) else mark] = ...
            elif reading.kind == Kind.MISSING or not np.isnan(reading.value):
                table.put((rows, part), reading)
            elif reading.kind != Kind.NUMBER:
                contrary[:, part] |= _make_bounds(table, rows, part, reading.kind)
                if identity(mark) not in _MARKS:
                    table.marks[rows, part] = mark
    if reversed_:
        findings.notes.append(
            f"True in {listing(reversed_)} was read as below a limit, but those values "
            "look like the measured ones. If True means detected, add True: 'measured' "
            "and False: '<' to codes=. If not, add True: '<'."
        )
    if unread:
        named = cells(pd.concat(flags.values(), axis=1), unknown[:, list(flags)])
        findings.errors.append(
            f"Flags have no known meaning: {named}. Look them up, and fill in "
            f"{table.codes[0].extended(unread.items())} with {FLAG_MEANINGS}."
        )
    if contrary.any():
        findings.errors.append(
            f"Cells do not hold the bound that their flags speak of: "
            f"{table.name(contrary)}. Correct the cells or the flags."
        )


def _look_detected(table: Sheet, part: int, true: Bools) -> bool:
    """Limits are few and low, so values that are more varied and higher are not."""
    number = table.kinds[:, part] == Kind.NUMBER
    marked, rest = (table.values[number & rows, part] for rows in (true, ~true))
    if len(np.unique(marked)) <= max(len(np.unique(rest)), 1):
        return False
    return len(rest) > 0 and bool(np.median(marked) > np.median(rest))


def has_coded_mark(flags: pd.Series[Any], codes: Codes) -> bool:
    """Whether ``codes=`` gives one of these flags its meaning."""
    which, distinct = distinct_cells(flags)
    keys = {identity(distinct[index]) for index in np.unique(which).tolist()}
    return any(
        key in codes.by_flag or (key not in _MARKS and codes.of_text(key) is not None)
        for key in keys
    )


def _read_mark(mark: str | float, codes: Codes) -> Reading | None:
    key = identity(mark)
    if key in codes.by_flag:
        return codes.by_flag[key]
    if key in _MARKS:
        return Reading(_MARKS[key])
    # A code such as 0 is meant for the values, and not for a flag that is 0.
    return codes.of_text(key)


def _make_bounds(table: Sheet, rows: Bools, part: int, side: Kind) -> Bools:
    """Turn the values into bounds, and return the rows where that cannot be."""
    kinds, values = table.kinds[:, part], table.values[:, part]
    number = rows & (kinds == Kind.NUMBER)
    empty = rows & np.isin(kinds, (Kind.BLANK, Kind.MISSING, Kind.UNCLEAR, Kind.FILLER))
    if side == Kind.ABOVE:
        kinds[number & (values >= 0)] = Kind.ABOVE
        return empty | (rows & np.isin(kinds, (Kind.LIMIT, Kind.BELOW)))
    kinds[number & (values > 0)] = Kind.LIMIT
    kinds[empty | (number & (values == 0))] = Kind.BELOW
    return rows & (kinds == Kind.ABOVE)
