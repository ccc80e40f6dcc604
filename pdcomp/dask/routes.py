"""Fit, and bring rows and donors together where the donors exceed one worker.

A group that fits is shuffled into a *shard*, and filled there. The other incomplete
rows are gathered, and search every partition. The sizes show only at compute time,
so both routes are always in the graph, and carry nothing unless they are needed.
"""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Ints
from pdcomp.core.data.queries import SPREAD_K
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.engine import Fitted, Pending
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.workers import one_blas_thread
from pdcomp.dask import graph, nearest
from pdcomp.dask.answers import Answers, keys_of
from pdcomp.dask.graph import Lazy
from pdcomp.dask.merging import join
from pdcomp.dask.sampling import Findings, Sample, examine
from pdcomp.dask.source import Rows, Source
from pdcomp.errors import CompositionError
from pdcomp.frames.imputing import Imputer

NO_SHARD = -1
SHARDS = 4  # for each partition, so that Dask's hashing spreads them evenly
HOMELESS = (Status.WHOLE_TABLE | Status.UNFILLED_NO_DONORS).value
ONLY_JSD = (
    "only method='jsd' with donors='complete' can search across partitions. Others "
    "need by= with groups that each fit, and fallback=False for rows whose group has "
    "no donors"
)


@dataclass(frozen=True)
class Model:
    """The state. Unless the imputer lacks some donors, it has no ``shard``."""

    imputer: Imputer
    sample: Sample
    findings: Findings
    order: Ints  # sorts the keys of the sample
    shard: Ints | None = None  # by group; the last entry is for the rows in none
    donors: Ints | None = None  # how many, by group; the last entry is for all
    gathered: tuple[Table, Pending] | None = None
    searches: tuple[nearest.Search, ...] = ()


def fit(source: Source, sample: Lazy) -> Lazy:
    return graph.fold(source.each(examine, sample), _fit)


def answer(source: Source, fitted: Lazy) -> Lazy:
    """The `Answers` for all rows; None if the imputer can fill any partition."""
    planned = graph.fold(source.each(_unsharded, fitted), _plan)
    searched = graph.fold(source.each(_search, planned), _finish, nearest.merge)
    if not source.grouped:
        return searched
    # Unlike ``shuffle``, this does not count the partitions, which may compute them.
    addressed = source.each(_address, fitted, meta=_addressed({}))
    by_shard = addressed.groupby("shard", group_keys=False)["rows"]
    shards = by_shard.apply(pd.Series.copy, meta=("rows", object))
    return graph.fold(graph.each(_fill_shards, shards, fitted, searched), _add_answers)


def _fit(findings: Findings, sample: Sample) -> Model:
    request, survey, order = sample.request, sample.survey, findings.keys.argsort()
    if survey.fits:
        return Model(Imputer.fit(request), sample, findings, order)
    if any(findings.censored):
        raise _too_large("censored cells are modelled from all rows at once")
    if request.table.context is not None:
        raise _too_large("context is learned from all rows at once")
    if len(request.layout.names) > len(request.layout.parts):
        raise _too_large(
            "an aggregate's unlisted members are found in all rows at once"
        )
    imputer = Imputer.fit(request, ahead=True, evidence=findings.evidence)
    fitted, (complete, gaps) = imputer.fitted, survey.sizes.T
    if not fitted.seen.all():
        raise _too_large("some parts seem never to have been observed")
    donors = complete if fitted.counts.by_part is None else complete + gaps
    if request.reference is not None or donors.sum() <= survey.room:
        return Model(imputer, sample, findings, order)
    sharded = (gaps > 0) & (donors > 0) & (donors <= survey.room)
    sharded[WHOLE_TABLE] = False
    # A worker holds a few copies of each fill, and of each search's nearest donors.
    depth = max(SPREAD_K, *fitted.tuned.grid.axes["k"]) if _can_search(fitted) else 1
    entries = 3 * gaps.sum() + 8 * depth * gaps[~sharded].sum()
    if 8 * (len(fitted.seen) + 3) * entries > graph.worker_memory():
        raise _too_large(f"so does the work on its {gaps.sum():,} incomplete rows")
    load = (complete + gaps) * sharded
    shard = (load.cumsum() - load) * SHARDS * survey.n_partitions // max(1, load.sum())
    shard[~sharded], donors = NO_SHARD, np.append(donors[:-1], donors.sum())
    return Model(imputer, sample, findings, order, shard, donors)


