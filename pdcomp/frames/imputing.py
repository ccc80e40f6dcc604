"""The engine with labels on: fit on one frame, and fill it or any like it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core import engine
from pdcomp.core.arrays import Ints
from pdcomp.core.data.status import Status
from pdcomp.core.engine import Filled, Fitted
from pdcomp.frames import report
from pdcomp.frames.messages import warn
from pdcomp.frames.options import Options
from pdcomp.frames.report import RowLabels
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

    def read(self, frame: pd.DataFrame, position: Ints | None = None) -> Request:
        """New rows; or with their ``position``, some of those that were fitted."""
        settings = self.fitted.settings
        return Request.like(frame, settings, self.options, self.layout, position)

    def flagged(self, request: Request, filled: Filled) -> Mapping[Status, RowLabels]:
        outcome = report.RowStatus.of(request.table, filled)
        return report.flagged_rows(outcome, request.frame.index)

    def row_notes(self, request: Request, filled: Filled) -> list[str]:
        flagged = self.flagged(request, filled)
        unseen = self.layout.parts[self.fitted.unmeasured]
        return report.word_statuses(flagged, self.options["errors"], unseen)

    def notes(self, request: Request, filled: Filled) -> list[str]:
        """The lines of the warning, for the table that was fitted."""
        notes = report.that_matter(self.fitted.notes, len(filled.rows), filled.asked)
        return [
            *request.notes,
            *report.table_notes(notes, request.frame.index),
            *self.row_notes(request, filled),
        ]


def impute(request: Request) -> pd.DataFrame:
    imputer = Imputer.fit(request)
    filled = imputer.fitted.fill(request.table)
    warn(imputer.notes(request, filled))
    return request.written(filled)


def draw(request: Request, m: int) -> pd.DataFrame:
    imputer = Imputer.fit(request)
    filled, draws = imputer.fitted.draw(request.table, m)
    warn(imputer.notes(request, filled))
    values = request.table.values
    gaps = np.flatnonzero(np.isnan(values))
    stacked = np.empty((m, values.size))

    def complete(draw: int) -> None:
        stacked[draw] = values.ravel()
        stacked[draw, gaps] = draws[draw]

    request.settings.workers.map(complete, range(m), "stacking")
    index = _draw_index(request.frame.index, m)
    return request.parts.stacked(stacked.reshape(-1, values.shape[1]), index)


def _draw_index(index: pd.Index[Any], m: int) -> pd.MultiIndex:
    inner = (
        index
        if isinstance(index, pd.MultiIndex)
        else pd.MultiIndex.from_arrays([index])
    )
    levels: list[Any] = [pd.RangeIndex(m), *inner.levels]
    codes: list[Any] = [np.repeat(np.arange(m, dtype=np.int32), len(index))]
    codes += [np.tile(level, m) for level in inner.codes]
    names = ["draw", *index.names]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
