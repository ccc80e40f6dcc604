"""The whole table's groups, and what their donors offer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Ints
from pdcomp.core.constraints.plan import Supply
from pdcomp.core.data.queries import WHOLE_TABLE, Donors
from pdcomp.core.data.table import Settings, Table
from pdcomp.dask.graph import Graph, Key, Weighed, weigh
from pdcomp.dask.layout import Layout
from pdcomp.dask.tally import Tally, count_rows, merge_tallies
from pdcomp.frames.request import check_zeros

weigh(Donors)


@dataclass(frozen=True)
class Census(Weighed):
    layout: Layout
    rows: Tally  # the complete and the incomplete ones
    zero_parts: Bools  # the parts in which some donor is zero
    has_zero: bool

    @property
    def n_donors(self) -> Ints:
        """By group; the last entry is for the rows in none."""
        return self.rows.sums[:, 0]

    @property
    def n_incomplete(self) -> Ints:
        return self.rows.sums[:, 1]

    @property
    def supply(self) -> Supply:
        count = self.n_donors.copy()
        count[WHOLE_TABLE] = count.sum()
        return Supply(count)

    def read_table(self, frame: pd.DataFrame) -> Table:
        """A partition, with its groups numbered as in the whole table."""
        labels: pd.Index[Any] | None = self.rows.labels
        if labels is not None:  # threads must not share an index's lookup table
            labels = labels.copy(deep=True)
        groups = self.layout.read_groups(frame).coded_as(labels)
        return self.layout.read_table(frame, groups)

    def read_donors(self, frame: pd.DataFrame, groups: Bools | None = None) -> Donors:
        """A partition's donors; with ``groups``, only of those that it marks."""
        table = self.read_table(frame)
        rows = table.complete
        if groups is not None:
            rows = rows[groups[table.group[rows]]]
        return Donors(table.values.take(rows, axis=0), table.group[rows])


def take_census(
    graph: Graph, partitions: list[Key], layout: Layout, settings: Settings
) -> Key:
    pieces = graph.each(_census, partitions, layout=layout, settings=settings)
    return graph.merge(_merge_censuses, pieces)


def _census(frame: pd.DataFrame, *, layout: Layout, settings: Settings) -> Census:
    groups, table = layout.read_groups(frame), layout.read_table(frame)
    check_zeros(layout.read_parts(frame), table, settings)
    counts = [count_rows(groups, rows) for rows in (table.complete, table.incomplete)]
    zero_parts = np.any(table.values == 0, axis=0, where=table.sums[:, None] > 0)
    rows = Tally(groups.labels, np.column_stack(counts))
    return Census(layout, rows, zero_parts, table.has_zero)


def _merge_censuses(pieces: list[Census]) -> Census:
    return Census(
        pieces[0].layout,
        merge_tallies([piece.rows for piece in pieces]),
        np.any([piece.zero_parts for piece in pieces], axis=0),
        any(piece.has_zero for piece in pieces),
    )
