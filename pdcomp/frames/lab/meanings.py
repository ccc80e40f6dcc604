"""Settle codes, negative numbers, percent signs and unstated limits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Bools
from pdcomp.frames.lab.codes import Codes, Meaning, decode, is_amount, spelling
from pdcomp.frames.lab.sheet import Findings, Sheet, distinct_cells
from pdcomp.frames.messages import plain
from pdcomp.frames.text import Kind

_USUAL_CODES = (-99.0, -999.0, -9999.0, -99999.0, -999999.0, -99.9, -99.99, -999.9)
_MOST_SUGGESTED_CODES = 30


def apply_number_codes(table: Sheet, codes: Codes) -> None:
    for code, meaning in codes.by_number.items():
        matches = table.holds(Kind.NUMBER) & _equals(table, code)
        table.kinds[matches], table.values[matches] = decode(meaning)
        table.coded[matches] = True
    table.kinds[table.holds(Kind.NUMBER) & np.isinf(table.values)] = Kind.MALFORMED


def _equals(table: Sheet, code: float) -> Bools:
    """Where the number is the code, also as a float32 column has rounded it."""
    rounded = float(np.float32(code)) if abs(code) < 3e38 else code
    return (table.values == code) | (table.numeric & (table.values == rounded))


def settle_negatives(
    table: Sheet, negative: str | None, codes: Codes, findings: Findings
) -> None:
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
                f"{_codes_option(table, usual, codes)}."
            )
        table.kinds[negatives] = Kind.LIMIT
        table.values[negatives] *= -1
    elif (others := negatives & ~usual).any():
        kept = table.labels(~others.any(axis=0))
        findings.errors.append(
            f"Parts cannot be negative: {table.name(others)}. Pass negative='limit' "
            "if -x stands for <x, or negative='missing'."
            + (f" If these columns are no parts, pass parts={kept!r}." if kept else "")
        )


def _are_usual_codes(table: Sheet) -> Bools:
    return np.any([_equals(table, code) for code in _USUAL_CODES], axis=0)


def refuse_unread(table: Sheet, codes: Codes, findings: Findings) -> None:
    usual = table.holds(Kind.NUMBER) & (table.values < 0)
    if usual.any():
        usual &= _are_usual_codes(table)
    causes = {
        "Markers may mean not detected, not measured or zero": table.holds(
            Kind.UNCLEAR, Kind.FILLER
        ),
        "Values above a limit cannot be imputed": table.holds(Kind.ABOVE),
        "Negative numbers look like codes": usual,
        "Cells are neither numbers nor limits": table.holds(Kind.MALFORMED, Kind.LABEL),
    }
    unread = np.any(list(causes.values()), axis=0)
    if not unread.any():
        return
    findings.errors.extend(
        f"{cause}: {table.name(mask)}." for cause, mask in causes.items() if mask.any()
    )
    findings.errors.append(
        f"Say what they stand for with {_codes_option(table, unread, codes)}. In place "
        "of 'missing' give a number, or 'below' and the detection limit in limits=. "
        "Leave out a column that is no part with parts=."
    )
    numbers_above = np.logical_or.accumulate(table.holds(Kind.NUMBER).any(axis=1))
    if table.holds(Kind.LABEL)[~numbers_above].any():
        findings.errors.append(
            "If the first rows are a title, a header or units, read the file again "
            "with skiprows=."
        )


def _codes_option(table: Sheet, mask: Bools, codes: Codes) -> str:
    suggested: dict[Any, Meaning] = dict(codes.given)
    for added, key in enumerate(_distinct_codes(table, mask)):
        if added == _MOST_SUGGESTED_CODES:
            return f"codes={suggested!r} and so on, or correct the cells"
        suggested[key] = "missing"
    return f"codes={suggested!r}"


def _distinct_codes(table: Sheet, mask: Bools) -> Iterator[str | float]:
    seen: set[str | float] = set()
    for part in np.flatnonzero(mask.any(axis=0)).tolist():
        rows = np.flatnonzero(mask[:, part])
        which, distinct = distinct_cells(table.source.iloc[:, part].iloc[rows])
        for index, first in zip(*np.unique(which, return_index=True), strict=True):
            key = distinct[index]
            if table.kinds[rows[first], part] == Kind.NUMBER:
                number = round(float(table.values[rows[first], part]), 2)
                key = int(number) if number.is_integer() else number
            else:
                key = str(key).strip()
            identity = spelling(key) if isinstance(key, str) else key
            if identity not in seen:
                seen.add(identity)
                yield key


def settle_percent_signs(table: Sheet, percent: str | None, findings: Findings) -> None:
    numbers = table.holds(Kind.NUMBER, Kind.LIMIT)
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


def apply_limits(
    table: Sheet,
    limits: float | Mapping[Any, float] | pd.Series[Any] | None,
    findings: Findings,
) -> None:
    labels = table.source.columns
    if isinstance(limits, Mapping | pd.Series):
        given = {plain(label): plain(limit) for label, limit in limits.items()}
    else:
        given = {} if limits is None else dict.fromkeys(map(plain, labels), limits)
    by_part = np.array([_checked_limit(given.get(label)) for label in labels])

    below = table.kinds == Kind.BELOW
    unknown = below & np.isnan(by_part)
    if unknown.any():
        wanted = table.labels(unknown.any(axis=0))
        entries = [
            f"{label!r}: {given[label]!r}" for label in table.labels(~np.isnan(by_part))
        ] + [f"{label!r}: ..." for label in wanted]
        findings.errors.append(
            f"Cells are below a detection limit that they do not state: "
            f"{table.name(unknown)}. Pass limits={{{', '.join(entries)}}}, or one "
            "number for all parts."
        )
    np.copyto(table.values, by_part, where=below)
    table.kinds[below] = Kind.LIMIT


def _checked_limit(limit: Any) -> float:
    if types.is_scalar(limit) and pd.isna(limit):
        return math.nan
    if not (is_amount(limit) and limit > 0):
        shown = repr(limit) if types.is_scalar(limit) else f"a {type(limit).__name__}"
        raise ValueError(
            f"limits= takes a positive number, or one for each part, not {shown}."
        )
    return float(limit)
