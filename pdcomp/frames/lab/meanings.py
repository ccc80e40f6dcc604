"""Settle codes, hours, negative numbers and percent signs, and refuse the rest."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pdcomp.core.arrays import Bools
from pdcomp.frames.lab.codes import MEANINGS, identity
from pdcomp.frames.lab.columns import distinct_cells
from pdcomp.frames.lab.sheet import Findings, Sheet
from pdcomp.frames.messages import count, listing
from pdcomp.frames.text import QUANTITIES, Kind

_IN_BRACKETS = re.compile(r"\s*[(\[][A-Za-z]{1,2}[)\]]\s*")
_USUAL_CODES = (-99.0, -999.0, -9999.0, -99999.0, -999999.0, -99.9, -99.99, -999.9)


def apply_number_codes(table: Sheet) -> None:
    numbers = table.holds(Kind.NUMBER)
    for part, codes in enumerate(table.codes):
        for code, reading in codes.by_number.items():
            rows = numbers[:, part] & ~table.coded[:, part] & _equals(table, code, part)
            table.put((rows, part), reading)
    table.kinds[table.holds(Kind.NUMBER) & np.isinf(table.values)] = Kind.MALFORMED


def _equals(table: Sheet, code: float, part: int | slice = slice(None)) -> Bools:
    """Where the number is the code, also as a float32 column has rounded it."""
    rounded = float(np.float32(code)) if abs(code) < 3e38 else code
    values = table.values[:, part]
    return (values == code) | (table.numeric[:, part] & (values == rounded))


def settle_hours(table: Sheet, findings: Findings) -> None:
    """Where a part has both h:mm and plain numbers, doubt the rarer of the two."""
    if not table.hours.any():
        return
    numbers = table.holds(*QUANTITIES)
    timed, bare = numbers & table.hours, numbers & ~table.hours & (table.values > 0)
    in_hours = timed.sum(axis=0) >= bare.sum(axis=0)
    table.kinds[timed & ~in_hours] = Kind.MALFORMED
    if (bare := bare & in_hours).any():
        findings.notes.append(
            f"Plain numbers among cells in h:mm were read as hours: "
            f"{table.name(bare)}. If they are minutes, or 8.15 stands for 8:15, write "
            "them as h:mm."
        )


def settle_negatives(table: Sheet, negative: str | None, findings: Findings) -> None:
    negatives = table.holds(Kind.NUMBER) & (table.values < 0)
    if not negatives.any():
        return
    usual = negatives & _are_usual_codes(table)
    if negative == "missing":
        table.kinds[negatives] = Kind.MISSING
    elif negative == "limit":
        if usual.any():
            findings.notes.append(
                f"negative='limit' made limits of what look like codes: "
                f"{table.name(usual)}. If they are, pass "
                f"{_codes_option(table, usual)}."
            )
        table.kinds[negatives] = Kind.LIMIT
        table.values[negatives] *= -1
    elif (others := negatives & ~usual).any():
        findings.errors.append(
            f"Parts cannot be negative: {table.name(others)}. If a column is not a "
            f"part ({listing(table.labels(others.any(axis=0)))}), name the parts with "
            "parts=. Only if the lab writes -x for <x, pass "
            "negative='limit'; if for not measured, negative='missing'."
        )


def _are_usual_codes(table: Sheet) -> Bools:
    return np.any([_equals(table, code) for code in _USUAL_CODES], axis=0)


def refuse_unread(table: Sheet, findings: Findings) -> None:
    usual = table.holds(Kind.NUMBER) & (table.values < 0)
    if usual.any():
        usual &= _are_usual_codes(table)
    markers = table.holds(Kind.UNCLEAR, Kind.FILLER)
    others = table.holds(Kind.MALFORMED, Kind.LABEL)
    if heading := _heading_rows(table):
        findings.errors.append(
            f"The table starts with {count(heading, 'row')} without a number: "
            f"{table.name(others[:heading])}. If that is units, drop it with "
            f"df.iloc[{heading}:], and give impute a scale= where they differ. If it "
            "has the columns' names, read the file again with skiprows=. If it is a "
            "sample, say what the cells stand for with codes=."
        )
        markers[:heading] = others[:heading] = False
    withheld = _withheld(table, others)
    markers, others = markers | withheld, others & ~withheld
    causes = {
        "Markers may mean not detected, not measured or zero, or withheld: "
        "{}.": markers,
        "Negative numbers look like codes: {}.": usual,
        "Cells are neither numbers nor limits: {}. If a column is not a part, name the "
        "parts with parts=. If a cell holds a measurement, correct it: bring units to "
        "one and strip them, and move remarks to a column for flags=.": others,
    }
    findings.errors.extend(
        cause.format(table.name(mask)) for cause, mask in causes.items() if mask.any()
    )
    # A cell with a number in it needs correcting, and a code would lose the number.
    unread = markers | usual | (others & table.holds(Kind.LABEL))
    if unread.any():
        findings.errors.append(
            f"Say what the codes stand for with {_codes_option(table, unread)}. A "
            f"meaning is {MEANINGS}."
        )


def _withheld(table: Sheet, unread: Bools) -> Bools:
    """A letter or two in brackets, as statistical offices print for a cell."""
    found = unread.copy()
    written = table.source.to_numpy(dtype=object)[unread] if unread.any() else ()
    found[unread] = [bool(_IN_BRACKETS.fullmatch(str(cell))) for cell in written]
    return found


def _heading_rows(table: Sheet) -> int:
    """How many rows of text stand above the first measurement."""
    measured = np.isin(table.kinds, (*QUANTITIES, Kind.BELOW)).any(axis=1)
    first = int(measured.argmax()) if measured.any() else 0
    worded = np.flatnonzero(table.holds(Kind.LABEL)[:first].any(axis=1))
    return int(worded.max(initial=-1)) + 1


def _codes_option(table: Sheet, mask: Bools) -> str:
    return table.codes[0].extended(_distinct_codes(table, mask))


def _distinct_codes(table: Sheet, mask: Bools) -> Iterator[tuple[Any, Any]]:
    """Each code once. Only the usual negative numbers have a customary meaning."""
    seen: set[str | float] = set()
    for part in np.flatnonzero(mask.any(axis=0)).tolist():
        rows = np.flatnonzero(mask[:, part])
        which, distinct = distinct_cells(table.source.iloc[:, part].iloc[rows])
        for index, first in zip(*np.unique(which, return_index=True), strict=True):
            key: str | float = str(distinct[index]).strip()
            if table.kinds[rows[first], part] == Kind.NUMBER:
                number = round(float(table.values[rows[first], part]), 2)
                key = int(number) if number.is_integer() else number
            if identity(key) not in seen:
                seen.add(identity(key))
                yield key, ... if isinstance(key, str) else "missing"


def settle_percent_signs(table: Sheet, percent: str | None, findings: Findings) -> None:
    numbers = table.holds(*QUANTITIES)
    signed = numbers & table.percent
    if percent == "fraction":
        table.values[signed] /= 100
    if percent is not None or not signed.any():
        return
    bare = numbers & ~table.percent & (table.values != 0)
    like_fractions = ~(bare & (table.values > 1)).any(axis=0)
    doubtful = bare & (signed.any(axis=0) | like_fractions)
    if doubtful.any():
        findings.errors.append(
            f"Some numbers have a percent sign ({table.name(signed)}) and some have "
            f"none ({table.name(doubtful)}). Pass percent='strip' if all are "
            "percentages, or percent='fraction' to read '45%' as 0.45."
        )
