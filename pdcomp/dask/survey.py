"""Count the whole table's rows, and take the same samples of it as pandas does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core import read_total
from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.data.queries import WHOLE_TABLE
from pdcomp.core.data.table import Table
from pdcomp.dask.graph import Graph, Key, Weighed, weigh
from pdcomp.dask.layout import Layout
from pdcomp.errors import CompositionError
from pdcomp.frames.doubts import columns
from pdcomp.frames.messages import listing, parts_hint
from pdcomp.frames.parts import numeric_positions

TEXT_SAMPLE = 512

weigh(Table)


@dataclass(frozen=True)
class Survey(Weighed):
    n_complete: int
    n_incomplete: int
    complete: Floats  # evenly spread rows of each kind
    incomplete: Table
    notes: list[str]  # doubts about the choice of parts


@dataclass(frozen=True)
class _Sample(Weighed):
    first: Floats
    for_strays: Floats
    complete: Floats
    incomplete: Table
    cells: pd.DataFrame | None  # whole rows, text included


def survey(graph: Graph, partitions: list[Key], layout: Layout) -> Key:
    """The table's `Survey`. Its task raises if the parts were chosen wrongly."""
    starts = graph.add(_starts, graph.each(_count, partitions, layout=layout))
    samples = [
        graph.add(_sample, partition, starts, number=number, layout=layout)
        for number, partition in enumerate(partitions)
    ]
    return graph.add(_survey, samples, starts, layout=layout)


def _count(frame: pd.DataFrame, *, layout: Layout) -> list[int]:
    table = layout.read_table(frame)
    return [len(table), len(table.complete), len(table.incomplete)]


def _starts(counts: list[list[int]]) -> Ints:
    """The rows, complete rows and incomplete rows before each partition, and in all."""
    return np.cumsum([[0, 0, 0], *counts], axis=0)


def _sample(
    frame: pd.DataFrame, starts: Ints, *, number: int, layout: Layout
) -> _Sample:
    def spread(rows: Ints, kind: int, most: int) -> Ints:
        step = 1 + starts[-1, kind] // most
        return rows[-starts[number, kind] % step :: step]

    table = layout.read_table(frame)
    rows = np.arange(len(table))
    return _Sample(
        table.values[rows[: max(0, columns.SAMPLE - starts[number, 0])]],
        table.values[spread(table.complete, 1, columns.SAMPLE)],
        table.values[spread(table.complete, 1, read_total.SAMPLE)],
        table.take(spread(table.incomplete, 2, read_total.SAMPLE)),
        None if layout.named else frame.take(spread(rows, 0, TEXT_SAMPLE)),
    )


def _survey(samples: list[_Sample], starts: Ints, *, layout: Layout) -> Survey:
    def joined(name: str) -> Floats:
        return np.concatenate([getattr(sample, name) for sample in samples])

    notes = []
    if not layout.named and starts[-1, 0]:
        cells = [s.cells for s in samples if s.cells is not None and len(s.cells)]
        labels = _check_other_columns(pd.concat(cells), layout)
        notes = columns.check_samples(labels, joined("first"), joined("for_strays"))
    gaps = _stack([sample.incomplete for sample in samples])
    _, n_complete, n_incomplete = starts[-1].tolist()
    return Survey(n_complete, n_incomplete, joined("complete"), gaps, notes)


def _check_other_columns(cells: pd.DataFrame, layout: Layout) -> pd.Index[Any]:
    """Refuse columns that hold numbers although their dtype does not say so."""
    labels = cells.columns[
        numeric_positions(cells, cells.dtypes.tolist(), layout.others)
    ]
    filled = cells.columns[cells.notna().any().to_numpy()]
    if hidden := [x for x in labels if x not in layout.parts and x in filled]:
        raise CompositionError(
            f"These columns hold numbers under the dtype object, and would drop out of "
            f"the composition: {listing(hidden)}. Convert them with astype, or pass "
            f"{parts_hint(labels)}."
        )
    return labels[labels.isin(layout.parts)]


def _stack(tables: list[Table]) -> Table:
    values = np.concatenate([table.values for table in tables])
    totals = [table.totals for table in tables if table.totals is not None]
    return Table(
        values,
        np.full(len(values), WHOLE_TABLE),
        totals=np.concatenate(totals) if totals else None,
        eps=max(table.eps for table in tables),
    )
