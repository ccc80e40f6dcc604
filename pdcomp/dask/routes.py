"""Fit, and bring rows and donors together where the donors exceed one worker.

A group that fits is shuffled into a *shard*, and filled there. The other incomplete
rows search every partition: gathered, if they fit in a worker, or else as *visitors*
from their own partitions. The sizes show only at compute time, so all routes are always
in the graph, and carry nothing unless they are needed.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Ints
from pdcomp.core.data.queries import SPREAD_K
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.engine import Fitted
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.workers import Workers, one_blas_thread
from pdcomp.dask import graph, nearest
from pdcomp.dask.answers import Answers, Keys, find, keys_of
from pdcomp.dask.graph import Lazy
from pdcomp.dask.merging import join
from pdcomp.dask.nearest import Batch, Search, Ties
from pdcomp.dask.sampling import Findings, Sample, examine, first_zeros, too_large
from pdcomp.dask.source import Rows, Source
from pdcomp.dask.visiting import visit
from pdcomp.frames.imputing import Imputer

NO_SHARD = -1
WORK_SHARE = 1 / 2  # of a worker's memory, for a batch of searches
SHARDS = 4  # for each partition, so that Dask's hashing spreads them evenly
HOMELESS = (Status.WHOLE_TABLE | Status.UNFILLED_NO_DONORS).value
ONLY_JSD = (
    "only method='jsd' with donors='complete' can search across partitions. Others "
    "need by= with groups that each fit, and fallback=False for rows whose group has "
    "no donors"
)


@dataclass(frozen=True)
class Routes:
    """How the rows of a table meet donors that exceed one worker."""

    shard: Ints  # by group; the last entry is for the rows in none
    donors: Ints  # how many, by group; the last entry is for all
    batch: int  # how many rows can search the partitions together
    gathers: bool  # whether one batch holds all the rows in no shard

    def searching(self, table: Table) -> Ints:
        return table.incomplete[self.shard[table.group[table.incomplete]] == NO_SHARD]


@dataclass(frozen=True)
class Model:
    """The state. If the imputer has all its donors, it needs no routes."""

    imputer: Imputer
    sample: Sample
    findings: Findings
    order: Ints  # sorts the keys of the sample
    routes: Routes | None = None
    gathered: Batch | None = None
    answers: Answers | None = None  # for the gathered rows


class Offer(NamedTuple):
    """What a partition or a shard has for the rows of others."""

    donors: Table | None = None
    answers: Answers | None = None


@dataclass(frozen=True)
class Visitor:
    """A partition's incomplete rows, and what they have found so far."""

    keys: Keys
    searches: list[Search]  # of all its batches
    ties: list[Ties]  # for each search, once it has met donors
    answers: list[Answers]  # from the shards
    workers: Workers


def fit(source: Source, sample: Lazy) -> tuple[Lazy, Lazy]:
    """Each partition's `Visitor`, if it needs one, and the `Model`."""
    fitted = graph.fold(source.each(examine, sample), _fit)
    planned = graph.fold(source.each(_searching, fitted), _plan)
    searched = graph.fold(source.each(_search, planned), _finish, nearest.merge)
    offers = [source.each(_offer, fitted, folds=False)]
    if source.grouped:
        # Unlike ``shuffle``, this does not count partitions, which may compute them.
        addressed = source.each(_address, fitted, meta=_addressed({}))
        by_shard = addressed.groupby("shard", group_keys=False)["rows"]
        shards = by_shard.apply(pd.Series.copy, meta=("rows", object))
        offers.append(graph.each(_fill_shards, shards, fitted, folds=False))
    visitors = source.each(_visitor, fitted, folds=False)
    return visit(_visit, _piece, visitors, *offers), searched


@one_blas_thread()
def fill(table: Table, visitor: Visitor | None, model: Model) -> Filled:
    """A partition's fills."""
    keys = keys_of(table.take(table.incomplete))
    if visitor is None:
        if model.sample.survey.fits:  # so that no row learns from itself
            places = find(keys, model.findings.keys, model.order)
            table.position[table.incomplete] = places
        return model.imputer.fitted.fill(table)
    found, ties = [*visitor.answers], iter(visitor.ties)
    if model.answers is not None:
        found.append(model.answers.among(keys))
    for batch in _batches(table, model):
        found.append(batch.answers([next(ties) for _ in batch.searches]))
    return join(found).filled(table, keys)


def _fit(findings: Findings, sample: Sample) -> Model:
    request, survey, order = sample.request, sample.survey, findings.keys.argsort()
    if survey.fits:
        return Model(Imputer.fit(request), sample, findings, order)
    if any(findings.censored):
        raise too_large("censored cells are modelled from all rows at once")
    if request.table.context is not None:
        raise too_large("context is learned from all rows at once")
    if len(request.layout.names) > len(request.layout.parts):
        raise too_large("an aggregate's unlisted members are found in all rows at once")
    imputer = Imputer.fit(request, ahead=True, evidence=findings.evidence)
    fitted, (complete, gaps) = imputer.fitted, survey.sizes.T
    if not fitted.seen.all():
        raise too_large("some parts seem never to have been observed")
    donors = complete if fitted.counts.by_part is None else complete + gaps
    if request.reference is not None or donors.sum() <= survey.room:
        return Model(imputer, sample, findings, order)
    sharded = (gaps > 0) & (donors > 0) & (donors <= survey.room)
    sharded[WHOLE_TABLE] = False
    load = (complete + gaps) * sharded
    shard = (load.cumsum() - load) * SHARDS * survey.n_partitions // max(1, load.sum())
    shard[~sharded], donors = NO_SHARD, np.append(donors[:-1], donors.sum())
    # A worker holds a few copies of each search's nearest donors.
    entries = WORK_SHARE * graph.worker_memory() / (8 * (len(fitted.seen) + 3))
    depth = max(SPREAD_K, *fitted.tuned.grid.axes["k"]) if _can_search(fitted) else 1
    batch = max(1, int(entries / (16 * depth)))
    routes = Routes(shard, donors, batch, bool(gaps[~sharded].sum() <= batch))
    return Model(imputer, sample, findings, order, routes)


