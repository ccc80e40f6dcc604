"""The engine with labels on: fit on one frame, and fill it or any like it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core import engine
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table
from pdcomp.core.engine import Fitted
from pdcomp.frames import report
from pdcomp.frames.checks import check_draws
from pdcomp.frames.messages import warn
from pdcomp.frames.options import Options
from pdcomp.frames.request import Layout, Request


@dataclass(frozen=True)
class Imputer:
    fitted: Fitted
    options: Options
    layout: Layout

    @classmethod
    def fit(cls, request: Request, **how: Any) -> Imputer:
        fitted = engine.fit(request.table, request.settings, request.reference, **how)
        return cls(fitted, request.options, request.layout)

    def read(self, frame: pd.DataFrame) -> Request:
        return Request.like(frame, self.fitted.settings, self.options, self.layout)

    def flagged(self, request: Request, filled: Filled) -> report.Flagged:
        index = request.frame.index
        flagged = report.RowStatus.of(request.table, filled).flagged(index)
        if not np.count_nonzero(filled.outside):
            return flagged
        for part in np.flatnonzero(filled.outside.any(axis=0)).tolist():
            rows = filled.rows[filled.outside[:, part]]
            flagged[Status.OUT_OF_RANGE, part] = index[rows]
        return flagged

    def row_notes(self, request: Request, filled: Filled) -> list[str]:
        flagged, errors = self.flagged(request, filled), self.options["errors"]
        names, unmeasured = self.layout.names, self.fitted.unmeasured
        return report.word_statuses(flagged, errors, names, unmeasured)

    def notes(self, request: Request, filled: Filled) -> list[str]:
        """The lines of the warning, for the table that was fitted."""
        gaps = len(request.table.incomplete)
        notes = report.that_matter(self.fitted.notes, gaps, filled.asked)
        return [
            *request.notes,
            *report.table_notes(notes, request.frame.index, self.layout.names),
            *self.row_notes(request, filled),
            *(request.published.doubts(filled.counted) if request.published else []),
        ]


def impute(request: Request, *, subtotals: bool = True) -> pd.DataFrame:
    imputer = Imputer.fit(request)
    filled = request.left(imputer.fitted.fill(request.table))
    warn(imputer.notes(request, filled))
    if subtotals:
        return request.written(filled)
    return request.parts.filled(filled.rows, filled.values)


def draw(request: Request, m: int) -> pd.DataFrame:
    check_draws(m, request.frame.shape)
    imputer = Imputer.fit(request, draws=True)
    table, parts = request.table, request.parts
    filled, gaps, draws = imputer.fitted.draw(table, m)
    lines = imputer.notes(request, request.left(filled))
    if request.settings.estimate == "mean":
        lines.append("estimate= reached no cell: draws keep the mean without it.")
    warn(lines)
    width = len(parts.labels)
    part, cells = np.nonzero(gaps)[1], np.flatnonzero(gaps[:, :width])
    listed = part < width if width < gaps.shape[1] else slice(None)
    stay: Any = False  # of the subtotals
    if (staying := request.staying) is not None:
        listed = (part < width) & ~staying.parts[gaps]
        cells = np.flatnonzero((gaps & ~staying.parts)[:, :width])
        stay = np.tile(staying.subtotals, (m, 1))
    units, stacked = parts.scale[part[listed]], np.empty((m, parts.given.size))

    def complete(draw: int) -> None:
        stacked[draw] = parts.given.ravel()
        stacked[draw, cells] = draws[draw, listed] / units

    request.settings.workers.map(complete, range(m), "stacking")
    index = _draw_index(request.frame.index, m)
    frame = parts.stacked(stacked.reshape(-1, width), index)
    if request.layout.subtotals is not None:
        rows = Table.concat([table] * m)
        rows.values[np.tile(gaps, (m, 1))] = draws.ravel()
        request.layout.subtotals.write(frame, rows, stay)
    return frame


def _draw_index(index: pd.Index[Any], m: int) -> pd.MultiIndex:
    if not isinstance(inner := index, pd.MultiIndex):
        inner = pd.MultiIndex.from_arrays([index])
    levels: list[Any] = [pd.RangeIndex(m), *inner.levels]
    codes: list[Any] = [np.repeat(np.arange(m, dtype=np.int32), len(index))]
    codes += [np.tile(level, m) for level in inner.codes]
    names = ["draw", *index.names]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
