"""The imputing calls: run the engine on a request, and label what comes back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.completion import Completion
from pdcomp.core.imputer import Filled
from pdcomp.core.queries import Links
from pdcomp.core.status import Status
from pdcomp.errors import CompositionError
from pdcomp.frames import report
from pdcomp.frames.messages import warn
from pdcomp.frames.report import RowStatus
from pdcomp.frames.request import Request
from pdcomp.frames.results import Imputation, Tuning, tuning_of


def impute(request: Request) -> pd.DataFrame:
    completion = _learn(request)
    filled = completion.fill()
    warn(_notes(request, completion, filled))
    return request.parts.filled(filled.rows, filled.values)


def tune(request: Request) -> Tuning:
    completion = _learn(request, always_tune=True)
    if not completion.imputer.tuned.n_scored:
        raise CompositionError(
            "Tuning hides parts in some donors and fills them from the others, but "
            f"the table has {len(completion.imputer.pool.donors)} that can serve. Pass "
            "donors='all' or a reference=, or give impute a k and an alpha."
        )
    warn(_notes(request, completion, completion.fill()))
    return _tuning(request, completion)


def explain(request: Request) -> Imputation:
    completion = _learn(request)
    filled = completion.fill(record=True)
    notes = _notes(request, completion, filled)
    warn(notes)
    imputer = completion.imputer
    mask = np.zeros(request.table.values.shape, dtype=bool)
    mask[filled.rows] = np.isnan(request.table.values[filled.rows]) & ~np.isnan(
        filled.values
    )
    links = filled.links or Links.join([])
    links = links.take(np.lexsort((links.donor, links.distance, links.query)))
    return Imputation(
        data=request.parts.filled(filled.rows, filled.values),
        mask=pd.DataFrame(mask, request.frame.index, request.parts.labels),
        rows=_rows(request, filled, links, imputer.method_name),
        neighbors=_neighbors(request, filled, links),
        tuning=_tuning(request, completion) if imputer.was_tuned else None,
        total=report.describe_total(completion.total),
        notes=tuple(notes),
    )


def draw(request: Request, m: int) -> pd.DataFrame:
    completion = _learn(request)
    filled, draws = completion.draw(m)
    warn(_notes(request, completion, filled))
    frame, values = request.frame, request.table.values
    gaps = np.flatnonzero(np.isnan(values))
    stacked = np.empty((m, values.size))

    def complete(draw: int) -> None:
        stacked[draw] = values.ravel()
        stacked[draw, gaps] = draws[draw]

    request.settings.workers.map(complete, range(m), "stacking")
    index = _draw_index(frame.index, m)
    return request.parts.stacked(stacked.reshape(-1, values.shape[1]), index)


def _learn(request: Request, *, always_tune: bool = False) -> Completion:
    return Completion(
        request.table, request.reference, request.settings, always_tune=always_tune
    )


def _tuning(request: Request, completion: Completion) -> Tuning:
    return tuning_of(completion.imputer, request.parts.labels[~completion.unseen])


def _notes(request: Request, completion: Completion, filled: Filled) -> list[str]:
    index, outcome = request.frame.index, RowStatus.of(request.table, filled)
    unseen = ""
    if not len(completion.imputer.pool.donors) or completion.unseen.any():
        source = request.table if request.reference is None else request.reference
        unseen = report.unseen_note(
            request.parts.labels, np.all(np.isnan(source.values), axis=0)
        )
    return [
        *request.notes,
        *report.table_notes(completion.notes, index),
        *report.row_notes(outcome, index, request.options["errors"], unseen),
    ]


def _rows(request: Request, filled: Filled, links: Links, method: str) -> pd.DataFrame:
    nearest = np.full(len(filled.rows), np.nan)
    np.fmin.at(nearest, links.query, links.distance)
    asked = ~np.isnan(filled.k)
    censored = filled.status & Status.CENSORED.value > 0
    outcome = RowStatus.of(request.table, filled)
    rows = pd.DataFrame(
        {
            "k": pd.Series(filled.k).astype("Int64"),
            "alpha": filled.alpha,
            "method": np.where(asked, method, np.where(censored, "censored", "none")),
            "total": filled.totals,
            "distance": nearest,
        }
    )
    rows = rows.set_axis(filled.rows).reindex(outcome.rows).fillna({"method": "none"})
    rows.insert(0, "status", pd.Series(outcome.names(), rows.index, dtype=str))
    return rows.set_axis(request.frame.index[outcome.rows])


def _neighbors(request: Request, filled: Filled, links: Links) -> pd.DataFrame:
    rows, index, donors = (
        filled.rows[links.query],
        request.frame.index,
        request.donor_index,
    )
    neighbors = pd.DataFrame(
        {
            "row": index[rows].to_flat_index(),
            "donor": donors[links.donor].to_flat_index(),
            "distance": links.distance,
            "weight": links.weight,
        }
    )
    if index.is_unique and donors.is_unique:
        return neighbors
    return neighbors.assign(row_position=rows, donor_position=links.donor)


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