def _searching(rows: Rows, model: Model) -> Table | None:
    if model.routes is None or not model.routes.gathers:
        return None
    table = rows.read(model.imputer.layout).table
    return table.take(model.routes.searching(table))


def _plan(table: Table | None, model: Model) -> Model:
    if table is None or model.routes is None:
        return model
    return replace(model, gathered=_batch(table, model, model.routes))


def _batches(table: Table, model: Model) -> Iterator[Batch]:
    """Of a partition's rows that search, unless they were gathered."""
    if (routes := model.routes) is not None and not routes.gathers:
        rows = routes.searching(table)
        for some in np.array_split(rows, 1 + len(rows) // routes.batch):
            yield _batch(table.take(some), model, routes)


def _batch(table: Table, model: Model, routes: Routes) -> Batch:
    fitted = model.imputer.fitted
    counts = replace(fitted.counts, complete=routes.donors, by_part=None)
    has_zero = model.sample.request.table.has_zero
    batch = Batch(table, replace(fitted, counts=counts), has_zero=has_zero)
    if len(batch.queries) and not _can_search(fitted):
        raise too_large(ONLY_JSD)
    return batch


@one_blas_thread()
def _search(rows: Rows, model: Model) -> list[Ties]:
    if model.gathered is None or not len(model.gathered.queries):
        return []
    table = rows.read(model.imputer.layout).table
    return model.gathered.among(table.take(table.complete))


def _finish(ties: list[Ties], model: Model) -> Model:
    if model.gathered is None:
        return model
    return replace(model, gathered=None, answers=model.gathered.answers(ties).sorted())


def _address(rows: Rows, model: Model) -> pd.DataFrame:
    if model.routes is None:
        return _addressed({})
    table = rows.read(model.imputer.layout).table
    shard = model.routes.shard[table.group]
    numbers = np.unique(shard[shard != NO_SHARD])
    return _addressed({n: pickle.dumps(table.take(shard == n)) for n in numbers})


def _addressed(tables: dict[int, bytes]) -> pd.DataFrame:
    rows = pd.Series([*tables.values()], pd.Index([*tables], dtype=int), dtype=object)
    return pd.DataFrame({"shard": rows.index, "rows": rows})


@one_blas_thread()
def _fill_shards(shards: pd.Series[Any], model: Model) -> Offer:
    # Rows in no group show each shard which parts have zeros; donors, if any have.
    found, fitted, sample = [], model.imputer.fitted, model.sample.request.table
    order = np.argsort(np.isnan(sample.sums), kind="stable")
    zero = sample.take(order[first_zeros(sample.zeros[order])])
    zero.group[:] = WHOLE_TABLE
    for _, pieces in shards.groupby(level=0):
        table = join(map(pickle.loads, pieces))
        # In one order, however they arrived, and placed so that none donates to itself.
        table = join([table.take(keys_of(table).argsort()), zero])
        table = replace(table, position=np.arange(len(table)))
        own = table.take(table.group != WHOLE_TABLE)
        filled = fitted.with_donors(table).fill(own)
        if fitted.settings.fallback and (filled.status & HOMELESS).any():
            raise too_large(ONLY_JSD)
        found.append(Answers.of(own, filled))
    return Offer(answers=join(found))


def _offer(rows: Rows, model: Model) -> Offer:
    routes = model.routes
    if routes is None or routes.gathers or not _can_search(model.imputer.fitted):
        return Offer()
    table = rows.read(model.imputer.layout).table
    return Offer(donors=table.take(table.complete))


def _piece(offers: list[Offer]) -> Offer:
    donors, answers = join(offers)
    return Offer(donors, None if answers is None else answers.sorted())


@one_blas_thread()
def _visitor(rows: Rows, model: Model) -> Visitor | None:
    if model.routes is None:
        return None
    table = rows.read(model.imputer.layout).table
    searches = [search for batch in _batches(table, model) for search in batch.searches]
    keys = keys_of(table.take(table.incomplete))
    return Visitor(keys, searches, [], [], rows.settings.workers)


@one_blas_thread()
def _visit(visitors: list[Visitor | None], piece: Offer) -> list[Visitor | None]:
    method = None if piece.donors is None else JsdKnn(piece.donors)

    def after(visitor: Visitor) -> Visitor:
        if piece.answers is not None:
            found = piece.answers.among(visitor.keys)
            visitor = replace(visitor, answers=[*visitor.answers, found])
        if method is None:
            return visitor
        ties = []
        for place, search in enumerate(visitor.searches):
            before = [[visitor.ties[place]]] if visitor.ties else []
            ties += nearest.merge([*before, [search.among(method, visitor.workers)]])
        return replace(visitor, ties=ties)

    return [visitor and after(visitor) for visitor in visitors]


def _can_search(fitted: Fitted) -> bool:
    return fitted.settings.method == "jsd" and fitted.counts.by_part is None
