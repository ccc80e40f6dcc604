"""Turn the columns of a lab table into numbers and detection limits."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats
from pdcomp.errors import CompositionError
from pdcomp.frames.cells import is_number_dtype, like, to_floats
from pdcomp.frames.lab.codes import Codes, Meaning
from pdcomp.frames.lab.decimals import Mark, settle_decimal_marks
from pdcomp.frames.lab.meanings import (
    apply_limits,
    apply_number_codes,
    refuse_unread,
    settle_negatives,
    settle_percent_signs,
)
from pdcomp.frames.lab.sheet import Findings, Sheet, read_columns
from pdcomp.frames.messages import count, warn
from pdcomp.frames.options import check_choice
from pdcomp.frames.text import Kind


class Parsed(NamedTuple):
    """The numbers and the detection limits of a lab table.

    Attributes
    ----------
    data : DataFrame
        The whole table. Parts are numeric, and NaN where missing or censored.
    limits : DataFrame
        The parts only: the limit of each censored cell, and NaN elsewhere.
    """

    data: pd.DataFrame
    limits: pd.DataFrame

    def __repr__(self) -> str:
        return f"Parsed({self._summary()})"

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<details{state}><summary>{name}</summary>"
            f"{table.to_html(max_rows=10, max_cols=20, escape=True)}</details>"
            for name, table, state in [
                ("data", self.data, " open"),
                ("limits", self.limits, ""),
            ]
        )
        return f"<div><p><b>Parsed</b>: {self._summary()}</p>{tables}</div>"

    def _summary(self) -> str:
        rows, parts = self.limits.shape
        censored = int(self.limits.count().sum())
        return (
            f"{count(rows, 'row')}, {count(parts, 'part')}, "
            f"{count(censored, 'censored cell')}"
        )


def parse(
    frame: pd.DataFrame,
    *,
    parts: Iterable[Hashable] | None = None,
    decimal: Mark | Mapping[Any, Mark] | None = None,
    codes: Mapping[Any, Meaning] | None = None,
    limits: float | Mapping[Any, float] | pd.Series[Any] | None = None,
    negative: Literal["limit", "missing"] | None = None,
    percent: Literal["strip", "fraction"] | None = None,
) -> Parsed:
    """See ``Comp.parse``."""
    check_choice("negative", negative, ("limit", "missing", None))
    check_choice("percent", percent, ("strip", "fraction", None))
    meanings = Codes.checked(codes or {})
    columns = read_columns(frame, parts, meanings)
    table = Sheet.stacked(frame.iloc[:, list(columns)], list(columns.values()))
    findings = Findings([], [])

    settle_decimal_marks(table, decimal, meanings, findings)
    apply_number_codes(table, meanings)
    settle_negatives(table, negative, meanings, findings)
    refuse_unread(table, meanings, findings)
    settle_percent_signs(table, percent, findings)
    apply_limits(table, limits, findings)
    if findings.errors:
        raise CompositionError("\n".join(findings.errors))
    warn(findings.notes)

    numbers = np.where(table.kinds == Kind.NUMBER, table.values, np.nan)
    data = frame.copy()
    for part, position in enumerate(columns):
        data.isetitem(position, _as_column(numbers[:, part], frame.iloc[:, position]))
    censored = np.where(table.kinds == Kind.LIMIT, table.values, np.nan)
    return Parsed(data, pd.DataFrame(censored, frame.index, table.source.columns))


def _as_column(numbers: Floats, original: pd.Series[Any]) -> Any:
    """The numbers, in the column's own dtype or else the float of its family."""
    if not is_number_dtype(original.dtype):
        return numbers
    if np.array_equal(numbers, to_floats(original.to_frame())[:, 0], equal_nan=True):
        return original.copy()
    return like(original, numbers, keep_integers=False)
