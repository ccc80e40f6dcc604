"""``impute`` as a graph: fit once, fill each partition, report, and write."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from pdcomp.core.data.rows import Filled
from pdcomp.core.data.status import Note
from pdcomp.dask import graph, routes, sampling
from pdcomp.dask.answers import Answers
from pdcomp.dask.graph import Lazy
from pdcomp.dask.merging import Mention
from pdcomp.dask.routes import Model, Visitor
from pdcomp.dask.source import Rows, Source
from pdcomp.frames import report
from pdcomp.frames.imputing import Imputer
from pdcomp.frames.request import Layout, Request


class Outcome(NamedTuple):
    flagged: dict[Any, Mention]
    notes: list[str]
    sampled: Answers  # for the sample's rows


@dataclass(frozen=True)
class Reporter(Imputer):
    """Judges a sample's fills, but names the flagged rows of the whole table."""

    rows: Mapping[Any, Mention]

    def flagged(self, _request: Request, _filled: Filled) -> Mapping[Any, Mention]:
        return self.rows


def impute(source: Source, *reference: Lazy) -> Lazy:
    visitors, model = routes.fit(source, sampling.sample(source, *reference))
    filled = source.each(_fill, visitors, model, folds=False)
    # Waiting for the report means one warning, and no output before an error.
    reported = graph.fold(graph.each(lambda both, _: both[1], filled, model), _report)
    return source.each(_write, filled, reported, meta=source.empty.widened())


def _fill(rows: Rows, visitor: Visitor | None, model: Model) -> tuple[Filled, Outcome]:
    request = rows.read(model.imputer.layout)
    table, filled = request.table, routes.fill(request.table, visitor, model)
    left = request.left(filled)
    flagged = model.imputer.flagged(request, left)
    named = {flag: Mention.concat([labels]) for flag, labels in flagged.items()}
    wanted = sampling.in_sample(table, model.sample.survey, rows.settings.seed)
    sampled = Answers.of(table, filled).take(wanted[filled.rows])
    return left, Outcome(named, request.notes, sampled)


def _report(outcome: Outcome, model: Model) -> Layout:
    request, fitted = model.sample.request, model.imputer.fitted
    keys = model.findings.keys[request.table.incomplete]
    filled = request.left(outcome.sampled.filled(request.table, keys))
    lines, notes = [*request.notes], dict(fitted.notes)
    if not model.sample.survey.fits:  # what the sample misses, or cannot name
        for line in outcome.notes:
            if not any(told.startswith(line.partition(":")[0]) for told in lines):
                lines.append(line)
        for note in (Note.OUTLYING_SUMS, Note.TOTAL_DISAGREES):
            if notes.pop(note, None) is not None and len(filled.rows):
                lines.append(report.word_note(note, model.findings.odd))
    imputer = replace(model.imputer, fitted=replace(fitted, notes=notes))
    reporter = Reporter(**vars(imputer), rows=outcome.flagged)
    graph.warn(reporter.notes(replace(request, notes=lines), filled))
    return request.layout


def _write(rows: Rows, filled: tuple[Filled, Outcome], layout: Layout) -> pd.DataFrame:
    return replace(rows, frame=rows.widened()).read(layout).written(filled[0])
