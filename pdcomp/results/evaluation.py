"""What ``evaluate`` returns, and how it is made."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Ints
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import UNFILLED, Status
from pdcomp.core.distances import METRIC_NAMES, scoring_metric
from pdcomp.core.methods import METHODS
from pdcomp.core.validation import evaluating
from pdcomp.core.validation.evaluating import MEAN, Outcome
from pdcomp.core.validation.scoring import mean_and_error
from pdcomp.errors import CompositionError
from pdcomp.frames import report
from pdcomp.frames.checks import (
    as_list,
    check_choice,
    check_count,
    check_grid,
    check_positive,
)
from pdcomp.frames.messages import count, warn
from pdcomp.frames.options import WITH_CONTEXT, check_takes_context
from pdcomp.frames.request import Request, check_zeros
from pdcomp.plot import results as plots
from pdcomp.results.shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_COMPLETE_ROWS = 3  # one to hide, and two to choose between
FEW_ROWS = 10  # a mean error from so few is off by a third
CENSOR = 0.2  # of the detected values: enough to score, and near the real limits


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Shown):
    """How well each method recovered cells that were hidden from it.

    Attributes
    ----------
    summary : DataFrame
        By method, best first: the mean ``error`` of a row and its
        ``standard_error``, the number of rows left ``unfilled`` (which the error
        omits), and the ``seconds`` of one imputation.
    by_part : DataFrame
        By method and part: the mean absolute ``error``, in the table's units, and
        its ``standard_error``.
    by_k : DataFrame
        By method and k, for the k-NN methods: ``error`` and ``standard_error``.
    metric : {"aitchison", "jsd", "log_ratio"}
        How a row's error was measured: by JSD if the table has a zero, and for
        censored cells by the absolute logarithm of fill over truth.
    n_scored : int
        How many rows were hidden, over all repeats.
    """

    summary: pd.DataFrame
    by_part: pd.DataFrame
    by_k: pd.DataFrame
    metric: str
    n_scored: int
    _caveats: tuple[str, ...] = ()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the error over k, by method."""
        return plots.evaluation(self.summary, self.by_k, self.metric, self.n_scored, ax)

    def _lines(self) -> list[str]:
        hidden = count(self.n_scored, "hidden row")
        return [f"mean {METRIC_NAMES[self.metric]} over {hidden}", *self._caveats]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"summary": self.summary, "by_part": self.by_part, "by_k": self.by_k}
        return {name: table for name, table in tables.items() if len(table)}


def evaluate(
    request: Request,
    methods: str | Iterable[str] | None,
    row_share: float | None,
    part_share: float | None,
    repeats: int | None,
) -> Evaluation:
    table = request.table
    gaps, plain = np.isnan(table.values), (methods, row_share, part_share, repeats)
    asked = request.settings.parameters or any(given is not None for given in plain)
    if not asked and gaps.any() and table.censored[gaps].all():
        return evaluate_censoring(request)  # no other method would fill a cell
    settings = _settings(request, methods)
    if len(table.complete) < LEAST_COMPLETE_ROWS:
        raise CompositionError(
            "evaluate hides cells of complete rows, but the table has "
            f"{count(len(table.complete), 'complete row')}. Leave the parts that are "
            "most often missing out of parts=."
        )
    if row_share is not None:
        row_share = check_positive("row_share", row_share, below=1)
    if part_share is not None:
        part_share = check_positive("part_share", part_share, below=1)
    repeats = None if repeats is None else check_count("repeats", repeats)
    masks = evaluating.masks(table, row_share, part_share, repeats, request.settings)
    row = np.concatenate([mask.row for mask in masks])
    metric = scoring_metric(has_zero=table.has_zero)
    summary, by_part, by_k = [], [], []
    notes, parts = list(request.notes), request.parts
    for name, chosen in settings.items():
        rows = table if name in WITH_CONTEXT else replace(table, context=None)
        outcome = evaluating.evaluate(rows, masks, chosen, metric)
        notes += _notes(outcome, row, request.frame.index, request.layout.names)
        overall = mean_and_error(outcome.errors, row)
        unfilled = int(np.isnan(outcome.errors).sum())
        summary.append((name, *overall, unfilled, outcome.seconds))
        for part, label in enumerate(parts.labels):
            errors = outcome.cell_errors[:, part] / parts.scale[part]
            by_part.append((name, label, *mean_and_error(errors, row)))
        for k, errors in outcome.errors_by_k.items():
            by_k.append((name, k, *mean_and_error(errors, row)))
    result = _evaluation(summary, by_part, by_k, metric, len(row))
    if result.summary["unfilled"].any():
        notes.append(
            "Some hidden rows stayed unfilled, and the errors omit them: see summary."
        )
    warn(notes + _too_few(row, "complete row"))
    return result


