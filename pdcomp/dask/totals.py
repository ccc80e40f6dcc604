"""Read one total for the whole table, by the rules of `pdcomp.core.constraints.reading`."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.constraints.reading import (
    USUAL,
    SumSummary,
    all_at_total,
    disagreeing,
    share_a_sum,
    stray_gap,
    zeros_are_doubtful,
)
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Settings, Table
from pdcomp.dask.graph import Graph, Key
from pdcomp.dask.layout import Layout
from pdcomp.dask.notes import Mention
from pdcomp.dask.quantiles import select
from pdcomp.dask.survey import Survey

COMPARED = "compared"  # the topic that counts the rows held against a given total


@dataclass(frozen=True)
class Fence:
    """Sums further from the centre than the gap are strays."""

    centre: float = 0.0
    gap: float = np.inf

    def excludes(self, sums: Floats) -> Bools:
        return np.abs(sums - self.centre) > self.gap


@dataclass(frozen=True)
class Reading:
    total: Total
    notes: dict[Note, Mention] = field(default_factory=dict)
    fence: Fence = Fence()

    def odd_rows(self, table: Table, index: pd.Index[int]) -> dict[Note | str, Mention]:
        """The complete rows of one partition that do not meet the total."""
        if self.total.given:
            off, compared = disagreeing(table, self.total)
            return {
                Note.TOTAL_DISAGREES: Mention.of(index[off]),
                COMPARED: Mention(size=compared),
            }
        strays: Ints = table.complete[self.fence.excludes(table.sums[table.complete])]
        return {Note.STRAY_SUMS: Mention.of(index[strays])}

    def all_notes(self, odd: dict[object, Mention]) -> dict[Note, Mention]:
        """The notes, given the odd rows of all partitions."""
        if not self.total.given:
            strays = odd[Note.STRAY_SUMS]
            return ({Note.STRAY_SUMS: strays} if strays else {}) | self.notes
        off = odd[Note.TOTAL_DISAGREES]
        most = 2 * len(off) > len(odd[COMPARED])
        return ({Note.TOTAL_DISAGREES: off} if most else {}) | self.notes


def read_total(
    graph: Graph, partitions: list[Key], survey: Key, layout: Layout, settings: Settings
) -> Key:
    """The table's `Reading`."""
    if settings.total != "auto":
        return graph.add(_given_total, survey, value=settings.total)
    sums = graph.each(_complete_sums, partitions, layout=layout)
    everyone = graph.merge(SumSummary.merge, graph.each(SumSummary.of, sums))
    n_suspects = graph.add(_count_suspects, everyone, survey)
    suspects = graph.each(_suspects, sums, n_suspects)
    middle = select(graph, suspects, graph.add(_middle_ranks, n_suspects))
    gaps = graph.each(_gaps, suspects, middle)
    usual = select(graph, gaps, graph.add(_usual_rank, n_suspects))
    fence = graph.add(_fence, middle, usual)
    kept = graph.merge(SumSummary.merge, graph.each(_summarise_within, sums, fence))
    return graph.add(_auto_total, kept, fence, survey)


def _given_total(survey: Survey, *, value: float | str | None) -> Reading:
    if value is None:
        return Reading(Total())
    gaps = survey.incomplete
    number = np.nan if isinstance(value, str) else value
    total = Total(number, slack=gaps.slack, given=True)
    doubtful = zeros_are_doubtful(survey.n_incomplete, survey.complete)
    if doubtful and all_at_total(gaps, survey.complete, total):
        return Reading(total, {Note.ALL_AT_TOTAL: Mention(size=survey.n_incomplete)})
    return Reading(total)


def _auto_total(kept: SumSummary, fence: Fence, survey: Survey) -> Reading:
    gaps = survey.incomplete
    total = kept.total(gaps.slack, survey.n_complete - kept.size)
    closed = Reading(Total(), {Note.ALREADY_CLOSED: Mention(size=survey.n_incomplete)})
    if total is None:
        if share_a_sum(gaps, survey.complete.sum(axis=1)):
            return closed
        complete = Mention(size=survey.n_complete)
        return Reading(Total(), {Note.TOO_FEW_FOR_TOTAL: complete})
    if total.kind == "unknown":
        return Reading(total)
    if all_at_total(gaps, survey.complete, total):
        return closed
    return Reading(total, fence=fence)


def _complete_sums(frame: pd.DataFrame, *, layout: Layout) -> Floats:
    table = layout.read_table(frame)
    return table.sums[table.complete]


def _count_suspects(sums: SumSummary, survey: Survey) -> int:
    """How many sums to search for strays: all, or none, which empties those tasks."""
    return sums.size if sums.may_hold_strays(survey.incomplete.slack) else 0


def _suspects(sums: Floats, n_suspects: int) -> Floats:
    return sums if n_suspects else np.zeros(0)


def _middle_ranks(size: int) -> list[int]:
    return [(size - 1) // 2, size // 2] if size else []


def _usual_rank(size: int) -> list[int]:
    return [int((size - 1) * USUAL)] if size else []


def _gaps(sums: Floats, middle: Floats) -> Floats:
    return np.abs(sums - middle.mean()) if len(sums) else sums


def _fence(middle: Floats, usual: Floats) -> Fence:
    if not len(middle):
        return Fence()
    centre = float(middle.mean())
    return Fence(centre, stray_gap(centre, float(usual[0])))


def _summarise_within(sums: Floats, fence: Fence) -> SumSummary:
    return SumSummary.of(sums[~fence.excludes(sums)])
