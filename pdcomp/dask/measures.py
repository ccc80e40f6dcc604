"""Closure, means and patterns of a partitioned table."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import meta_nonempty

from pdcomp.core.arrays import Bools, Ints, distinct_rows
from pdcomp.core.data.queries import WHOLE_TABLE
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Settings
from pdcomp.dask.graph import Graph, Key, lazy
from pdcomp.dask.layout import Layout
from pdcomp.dask.notes import Mention, warn
from pdcomp.dask.survey import Survey, survey
from pdcomp.dask.tally import Tally, merge_tallies, unite
from pdcomp.dask.totals import Reading, read_total
from pdcomp.frames import measures
from pdcomp.frames.groups import Groups
from pdcomp.frames.missingness import tally_patterns
from pdcomp.frames.options import check_alphas


def close(frame: dd.DataFrame, total: float, layout: Layout) -> dd.DataFrame:
    parts = layout.read_parts(frame._meta)
    meta = measures.with_closed(parts, parts.values.copy())
    recipe = partial(_build_closure, total=total, layout=layout)
    return lazy(frame, recipe, meta, same_rows=True)


def frechet_mean(
    frame: dd.DataFrame, alpha: float | Iterable[float], layout: Layout
) -> dd.Series | dd.DataFrame:
    alphas = check_alphas(alpha)
    labels = layout.read_parts(frame._meta).labels
    label = partial(
        _label_means, alpha=alphas if np.iterable(alpha) else alphas[0], labels=labels
    )
    groups = layout.read_groups(meta_nonempty(frame._meta), dropna=False)
    ones = np.ones(((groups.size or 0) + 1, len(alphas), len(labels) + 1))
    meta = label(Tally(groups.labels, ones)).iloc[:0]
    summarise = partial(_power_sums, alphas=alphas, layout=layout)
    return _summary(frame, layout, summarise, merge_tallies, label, meta)


def missing_patterns(frame: dd.DataFrame, layout: Layout) -> dd.DataFrame:
    label = partial(_label_patterns, labels=layout.read_parts(frame._meta).labels)
    summarise = partial(_patterns, layout=layout)
    meta = label(summarise(frame._meta))
    return _summary(frame, layout, summarise, _merge_patterns, label, meta)


def _build_closure(
    graph: Graph, partitions: list[Key], *, total: float, layout: Layout
) -> list[Key]:
    surveyed = survey(graph, partitions, layout)
    reading = read_total(graph, partitions, surveyed, layout, Settings())
    zero_rows = graph.each(_zero_rows, partitions, layout=layout)
    shared = graph.add(_closing_total, reading, surveyed, zero_rows)
    return graph.each(_close, partitions, shared, total=total, layout=layout)


def _zero_rows(frame: pd.DataFrame, *, layout: Layout) -> Mention:
    return Mention.of(frame.index[layout.read_table(frame).sums == 0])


def _closing_total(reading: Reading, surveyed: Survey, zeros: list[Mention]) -> float:
    blind = Note.TOO_FEW_FOR_TOTAL in reading.notes and surveyed.n_incomplete > 0
    warn([*surveyed.notes, *measures.closing_notes(sum(zeros, Mention()), blind=blind)])
    return reading.total.value


def _close(
    frame: pd.DataFrame, shared: float, *, total: float, layout: Layout
) -> pd.DataFrame:
    parts = layout.read_parts(frame)
    closed = measures.close_values(parts.values, shared, total)
    return measures.with_closed(parts, closed)


def _summary(
    frame: dd.DataFrame,
    layout: Layout,
    summarise: Callable[[pd.DataFrame], Any],
    merge: Callable[[list[Any]], Any],
    label: Callable[[Any], Any],
    meta: Any,
) -> Any:
    """A small table, from summaries of the partitions."""
    recipe = partial(
        _build_summary, layout=layout, summarise=summarise, merge=merge, label=label
    )
    return lazy(layout.only_needed(frame), recipe, meta, same_rows=False)


def _build_summary(
    graph: Graph,
    partitions: list[Key],
    *,
    layout: Layout,
    summarise: Callable[[pd.DataFrame], Any],
    merge: Callable[[list[Any]], Any],
    label: Callable[[Any], Any],
) -> list[Key]:
    result = graph.add(label, graph.merge(merge, graph.each(summarise, partitions)))
    if layout.named:
        return [result]
    return [graph.add(_with_doubts, result, survey(graph, partitions, layout))]


def _with_doubts(result: Any, surveyed: Survey) -> Any:
    warn(surveyed.notes)
    return result


def _power_sums(frame: pd.DataFrame, *, alphas: list[float], layout: Layout) -> Tally:
    """By (group, alpha): the sums of the powers, then the number of rows."""
    groups = layout.read_groups(frame)
    codes = groups.codes if layout.by else np.zeros(len(frame), dtype=int)
    sums, counts = measures.power_sums(
        layout.read_parts(frame), codes, (groups.size or 0) + 1, alphas
    )
    return Tally(groups.labels, np.insert(sums, sums.shape[2], counts[:, None], axis=2))


def _label_means(
    tally: Tally, *, alpha: float | list[float], labels: pd.Index[Any]
) -> pd.Series[float] | pd.DataFrame:
    both = tally.sums if tally.labels is None else tally.sums[:WHOLE_TABLE]
    sums, counts = both[..., :-1], both[:, 0, -1].astype(int)
    return measures.label_means(sums, counts, alpha, tally.labels, labels)


class _Patterns(NamedTuple):
    """A line for each pair of a group and a pattern that occurs."""

    missing: Bools
    rows: Ints
    groups: Groups

    def condensed(self) -> _Patterns:
        patterns, pattern = distinct_rows(self.missing)
        keys = self.groups.codes * len(patterns) + pattern
        _, first, line = np.unique(keys, return_index=True, return_inverse=True)
        rows = np.bincount(line, self.rows).astype(np.int64)
        groups = self.groups._replace(codes=self.groups.codes[first])
        return _Patterns(self.missing[first], rows, groups)


def _patterns(frame: pd.DataFrame, *, layout: Layout) -> _Patterns:
    missing = np.isnan(layout.read_parts(frame).values)
    groups = layout.read_groups(frame, dropna=False)
    return _Patterns(missing, np.ones(len(frame), dtype=int), groups).condensed()


def _merge_patterns(pieces: list[_Patterns]) -> _Patterns:
    united = unite([piece.groups.labels for piece in pieces])
    starts = np.cumsum([0, *(piece.groups.size or 0 for piece in pieces[:-1])])
    codes = np.concatenate(
        [piece.groups.codes + at for piece, at in zip(pieces, starts, strict=True)]
    )
    return _Patterns(
        np.concatenate([piece.missing for piece in pieces]),
        np.concatenate([piece.rows for piece in pieces]),
        Groups(codes if united.labels is None else united.codes[codes], united.labels),
    ).condensed()


def _label_patterns(patterns: _Patterns, *, labels: pd.Index[Any]) -> pd.DataFrame:
    return tally_patterns(*patterns, labels)
