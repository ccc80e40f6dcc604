"""Bring queries and donors together, holding a partition's worth of each at a time.

A group that fits in a partition is shuffled into one *shard*, and filled there as
pandas would. Other queries are *wide*: they visit every partition's donors and keep
the nearest. If they are few they go as one batch, and else a batch per partition.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Ints
from pdcomp.core.constraints.plan import Plan
from pdcomp.core.data.queries import WHOLE_TABLE, Donors, Estimate, Queries
from pdcomp.core.engine import estimate_tuned
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.validation.tuning import Tuned
from pdcomp.core.workers import Workers
from pdcomp.dask import nearest
from pdcomp.dask.census import Census
from pdcomp.dask.graph import Graph, Key, Weighed, weigh
from pdcomp.dask.nearest import Hunt, Ties
from pdcomp.dask.shuffle import Parcel, join, shuffle

WIDE = -1
# One batch may hold this share of a partition's rows, as each keeps about ten donors.
BATCH_SHARE = 0.1

weigh(Plan, Queries)


@dataclass(frozen=True)
class Routes(Weighed):
    # By group; the last entry is for queries that search the whole table.
    shard: Ints
    asked: Bools  # whether any query can want the group's donors in a shard
    sought: Bools  # whether any wide query can want them
    one_batch: bool


def estimate(
    graph: Graph,
    partitions: list[Key],
    plans: list[Key],
    census: Key,
    tuned: Key,
    *,
    grouped: bool,
    fallback: bool,
) -> list[list[Key]]:
    """For each partition, parcels of answers to its plan's queries."""
    routes = graph.add(
        _choose_routes,
        census,
        n_shards=len(partitions),
        whole_table=fallback or not grouped,
    )
    ways = [_in_one_batch, _in_many_batches, *([_in_shards] if grouped else [])]
    answers = [way(graph, partitions, plans, census, tuned, routes) for way in ways]
    return [list(parcels) for parcels in zip(*answers, strict=True)]


def assemble(queries: Queries, answers: list[Parcel]) -> Estimate:
    result = Estimate.blank(queries)
    for _, positions, *found in answers:
        result.put(positions, Estimate(*found))  # type: ignore[arg-type]
    return result


def _choose_routes(census: Census, *, n_shards: int, whole_table: bool) -> Routes:
    donors, gaps = census.n_donors, census.n_incomplete
    rows = donors + gaps
    capacity = rows.sum() / n_shards
    homeless = donors == 0
    homeless[WHOLE_TABLE] = True
    asked = ~homeless & (gaps > 0) & (rows <= capacity)
    load = rows * asked
    shard = (np.cumsum(load) - load) * n_shards // max(1, load.sum())
    sought = ~homeless & (gaps > 0) & ~asked
    roaming = gaps[homeless].sum() * whole_table
    one_batch = gaps[sought].sum() + roaming <= BATCH_SHARE * capacity
    return Routes(
        np.where(asked, shard, WIDE), asked, sought | (roaming > 0), one_batch
    )


def _in_shards(
    graph: Graph,
    partitions: list[Key],
    plans: list[Key],
    census: Key,
    tuned: Key,
    routes: Key,
) -> list[Key]:
    donors = shuffle(graph, graph.each(_donors_to_shards, partitions, census, routes))
    queries = shuffle(graph, _post(graph, plans, routes, "shards"))
    return shuffle(graph, graph.each(_search_shard, queries, donors, tuned))


def _in_one_batch(
    graph: Graph,
    partitions: list[Key],
    plans: list[Key],
    census: Key,
    tuned: Key,
    routes: Key,
) -> list[Key]:
    batch = graph.add(join, _post(graph, plans, routes, "one batch"))
    hunts = graph.add(_plan_hunts, batch, census, tuned)
    found = graph.each(_search_partition, hunts, partitions, census)
    ties = graph.merge(nearest.merge, found, hunts)
    answers = graph.add(_answer, batch, hunts, ties)
    return [graph.add(_deliver, answers, home=home) for home in range(len(plans))]


def _in_many_batches(
    graph: Graph,
    partitions: list[Key],
    plans: list[Key],
    census: Key,
    tuned: Key,
    routes: Key,
) -> list[Key]:
    donors = graph.each(_sought_donors, partitions, census, routes)
    answers = []
    for batch in _post(graph, plans, routes, "many batches"):
        hunts = graph.add(_plan_hunts, batch, census, tuned)
        ties = graph.add(nearest.search, hunts, donors[0])
        for further in donors[1:]:
            ties = graph.add(nearest.search, hunts, further, ties)
        answers.append(graph.add(_answer, batch, hunts, ties))
    return answers


def _post(graph: Graph, plans: list[Key], routes: Key, way: str) -> list[Key]:
    return [
        graph.add(_pack_queries, plan, routes, home=home, way=way)
        for home, plan in enumerate(plans)
    ]


def _pack_queries(plan: Plan, routes: Routes, *, home: int, way: str) -> Parcel:
    """The queries that go one way: their shard, home and position, then the fields."""
    shard = routes.shard[plan.queries.group]
    wide_way = "one batch" if routes.one_batch else "many batches"
    chosen = shard != WIDE if way == "shards" else (shard == WIDE) & (way == wide_way)
    which = np.flatnonzero(chosen)
    columns = (getattr(plan.queries, field.name)[which] for field in fields(Queries))
    return (shard[which], np.full(len(which), home), which, *columns)


def _unpack_queries(batch: Parcel) -> Queries:
    return Queries(*batch[3:])


def _pack_answers(batch: Parcel, found: Estimate) -> Parcel:
    return (*batch[1:3], found.shares, found.mass, found.variance, found.reached)


def _donors_to_shards(frame: pd.DataFrame, census: Census, routes: Routes) -> Parcel:
    donors = census.read_donors(frame, routes.asked)
    return routes.shard[donors.group], donors.values, donors.group


def _search_shard(batch: Parcel, donors: Parcel, tuned: Tuned) -> Parcel:
    queries = _unpack_queries(batch)
    if not len(queries):
        return _pack_answers(batch, Estimate.blank(queries))
    method = JsdKnn(Donors(*donors[1:]), Workers(), seed=0)
    return _pack_answers(batch, estimate_tuned(method.estimate, queries, tuned))


def _plan_hunts(batch: Parcel, census: Census, tuned: Tuned) -> list[Hunt]:
    return list(nearest.plan_hunts(_unpack_queries(batch), tuned, census.zero_parts))


def _search_partition(
    hunts: list[Hunt], frame: pd.DataFrame, census: Census
) -> list[Ties]:
    return nearest.search(hunts, census.read_donors(frame)) if hunts else []


def _sought_donors(frame: pd.DataFrame, census: Census, routes: Routes) -> Donors:
    """Nothing unless there are many batches, since each of their steps loads these."""
    rows = frame.iloc[:0] if routes.one_batch else frame
    return census.read_donors(rows, routes.sought)


def _answer(batch: Parcel, hunts: list[Hunt], ties: list[Ties]) -> Parcel:
    return _pack_answers(batch, nearest.estimate(_unpack_queries(batch), hunts, ties))


def _deliver(answers: Parcel, *, home: int) -> Parcel:
    return tuple(array[answers[0] == home] for array in answers)
