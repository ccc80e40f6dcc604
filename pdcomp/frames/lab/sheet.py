"""The cells of a lab table's parts, as they are settled step by step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.frames.lab.codes import Codes, Reading
from pdcomp.frames.messages import cells, plain
from pdcomp.frames.text import Kind


class Findings(NamedTuple):
    """Collected, so that one message names every option that the table needs."""

    errors: list[str]
    notes: list[str]


class Column(NamedTuple):
    kinds: Ints
    with_point: Floats
    with_comma: Floats
    percent: Bools
    hours: Bools  # written as h:mm
    numeric: Bools  # arrived as a number, not as text
    coded: Bools  # has the meaning that codes= gave it
    lower: Floats  # of a cell that has a limit too


@dataclass
class Sheet:
    """The cells of all parts, as arrays of rows by parts."""

    source: pd.DataFrame
    codes: list[Codes]  # by part
    kinds: Ints
    with_point: Floats
    with_comma: Floats
    percent: Bools
    hours: Bools
    numeric: Bools
    coded: Bools
    lower: Floats
    values: Floats  # the measurement, or the bound that the cell's kind speaks of
    marks: np.ndarray[Any, Any]  # the flag that censored the cell
    decimal: list[str]  # each part's decimal mark, where it is known

    @classmethod
    def stacked(
        cls, source: pd.DataFrame, codes: list[Codes], columns: list[Column]
    ) -> Sheet:
        stacked = Column._make(np.array(one).T for one in zip(*columns, strict=True))
        values = np.where(
            np.isnan(stacked.with_point), stacked.with_comma, stacked.with_point
        )
        marks = np.empty(values.shape, dtype=object)
        return cls(source, codes, *stacked, values, marks, [""] * len(columns))

    def holds(self, *kinds: Kind) -> Bools:
        """The cells of these kinds that no code has claimed."""
        return np.isin(self.kinds, kinds) & ~self.coded

    def put(self, where: Any, reading: Reading) -> None:
        self.kinds[where], self.values[where], self.lower[where] = reading
        self.coded[where] = True

    def name(self, mask: Bools) -> str:
        return cells(self.source, mask)

    def labels(self, chosen: Any) -> list[Any]:
        return list(dict.fromkeys(map(plain, self.source.columns[chosen])))
