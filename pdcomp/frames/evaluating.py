"""Run the simulation study on a request, and label the results."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core import evaluation
from pdcomp.core.arrays import Ints
from pdcomp.core.distances import scoring_metric
from pdcomp.core.evaluation import MEAN, Outcome
from pdcomp.core.methods import METHODS
from pdcomp.core.status import UNFILLED, Status
from pdcomp.core.table import Settings
from pdcomp.core.trials import mean_and_error
from pdcomp.errors import CompositionError
from pdcomp.frames import report
from pdcomp.frames.messages import count, warn
from pdcomp.frames.options import check_choice, check_count, check_positive
from pdcomp.frames.request import Request, check_zeros
from pdcomp.frames.results import Evaluation

LEAST_COMPLETE_ROWS = 3
_ERROR = ["error", "standard_error"]


def evaluate(
    request: Request,
    methods: str | Iterable[str] | None,
    row_share: float | None,
    part_share: float | None,
    repeats: int | None,
) -> Evaluation:
    table = request.table
    settings = _settings(request, methods)
    if len(table.complete) < LEAST_COMPLETE_ROWS:
        raise CompositionError(
            "evaluate hides cells of complete rows, but the table has "
            f"{count(len(table.complete), 'complete row')}. Leave the parts that are "
            "most often missing out of parts=."
        )
    masks = evaluation.masks(
        table,
        None if row_share is None else check_positive("row_share", row_share, below=1),
        None
        if part_share is None
        else check_positive("part_share", part_share, below=1),
        None if repeats is None else check_count("repeats", repeats),
        request.settings.seed,
    )
    row = np.concatenate([mask.rows for mask in masks])
    metric = scoring_metric(has_zero=table.has_zero)
    summary, by_part, by_k = [], [], []
    notes, index = list(request.notes), request.frame.index
    for name, chosen in settings.items():
        outcome = evaluation.evaluate(table, masks, chosen, metric)
        notes += _notes(outcome, row, index)
        unfilled = int(np.isnan(outcome.errors).sum())
        summary.append(
            (name, *mean_and_error(outcome.errors, row), unfilled, outcome.seconds)
        )
        for label, errors in zip(
            request.parts.labels, outcome.cell_errors.T, strict=True
        ):
            by_part.append((name, label, *mean_and_error(errors, row)))
        by_k += [
            (name, k, *mean_and_error(e, row)) for k, e in outcome.errors_by_k.items()
        ]
    result = Evaluation(
        _frame(summary, ["method"], ["unfilled", "seconds"]).sort_values("error"),
        _frame(by_part, ["method", "part"]),
        _frame(by_k, ["method", "k"]),
        metric,
        len(row),
    )
    if result.summary["unfilled"].any():
        notes.append(
            "Some hidden rows stayed unfilled, and the errors omit them: see summary."
        )
    warn(notes)
    return result


def _notes(outcome: Outcome, row: Ints, index: pd.Index[Any]) -> list[str]:
    """What impute would have said about the table and the hidden rows."""
    rows, first = np.unique(row, return_inverse=True)
    status = np.zeros(len(rows), dtype=np.int64)
    np.bitwise_or.at(status, first, outcome.status)
    # Small groups and rounding come with hiding rows, and are part of what is scored.
    status &= (Status.WHOLE_TABLE | UNFILLED).value
    notes = report.table_notes(outcome.notes, index)
    if np.count_nonzero(status) > len(rows) / 10:
        lines = report.row_notes(report.RowStatus(rows, status), index, "warn")
        notes += [f"Of the hidden rows, {line}" for line in lines]
    if (outcome.status & (Status.SUBTRACTED | Status.NO_ROOM).value).all():
        notes.append(
            "Every hidden row was settled by subtraction, so no method was tested. "
            "Hide more parts with part_share=."
        )
    return notes


def _settings(
    request: Request, methods: str | Iterable[str] | None
) -> dict[str, Settings]:
    """By method. k goes to the k-NN methods, and alpha to those that have one."""
    if methods is None:
        peers = ["euclidean"] if request.table.has_zero else ["aitchison", "lm"]
        methods = ["jsd", "local", *peers]
    given, settings = request.settings, {}
    for name in [*([methods] if isinstance(methods, str) else methods), MEAN]:
        method = METHODS.get(check_choice("methods", name, [*METHODS, "auto", MEAN]))
        settings[name] = replace(
            given,
            method=name,
            ks=given.ks if method and len(method.default_k) > 1 else None,
            alphas=given.alphas if method and method.takes_alpha else None,
        )
        check_zeros(request.parts, request.table, settings[name])
    if given.ks and not any(chosen.ks for chosen in settings.values()):
        raise ValueError(
            "k is for 'jsd', 'aitchison' and 'euclidean'; methods has none."
        )
    if given.alphas and "jsd" not in settings:
        raise ValueError("alpha is for 'jsd', which is not among the methods.")
    return settings


def _frame(rows: list[Any], keys: list[str], more: Iterable[str] = ()) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*keys, *_ERROR, *more]).set_index(keys)
