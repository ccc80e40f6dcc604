"""Turn the columns of a lab table into numbers and bounds."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats
from pdcomp.core.workers import Workers
from pdcomp.errors import CompositionError
from pdcomp.frames.cells import column_floats, is_number_dtype, like
from pdcomp.frames.checks import check_choice, check_flag
from pdcomp.frames.lab.codes import Codes, Meaning
from pdcomp.frames.lab.columns import find_clocks, read_columns
from pdcomp.frames.lab.decimals import Mark, settle_decimal_marks
from pdcomp.frames.lab.flags import (
    Flags,
    apply_flags,
    find_flags,
    find_unread,
    has_coded_mark,
    near_misses,
    unread_advice,
)
from pdcomp.frames.lab.limits import Limits, apply_limits, find_limits
from pdcomp.frames.lab.meanings import (
    apply_number_codes,
    refuse_unread,
    settle_hours,
    settle_negatives,
    settle_percent_signs,
)
from pdcomp.frames.lab.sheet import Column, Findings, Sheet
from pdcomp.frames.messages import listing, warn
from pdcomp.frames.parts import find_columns
from pdcomp.frames.text import QUANTITIES, Kind


class Report(NamedTuple):
    data: pd.DataFrame
    limits: pd.DataFrame
    lower: pd.DataFrame
    parts: list[Hashable] | None  # if they were named
    aside: tuple[Hashable, ...]  # the columns of flags and of limits


def parse(
    frame: pd.DataFrame,
    *,
    parts: Iterable[Hashable] | None = None,
    decimal: Mark | Mapping[Any, Mark] | None = None,
    flags: Flags | None = None,
    codes: Mapping[Any, Meaning] | None = None,
    limits: Limits | None = None,
    negative: Literal["limit", "missing"] | None = None,
    percent: Literal["strip", "fraction"] | None = None,
    progress: bool = False,
) -> Report:
    """See ``Comp.parse``."""
    check_choice("negative", negative, ("limit", "missing", None))
    check_choice("percent", percent, ("strip", "fraction", None))
    meanings = _codes_by_column(frame, codes or {})
    named = None if parts is None else find_columns(frame, parts, "parts")
    flagged = find_flags(frame, flags)
    given_limits, aside = find_limits(frame, limits)
    aside.update(flagged.values())
    findings = Findings([], [])
    findings.notes.extend(near_misses(frame.columns, flags, flagged))
    columns = _read_parts(
        frame, named, flagged, aside, meanings, bool(given_limits), findings, progress
    )
    positions = list(columns)
    table = Sheet.stacked(
        frame.iloc[:, positions], [meanings[p] for p in positions], [*columns.values()]
    )
    beside = {
        part: frame.iloc[:, flagged[position]]
        for part, position in enumerate(positions)
        if position in flagged
    }
    if flagged and not beside:
        findings.notes.append(
            "flags= reached no cell, as parts= names none of its parts."
        )

    settle_decimal_marks(table, decimal, findings)
    apply_number_codes(table)
    settle_hours(table, findings)
    settle_negatives(table, negative, findings)
    apply_flags(table, beside, findings)
    # One list of codes often serves many files, so single entries may go unused.
    if codes and not (
        table.coded.any()
        or any(has_coded_mark(flag, table.codes[j]) for j, flag in beside.items())
    ):
        findings.notes.append(
            f"codes= reached no cell: no part or flag holds {listing(list(codes))}. If "
            "one should, check how the file writes it, and that read_csv did not turn "
            "it into NaN."
        )
    refuse_unread(table, findings)
    settle_percent_signs(table, percent, findings)
    apply_limits(table, given_limits, findings)
    if findings.errors:
        raise CompositionError("\n".join(findings.errors))
    warn(findings.notes)

    numbers = np.where(table.kinds == Kind.NUMBER, table.values, np.nan)
    data = frame.copy()
    for part, position in enumerate(positions):
        data.isetitem(position, _as_column(numbers[:, part], frame.iloc[:, position]))
    upper = np.where(table.kinds == Kind.LIMIT, table.values, np.nan)
    lower = np.where(table.kinds == Kind.ABOVE, table.values, table.lower)
    axes = frame.index, table.source.columns
    labels: Any = None if named is None else list(dict.fromkeys(frame.columns[named]))
    bounds = pd.DataFrame(upper, *axes), pd.DataFrame(lower, *axes)
    return Report(data, *bounds, labels, tuple(frame.columns[sorted(aside)]))


def _codes_by_column(frame: pd.DataFrame, codes: Mapping[Any, Meaning]) -> list[Codes]:
    if not isinstance(codes, Mapping):
        raise TypeError(
            "codes= must map each code to its meaning, as in "
            f"{{'n.d.': 'below', -999: 'missing'}}, not {codes!r}."
        )
    for meaning in codes.values():
        if isinstance(meaning, Mapping):
            find_columns(frame, meaning, "codes")
    return [Codes.checked(codes, label) for label in frame.columns]


def _read_parts(
    frame: pd.DataFrame,
    named: list[int] | None,
    flagged: dict[int, int],
    aside: set[int],
    codes: list[Codes],
    has_limits: bool,
    findings: Findings,
    progress: bool,
) -> dict[int, Column]:
    """The parts by position: those named, or else those that hold measurements."""
    labels = frame.columns
    if both := sorted(aside.intersection(named or ())):
        raise CompositionError(
            f"A column of flags or limits is not a part: {listing(labels[both])}. "
            "Leave it out of parts=."
        )
    certain = set(flagged if named is None else named)
    candidates = set(range(len(labels))) - aside if named is None else certain
    workers = Workers(progress=check_flag("progress", progress))
    columns = read_columns(frame, sorted(candidates), certain, codes, findings, workers)

    measured = {
        position
        for position, column in columns.items()
        if np.isin(column.kinds[~column.coded], QUANTITIES).any()
    }
    unclaimed = {
        flag: owner
        for flag, owner in find_unread(frame, aside | measured, certain).items()
        if owner is None or owner in columns
    }
    if unclaimed:
        # Marks that would be refused as a part's cells are refused as flags instead,
        # since the advice on cells would discard them. Other marks only warn.
        unread = [Kind.FILLER, Kind.UNCLEAR] + [Kind.BELOW] * (not has_limits)
        refused = [
            flag
            for flag in unclaimed.keys() & columns.keys()
            if np.isin(columns[flag].kinds, unread).any()
        ]
        for flag in refused:
            del columns[flag]
        advice = unread_advice(labels, unclaimed, flagged)
        (findings.errors if refused else findings.notes).append(advice)
    if named is None:
        for position in set(find_clocks(labels, columns, findings)) - certain:
            del columns[position]
    if not columns:
        findings.errors.append(
            f"No column to parse among {listing(labels) or 'none'}. If the table came "
            "from a file, check the sep= and skiprows= that it was read with. "
            "Otherwise name the parts with parts=, to see which cells cannot be read."
            + " Timedeltas need no parsing."
            * any(d.kind == "m" for d in frame.dtypes)
        )
        raise CompositionError("\n".join(findings.errors))
    return columns


def _as_column(numbers: Floats, original: pd.Series[Any]) -> Any:
    """The numbers, in the column's own dtype or else the float of its family."""
    if not is_number_dtype(original.dtype):
        return numbers
    if np.array_equal(numbers, column_floats(original), equal_nan=True):
        return original.copy()
    return like(original, numbers, keep_integers=False)
