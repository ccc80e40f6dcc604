"""One table's trip, as a graph: total, plans, parameters, search, report, fill."""

from __future__ import annotations

from copy import deepcopy
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from pdcomp.core.constraints.plan import Plan
from pdcomp.core.data.status import Note, Status
from pdcomp.core.data.table import Settings
from pdcomp.core.donors import too_few_complete
from pdcomp.core.engine import Filled, finish
from pdcomp.core.validation.tuning import Tuned
from pdcomp.dask import routes
from pdcomp.dask.census import Census, take_census
from pdcomp.dask.graph import Graph, Key, lazy, weigh
from pdcomp.dask.layout import Layout, may_widen
from pdcomp.dask.notes import Mention, merge_mentions, warn
from pdcomp.dask.shuffle import Parcel
from pdcomp.dask.survey import Survey, survey
from pdcomp.dask.totals import Reading, read_total
from pdcomp.dask.tuning import choose_parameters
from pdcomp.errors import CompositionError
from pdcomp.frames import report

# Topics that only count rows.
ASKED = "asked donors"
SUBTRACTED = "filled by subtraction"

weigh(Filled)


def impute(
    frame: dd.DataFrame, layout: Layout, settings: Settings, errors: str
) -> dd.DataFrame:
    recipe = partial(_build, layout=layout, settings=settings, errors=errors)
    meta = _write(frame._meta, None, layout=layout)
    return lazy(frame, recipe, meta, same_rows=True)


def _build(
    graph: Graph,
    partitions: list[Key],
    *,
    layout: Layout,
    settings: Settings,
    errors: str,
) -> list[Key]:
    surveyed = survey(graph, partitions, layout)
    census = take_census(graph, partitions, layout, settings)
    reading = read_total(graph, partitions, surveyed, layout, settings)
    fallback = settings.fallback
    plans = graph.each(_plan, partitions, census, surveyed, reading, fallback=fallback)
    tuned = choose_parameters(graph, partitions, plans, census, settings)
    grouped = layout.by is not None
    answers = routes.estimate(
        graph, partitions, plans, census, tuned, grouped=grouped, fallback=fallback
    )
    filled = [
        graph.add(_finish, plan, parcels, tuned, settings=settings)
        for plan, parcels in zip(plans, answers, strict=True)
    ]
    mentions = graph.each(_mention, partitions, filled, reading, layout=layout)
    reported = graph.add(
        _report,
        graph.merge(merge_mentions, mentions),
        surveyed,
        reading,
        tuned,
        settings=settings,
        errors=errors,
    )
    # Waiting for the report means one warning, and no output before an error.
    return graph.each(_write, partitions, filled, reported, layout=layout)


def _plan(
    frame: pd.DataFrame,
    census: Census,
    surveyed: Survey,
    reading: Reading,
    *,
    fallback: bool,
) -> Plan:
    table = census.read_table(frame)
    supply = census.supply.with_typical(surveyed.complete)
    return Plan(table, reading.total, supply, fallback=fallback)


def _finish(
    plan: Plan, answers: list[Parcel], tuned: Tuned, *, settings: Settings
) -> Filled:
    estimate = routes.assemble(plan.queries, answers)
    # Finishing changes a plan, and Dask may run a task twice.
    return finish(deepcopy(plan), estimate, tuned, settings)


def _mention(
    frame: pd.DataFrame, filled: Filled, reading: Reading, *, layout: Layout
) -> dict[Any, Mention]:
    table = layout.read_table(frame)
    flagged = report.flagged_rows(report.RowStatus.of(table, filled), frame.index)
    subtracted = filled.status & Status.SUBTRACTED.value
    return {
        **{flag: Mention.of(labels) for flag, labels in flagged.items()},
        **reading.odd_rows(table, frame.index),
        ASKED: Mention(size=int(np.count_nonzero(~np.isnan(filled.k)))),
        SUBTRACTED: Mention(size=int(np.count_nonzero(subtracted))),
    }


def _report(
    mentions: dict[Any, Mention],
    surveyed: Survey,
    reading: Reading,
    tuned: Tuned,
    *,
    settings: Settings,
    errors: str,
) -> None:
    _check_donors(mentions, surveyed, settings)
    notes = reading.all_notes(mentions) if surveyed.n_incomplete else {}
    if mentions[ASKED] and tuned.grid.size > 1 and not tuned.n_scored:
        notes[Note.NOT_TUNED] = Mention(size=surveyed.n_complete)
    lines = [report.word_note(note, rows) for note, rows in notes.items()]
    warn([*surveyed.notes, *lines, *report.word_statuses(mentions, errors)])


def _check_donors(
    mentions: dict[Any, Mention], surveyed: Survey, settings: Settings
) -> None:
    """Raise where pandas would turn to incomplete rows."""
    complete, incomplete = surveyed.n_complete, surveyed.n_incomplete
    if not complete and len(mentions[SUBTRACTED]) < incomplete:
        raise CompositionError(
            "No row is complete, and on Dask only complete rows donate. Leave parts "
            "that are always missing out of parts=, or impute with pandas."
        )
    wanted = mentions[ASKED] or Status.UNFILLED_NO_DONORS in mentions
    if settings.donors == "auto" and wanted and too_few_complete(complete, incomplete):
        raise CompositionError(
            f"Few rows are complete ({complete:,}), so pandas would let incomplete "
            "rows donate as well, which they cannot on Dask. Pass donors='complete' to "
            "use these few, or impute with pandas."
        )


def _write(
    frame: pd.DataFrame, filled: Filled | None, _report: None = None, *, layout: Layout
) -> pd.DataFrame:
    parts = layout.read_parts(frame)
    values = parts.values.copy()
    # All partitions need the same dtypes, whether or not they receive a fraction.
    changed = may_widen(parts)
    if filled is not None:
        changed |= np.any(np.isnan(values[filled.rows]) & ~np.isnan(filled.values), 0)
        values[filled.rows] = filled.values
    return parts.written(values, changed, keep_integers=False)