def _too_few(row: Ints, noun: str) -> list[str]:
    if (rows := len(np.unique(row))) >= FEW_ROWS:
        return []
    return [
        f"These errors rest on only {count(rows, noun)}, so they may be far off and "
        "their order is mostly luck."
    ]


_TILTED = (
    "A substitute came first, but the table has censored cells already. Only cells "
    "between the old limit and the raised one can be scored, which favours any fill "
    "just under the limit. The model may still be better for the cells you have."
)


def evaluate_censoring(request: Request, censor: float | None = None) -> Evaluation:
    quantile = CENSOR if censor is None else check_positive("censor", censor, below=1)
    outcomes = evaluating.censoring(request.table, request.settings, quantile)
    if not outcomes:
        raise CompositionError(
            f"No detected value lies below its part's {quantile:g} quantile."
        )
    summary, by_part, parts = [], [], request.parts
    for name, (fills, seconds) in outcomes.items():
        row, part = np.nonzero(~np.isnan(fills))
        found, truth = fills[row, part], request.table.values[row, part]
        overall = mean_and_error(np.abs(np.log(found / truth)), row)
        summary.append((name, *overall, 0, seconds))
        for j in np.unique(part[part < len(parts.labels)]):
            errors, own = np.abs(found - truth) / parts.scale[j], part == j
            error = mean_and_error(errors[own], row[own])
            by_part.append((name, parts.labels[j], *error))
    result = _evaluation(summary, by_part, [], "log_ratio", len(np.unique(row)))
    notes = list(request.notes)
    if result.summary.index[0].endswith("x limit") and request.table.censored.any():
        result = replace(result, _caveats=(_TILTED,))
        notes += [] if censor is None else [_TILTED]
    warn(notes + _too_few(row, "row"))
    return result


def _notes(
    outcome: Outcome, row: Ints, index: pd.Index[Any], parts: pd.Index[Any]
) -> list[str]:
    """What impute would have said about the table and the hidden rows."""
    rows, first = np.unique(row, return_inverse=True)
    status = np.zeros(len(rows), dtype=np.int64)
    np.bitwise_or.at(status, first, outcome.status)
    # Small groups and rounding come with hiding rows, and are part of what is scored.
    status &= (Status.WHOLE_TABLE | UNFILLED).value
    notes = report.table_notes(outcome.notes, index, parts)
    if np.count_nonzero(status) > len(rows) / 10:
        flagged = report.RowStatus(rows, status).flagged(index)
        lines = report.word_statuses(flagged, "warn")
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
    """By method. A parameter goes to the methods that would tune it."""
    given, context, settings = request.settings, request.table.context, {}
    if methods is None:
        peers = ["euclidean"] if request.table.has_zero else ["aitchison", "lm"]
        methods = ["jsd", "local", *peers] if context is None else ["auto", "jsd"]
    names = [methods] if isinstance(methods, str) else as_list("methods", methods)
    for name in [*names, MEAN]:
        method = METHODS.get(check_choice("methods", name, [*METHODS, "auto", MEAN]))
        own = method.parameters if method else {}
        tuned = {p: v for p, v in given.parameters.items() if len(own.get(p, ())) > 1}
        check_grid({**own, **tuned})
        settings[name] = replace(given, method=name, parameters=tuned)
        check_zeros(request.parts, request.table, settings[name])
    takes_k = any("k" in chosen.parameters for chosen in settings.values())
    if "k" in given.parameters and not takes_k:
        raise ValueError(
            "k is for 'jsd', 'aitchison' and 'euclidean'; methods has none."
        )
    if context is not None and not settings.keys() & WITH_CONTEXT:
        check_takes_context(next(iter(settings)), context.options)
    if "alpha" in given.parameters and "jsd" not in settings:
        raise ValueError("alpha is for 'jsd', which is not among the methods.")
    return settings


def _evaluation(
    summary: list[Any], by_part: list[Any], by_k: list[Any], metric: str, n_scored: int
) -> Evaluation:
    def frame(rows: list[Any], keys: list[str], *more: str) -> pd.DataFrame:
        columns = [*keys, "error", "standard_error", *more]
        return pd.DataFrame(rows, columns=columns).set_index(keys)

    ranked = frame(summary, ["method"], "unfilled", "seconds").sort_values("error")
    details = frame(by_part, ["method", "part"]), frame(by_k, ["method", "k"])
    return Evaluation(ranked, *details, metric, n_scored)