def _unsharded(rows: Rows, model: Model) -> Table | None:
    if model.shard is None:
        return None
    table = rows.read(model.imputer.layout).table
    return table.take(np.isnan(table.sums) & (model.shard[table.group] == NO_SHARD))


def _plan(table: Table, model: Model) -> Model:
    if model.donors is None:
        return model
    fitted, has_zero = model.imputer.fitted, model.sample.request.table.has_zero
    counts = replace(fitted.counts, complete=model.donors, by_part=None)
    pending = replace(fitted, counts=counts).prepare(table)
    if len(queries := pending.plan.queries) and not _can_search(fitted):
        raise _too_large(ONLY_JSD)
    searches = tuple(nearest.plan(queries, fitted.tuned, has_zero=has_zero))
    return replace(model, gathered=(table, pending), searches=searches)


@one_blas_thread()
def _search(rows: Rows, model: Model) -> list[nearest.Ties]:
    if not model.searches:
        return []
    table = rows.read(model.imputer.layout).table
    method = JsdKnn(table.take(table.complete))
    return [search.among(method, rows.settings.workers) for search in model.searches]


def _finish(ties: list[nearest.Ties], model: Model) -> Answers | None:
    if model.gathered is None:
        return None
    table, pending = model.gathered
    estimate = nearest.estimate(pending.plan.queries, model.searches, ties)
    return Answers.of(table, model.imputer.fitted.finish(pending, estimate)).indexed()


def _address(rows: Rows, model: Model) -> pd.DataFrame:
    if model.shard is None:
        return _addressed({})
    table = rows.read(model.imputer.layout).table
    shard = model.shard[table.group]
    numbers = np.unique(shard[shard != NO_SHARD])
    return _addressed({n: pickle.dumps(table.take(shard == n)) for n in numbers})


def _addressed(tables: dict[int, bytes]) -> pd.DataFrame:
    rows = pd.Series([*tables.values()], pd.Index([*tables], dtype=int), dtype=object)
    return pd.DataFrame({"shard": rows.index, "rows": rows})


@one_blas_thread()
def _fill_shards(shards: pd.Series[Any], model: Model, _: Any) -> list[Answers]:
    # A row in no group shows each shard that the table has a zero; a donor, if any has.
    found, fitted, sample = [], model.imputer.fitted, model.sample.request.table
    zeros = np.flatnonzero(sample.zeros.any(axis=1))
    zero = sample.take(zeros[np.argsort(np.isnan(sample.sums[zeros]))][:1])
    zero.group[:] = WHOLE_TABLE
    for _, pieces in shards.groupby(level=0):
        table = join(map(pickle.loads, pieces))
        # In one order, however they arrived, and placed so that none donates to itself.
        table = join([table.take(keys_of(table).argsort()), zero])
        table = replace(table, position=np.arange(len(table)))
        own = table.take(table.group != WHOLE_TABLE)
        filled = fitted.with_donors(table).fill(own)
        if fitted.settings.fallback and (filled.status & HOMELESS).any():
            raise _too_large(ONLY_JSD)
        found.append(Answers.of(own, filled))
    return found


def _add_answers(sharded: list[Answers], others: Answers | None) -> Answers | None:
    return join([others, *sharded]).indexed() if others else None


def _can_search(fitted: Fitted) -> bool:
    return fitted.settings.method == "jsd" and fitted.counts.by_part is None


def _too_large(problem: str) -> CompositionError:
    return CompositionError(
        f"The table exceeds one worker, and {problem}. Name the parts with parts=, so "
        "that other columns take no room; or impute it in pieces, or from a smaller "
        "reference=; or give the workers more memory (the setting 'pdcomp.memory' "
        "says how much of it a table may take)."
    )
