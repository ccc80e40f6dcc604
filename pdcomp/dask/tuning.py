"""Choose k and alpha on a seeded sample of bounded size."""

from __future__ import annotations

from dataclasses import fields

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats
from pdcomp.core.constraints.plan import Plan
from pdcomp.core.data.queries import Donors, Queries
from pdcomp.core.data.table import Settings
from pdcomp.core.distances import scoring_metric
from pdcomp.core.donors import Pool
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.validation.tuning import Grid, Tuned, tune
from pdcomp.dask.census import Census
from pdcomp.dask.graph import Graph, Key

SAMPLE_CELLS = 1_000_000  # of donors, and as many of incomplete rows
LEAST_ROWS = 2000
LEAST_GROUPS = 10


def choose_parameters(
    graph: Graph,
    partitions: list[Key],
    plans: list[Key],
    census: Key,
    settings: Settings,
) -> Key:
    """The table's `Tuned`."""
    if len(settings.ks or ()) == len(settings.alphas or ()) == 1:
        return graph.add(_untuned, census, settings=settings)
    rates = graph.add(_donor_rates, census, seed=settings.seed)
    share = graph.add(_query_rate, graph.each(_count_queries, plans), census)
    donors, templates = [], []
    for number, (partition, plan) in enumerate(zip(partitions, plans, strict=True)):
        seed = [settings.seed, number]
        donors.append(graph.add(_sample_donors, partition, census, rates, seed=seed))
        templates.append(graph.add(_sample_queries, plan, share, seed=seed))
    return graph.add(_tune, donors, templates, census, settings=settings)


def _untuned(census: Census, *, settings: Settings) -> Tuned:
    metric = scoring_metric(has_zero=census.has_zero)
    return Tuned.untuned(Grid.of(JsdKnn, settings, has_zero=census.has_zero), metric)


def _most_rows(census: Census) -> int:
    return max(LEAST_ROWS, SAMPLE_CELLS // len(census.layout.parts))


def _donor_rates(census: Census, *, seed: int) -> Floats:
    """The share of each group's donors to sample.

    The best k depends on how densely donors lie, so some groups are taken whole
    rather than all of them thinned.
    """
    sizes, most = census.n_donors, _most_rows(census)
    if sizes.sum() <= most:
        return np.ones(len(sizes))
    taken = np.minimum(sizes, most // min(LEAST_GROUPS, int(np.count_nonzero(sizes))))
    # A group's chance to come early grows with the rows that it has to fill.
    waits = np.random.default_rng(seed).exponential(size=len(sizes))
    order = np.argsort(waits / (census.n_incomplete + 1e-9))
    taken[order[np.cumsum(taken[order]) > most]] = 0
    return taken / np.maximum(1, sizes)


def _sample_donors(
    frame: pd.DataFrame, census: Census, rates: Floats, *, seed: list[int]
) -> Donors:
    donors = census.read_donors(frame)
    luck = np.random.default_rng([*seed, 0]).random(len(donors))
    return donors.take(luck < rates[donors.group])


def _count_queries(plan: Plan) -> int:
    return len(plan.queries)


def _query_rate(counts: list[int], census: Census) -> float:
    return _most_rows(census) / max(1, sum(counts))


def _sample_queries(plan: Plan, rate: float, *, seed: list[int]) -> Queries:
    luck = np.random.default_rng([*seed, 1]).random(len(plan.queries))
    return plan.queries.take(luck < rate)


def _tune(
    donors: list[Donors], queries: list[Queries], census: Census, *, settings: Settings
) -> Tuned:
    untuned = _untuned(census, settings=settings)
    names = [field.name for field in fields(Queries)]
    templates = Queries(
        *(np.concatenate([getattr(some, name) for some in queries]) for name in names)
    )
    if not len(templates):
        return untuned
    sample = Donors(
        np.concatenate([some.values for some in donors]),
        np.concatenate([some.group for some in donors]),
    )
    labels = census.rows.labels
    pool = Pool(sample, np.arange(len(sample)), None if labels is None else len(labels))
    return tune(JsdKnn, pool, templates, untuned.grid, untuned.metric, settings)
