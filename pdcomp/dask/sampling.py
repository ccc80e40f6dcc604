"""Gather a table in one worker, or a sample and what the whole says of its total."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.utils import parse_bytes

from pdcomp.core.arrays import Bools, Floats, Ints, row_hashes
from pdcomp.core.constraints.reading import Evidence, Fence, SumSummary
from pdcomp.core.data.table import Table
from pdcomp.dask import graph
from pdcomp.dask.answers import Keys, keys_of
from pdcomp.dask.graph import Lazy
from pdcomp.dask.merging import Mention, add_up
from pdcomp.dask.source import Rows, Source
from pdcomp.errors import CompositionError
from pdcomp.frames.groups import read_groups
from pdcomp.frames.messages import listing, parts_hint
from pdcomp.frames.request import Request, used_columns

WORKER_SHARE = 1 / 20  # of its memory; fitting makes several copies of the rows
SAMPLE_BYTES = 4_000_000  # of complete rows, and as many of the others
LEAST_ROWS = 1000  # of each kind, from all groups alike
LEAST_GROUPS = 10  # so that one large group does not take up the whole sample


class Survey(NamedTuple):
    """How large the table is, and what share of it to gather."""

    groups: pd.Index[Any]
    sizes: Ints  # complete rows and others, by group; last for the rows in none
    rates: Floats  # like ``sizes``
    room: float  # the rows that fit in a worker
    n_partitions: int
    reference: pd.DataFrame | None  # gathered, if it was a Dask frame

    @property
    def fits(self) -> bool:
        return bool(self.sizes.sum() <= self.room)


class Sample(NamedTuple):
    request: Request
    survey: Survey
    fence: Fence


class Findings(NamedTuple):
    """What takes all rows to tell."""

    sums: list[SumSummary]  # with ``odd``, the evidence on the total
    odd: Mention
    zero: Mention  # the rows that are all zero
    censored: list[bool]
    keys: Keys  # of the sample's rows

    @property
    def evidence(self) -> Evidence:
        """Its rows are placeholders, since the sample need not hold them."""
        return Evidence(SumSummary.merge(self.sums), np.broadcast_to(0, len(self.odd)))


def sample(source: Source, *reference: Lazy, memory: int = 0, whole: str = "") -> Lazy:
    """The table's `Sample`: all its rows, or all complete ones, if they fit.

    ``whole`` is a reason why no fewer than all will do.
    """
    memory = parse_bytes(dask.config.get("pdcomp.memory", memory))
    counts = source.each(lambda rows, *_: _count(rows), *reference)
    surveyed = partial(_survey, memory, source.empty.settings.seed, whole)
    survey = graph.fold(counts, surveyed, _add_counts)
    return graph.fold(source.each(_draw, survey), _read)


def examine(rows: Rows, sample: Sample) -> Findings:
    table, index = rows.read(sample.request.layout).table, rows.frame.index
    sums, odd = Evidence.of(table, rows.settings, sample.fence)
    named = Mention.concat([index[odd]]), Mention.concat([index[table.sums == 0]])
    keys = keys_of(table.take(in_sample(table, sample.survey, rows.settings.seed)))
    return Findings([sums], *named, [bool(table.censored.any())], keys)


def in_sample(table: Table, survey: Survey, seed: int) -> Bools:
    # Seeded by the rows, as Dask's optimiser may renumber the partitions.
    rng = np.random.default_rng([seed, int(row_hashes(table.values[:100]).sum())])
    complete, zeros = table.sums > 0, table.zeros
    chosen = rng.random(len(table)) < survey.rates[table.group, 1 - complete]
    for kind in (complete, ~complete):  # one zero rules out logarithms for its part
        chosen[first_zeros(zeros & kind[:, None])] = True
    return chosen


def first_zeros(zeros: Bools) -> Ints:
    """The rows that hold the first zero of some part."""
    if not len(zeros):
        return np.zeros(0, int)
    return np.unique(zeros.argmax(axis=0)[zeros.any(axis=0)])


def too_large(problem: str) -> CompositionError:
    return CompositionError(
        f"The table exceeds one worker, and {problem}. Name the parts with parts=, so "
        "that other columns take no room; or impute it in pieces, or from a smaller "
        "reference=; or give the workers more memory (the setting 'pdcomp.memory' "
        "says how much of it a table may take)."
    )


def _count(rows: Rows) -> tuple[pd.DataFrame, Ints]:
    """The sizes by group; then the same for all rows, their bytes and partitions."""
    complete = Table.of(rows.parts().values).sums > 0
    codes, labels = read_groups(rows.frame, rows.options["by"])
    sizes = np.zeros((1 if labels is None else len(labels) + 1, 2), dtype=int)
    np.add.at(sizes, (codes, 1 - complete), 1)
    weight = rows.needed().memory_usage(deep=True).sum()
    return pd.DataFrame(sizes[:-1], labels), np.array([*sizes.sum(axis=0), weight, 1])


def _add_counts(pieces: list[tuple[pd.DataFrame, Ints]]) -> tuple[pd.DataFrame, Ints]:
    by_group, overall = zip(*pieces, strict=True)
    return add_up(by_group), np.sum(overall, axis=0)


def _survey(memory: int, seed: int, whole: str, counts: Any, reference: Any) -> Survey:
    by_group, rows, (weight, n_partitions) = counts[0], *np.split(counts[1], 2)
    sizes = np.vstack([by_group.to_numpy(int), rows - by_group.to_numpy(int).sum(0)])
    row_bytes = max(1, weight / max(1, rows.sum()))
    room = (memory or graph.worker_memory() * WORKER_SHARE) / row_bytes
    if whole and rows.sum() > room:
        raise too_large(whole)
    # The best k depends on how densely donors lie, so some groups are taken whole
    # rather than all of them thinned. Those with many gaps tend to come first.
    most = min(room, SAMPLE_BYTES / row_bytes)
    taken = np.minimum(sizes, most / min(LEAST_GROUPS, len(sizes)))
    waits = np.random.default_rng(seed).exponential(size=len(sizes))
    order = np.argsort(waits / (sizes[:, 1] + 1e-9))
    taken[order[taken[order].cumsum(axis=0).max(axis=1) > most + 1]] = 0
    rates = np.maximum(taken / sizes.clip(1), LEAST_ROWS / rows.clip(1))
    rates[:, rows.cumsum() <= room] = 1
    return Survey(by_group.index, sizes, rates, room, int(n_partitions), reference)


def _draw(rows: Rows, survey: Survey) -> tuple[Rows, Floats]:
    """The rows of the sample, and as many complete rows' sums as there is room for."""
    group = read_groups(rows.frame, rows.options["by"]).coded_as(survey.groups).codes
    table = Table.of(rows.parts().values, group=group)
    most = max(LEAST_ROWS, survey.room * len(rows.labels) / 4)
    sums = table.sums[table.complete[:: 1 + int(survey.sizes[:, 0].sum() / most)]]
    return rows.take(in_sample(table, survey, rows.settings.seed)), sums


def _read(drawn: tuple[Rows, Floats], survey: Survey) -> Sample:
    rows, sums = drawn
    frame, options = rows.frame, rows.options
    if survey.reference is not None:
        options["reference"] = survey.reference
    # pandas would take a column of objects for a part, if the sample finds it blank.
    used = [*rows.labels, *used_columns(frame, rows.settings, options)]
    blank = frame.isna().all() & (frame.dtypes == "object") & ~frame.columns.isin(used)
    frame = frame.loc[:, ~blank.to_numpy()]
    request = Request.read(frame, rows.settings, options, survey.groups)
    if hidden := set(parts := request.layout.parts) ^ set(rows.labels):
        raise CompositionError(
            "On Dask the dtypes must show which columns are parts, and for "
            f"{listing([*hidden])} they do not, as with numbers under the dtype "
            f"object. Convert them with astype, or pass {parts_hint(parts)}."
        )
    return Sample(request, survey, Fence.of(sums, request.table.slack))
