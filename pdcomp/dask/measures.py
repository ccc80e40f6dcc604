"""Closure, means and patterns of a partitioned table."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import meta_nonempty

from pdcomp.core.constraints.reading import read_total
from pdcomp.dask import graph, sampling
from pdcomp.dask.graph import Lazy, Step
from pdcomp.dask.merging import add_up, join, regroup
from pdcomp.dask.sampling import SAMPLE_BYTES, Findings, Sample
from pdcomp.dask.source import Rows, Source
from pdcomp.errors import CompositionError
from pdcomp.frames import measures
from pdcomp.frames.checks import check_alphas
from pdcomp.frames.groups import read_groups
from pdcomp.frames.messages import parts_hint
from pdcomp.frames.missingness import tally_patterns


def close(source: Source, total: float) -> Lazy:
    def closed(rows: Rows, shared: float) -> pd.DataFrame:
        return measures.closed(rows.parts(), shared, total)

    sample = sampling.sample(source, memory=SAMPLE_BYTES)
    shared = graph.fold(source.each(sampling.examine, sample), _shared_total)
    return source.each(closed, shared, meta=closed(source.empty, 1))


def frechet_mean(source: Source, alpha: float | Iterable[float]) -> Lazy:
    alphas, parts, grouped = check_alphas(alpha), source.empty.parts(), source.grouped
    labels = parts.labels
    alpha = alphas if np.iterable(alpha) else alphas[0]

    def power_sums(rows: Rows) -> pd.DataFrame:
        codes, groups = read_groups(rows.frame, rows.options["by"])
        codes, size = (codes + 1, 1) if groups is None else (codes, len(groups))
        sums, counts = measures.power_sums(rows.parts(), codes, size, alphas)
        flat = sums.reshape(size, len(alphas) * len(labels))
        return pd.DataFrame(np.column_stack([counts, flat]), groups)

    def means(table: pd.DataFrame) -> Any:
        counts, groups = table[0].to_numpy(int), table.index if grouped else None
        sums = table.to_numpy()[:, 1:].reshape(len(table), len(alphas), len(labels))
        return measures.label_means(sums, counts, alpha, groups, parts)

    shape = power_sums(source.empty)
    ones = pd.DataFrame(1.0, meta_nonempty(shape).index[:1], shape.columns)
    meta = means(ones).iloc[:0]
    return _summary(source, power_sums, add_up, means, meta)


def missing_patterns(source: Source) -> Lazy:
    labels, grouped = source.empty.parts().labels, source.grouped

    def patterns(rows: Rows) -> pd.DataFrame:
        missing = np.isnan(rows.parts().values)
        groups = read_groups(rows.frame, rows.options["by"], dropna=False)
        return tally_patterns(missing, np.ones(len(missing), int), groups, labels)

    def merge(tables: list[pd.DataFrame]) -> pd.DataFrame:
        table = join(tables)
        groups = regroup(table.index) if grouped else read_groups(table, None)
        missing, n_rows = table.iloc[:, :-3].to_numpy(), table.iloc[:, -2].to_numpy()
        return tally_patterns(missing, n_rows, groups, labels)

    return _summary(source, patterns, merge, pd.DataFrame.copy, patterns(source.empty))


def _summary(source: Source, step: Step, merge: Step, label: Step, meta: Any) -> Lazy:
    """A small table in one partition, from a step's summaries of the source's."""

    def checked(rows: Rows, *_: Sample) -> pd.DataFrame:
        if rows.labels != labels:
            raise CompositionError(
                "On Dask the result's columns are settled before any row is read, and "
                "only the rows show whether by= is the column of its name. Pass "
                f"{parts_hint(pd.Index(rows.labels))}."
            )
        return step(rows)

    def finish(table: pd.DataFrame, sample: Sample) -> pd.DataFrame:
        graph.warn(sample.request.notes if doubted else [])
        return table

    doubted, labels = not source.empty.given["parts"], source.empty.labels
    doubts = [sampling.sample(source, memory=SAMPLE_BYTES)] if doubted else []
    table = graph.fold(source.each(checked, *doubts), finish, merge)
    return graph.each(label, table, meta=meta)


def _shared_total(findings: Findings, sample: Sample) -> float:
    request, table = sample.request, sample.request.table
    total, notes = read_total(table, None, request.settings, findings.evidence)
    graph.warn([*request.notes, *measures.closing_notes(table, notes, findings.zero)])
    return total.value
