"""Read ``margins=``, what the columns sum to down the table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pdcomp.core.arrays import Bools, Floats, Ints, observed_means, row_sums
from pdcomp.core.constraints.rounding import rounding_step
from pdcomp.core.constraints.subtotals import expanded
from pdcomp.core.constraints.uncertainty import remoteness
from pdcomp.core.data.margins import Margins
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.status import UNFILLED
from pdcomp.core.data.table import Table
from pdcomp.core.models.calibration import Matrix
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned
from pdcomp.frames.aggregates import Subtotals
from pdcomp.frames.messages import SHOWN, count, listing, plain, shortened
from pdcomp.frames.parts import Parts

LEAST_ROUNDING = 1e-10  # of a margin, for sums of floats that were never rounded


class Column(NamedTuple):
    """One that a margin may sum: a part, a subtotal or the total."""

    known: Floats  # by row, what its observed cells come to
    rows: Ints  # these three by gap that it holds
    parts: Ints
    weights: Floats
    unit: float
    step: float  # to which its cells are rounded


@dataclass(frozen=True)
class Published:
    """The margins, with the labels to speak of them by."""

    margins: Margins
    given: Floats  # each in its column's own unit
    units: Floats
    columns: pd.Index[Any]
    groups: list[tuple[pd.Index[Any] | None, Ints]]  # by frame and column, in order

    def doubts(self, filled: Filled) -> list[str]:
        """Lines for the call's warning."""
        margins, values, lines = self.margins.of_rows(filled.rows), filled.values, []
        if filled.whole is not None:  # gaps that were to stay have their share
            values = np.where(np.isnan(values), filled.whole, values)
        failed = np.isnan(values) & (filled.status & UNFILLED.value > 0)[:, None]
        excess, broken = margins.excess(values), margins.broken(values)
        has_gaps = np.diff(margins.weights.indptr) > 0
        sums = self.given + excess / self.units

        def about(which: Any, text: str, *, amounts: bool = True) -> None:
            places = np.flatnonzero(which)
            named = [
                self._name(k)
                + f" (sum {sums[k]:.10g}, margin {self.given[k]:.10g})" * amounts
                for k in places[:SHOWN]
            ]
            if named:
                number = count(len(places), "margin")
                lines.append(text.format(number, shortened(named, len(places), "; ")))

        about(
            broken & has_gaps,
            "{} cannot hold beside the observed cells, totals, subtotals, bounds and "
            "other margins, and had no say in the fills: {}. Correct each in margins=, "
            "or make it NaN. Where rows have totals, the fault may lie in another "
            "margin or a total of the same group.",
        )
        about(
            broken & ~has_gaps,
            "In {} without a gap, the cells sum to something else: {}. Check that "
            "margins= is for just the table's rows, and in its units; drop any rows "
            "that are totals from the table.",
        )
        about(
            margins.weights @ failed.ravel().astype(float) > 0,
            "{} cannot be checked, as some of their gaps could not be filled: {}. "
            "What the other cells leave is taken to lie in those gaps.",
            amounts=False,
        )
        spent = np.abs(margins.left) <= LEAST_ROUNDING * margins.size
        if has_gaps.any() and spent[has_gaps].all() and (filled.asked or broken.any()):
            lines.append(
                "The observed cells reach their margins already, which leaves nothing "
                "for the gaps. margins= must be the published sums, which include the "
                "gaps, and not this table's own sum()."
            )
        return lines

    def _name(self, equation: int) -> str:
        ends = np.cumsum([len(codes) for _, codes in self.groups])
        which = int(ends.searchsorted(equation, side="right"))
        index, codes = self.groups[which]
        name = listing([self.columns[which]])
        if index is None:
            return name
        label = plain(index[int(codes[equation - ends[which]])])
        pairs = zip(index.names, label if index.nlevels > 1 else [label], strict=True)
        return f"{name} in " + ", ".join(f"{key}={value!r}" for key, value in pairs)


def key_columns(frame: pd.DataFrame, margins: Any) -> list[Hashable]:
    """The columns that the margins group by."""
    keys = [key for margin in as_frames(frame, margins) for key in _keys(margin)]
    return [key for key in dict.fromkeys(keys) if key in frame.columns]


def read(
    parts: Parts, table: Table, subtotals: Subtotals | None, options: Mapping[str, Any]
) -> tuple[Published | None, list[str]]:
    """The margins as equations in the gaps, and lines for the call's warning."""
    frame = parts.source
    notes: list[str] = []
    if options.get("margins") is None:
        return None, []
    columns = _columns(parts, table, subtotals, options["total"])
    width, gaps = table.values.shape[1], np.isnan(table.values)
    # A gap takes on the rounding of its row's other cells, or its share of that.
    taken_on = width / np.maximum(gaps.sum(axis=1), 1)
    pieces, matrices, labels = [], [], []
    groups: list[tuple[pd.Index[Any] | None, Ints]] = []
    for margin in as_frames(frame, options["margins"]):
        codes = _groups(frame, margin, notes)
        size = len(margin) + 1  # the last is for rows in no group of this margin
        summed = _summed_columns(frame, margin, columns)
        amounts = aligned.amounts(summed, "Margins")
        counts = np.bincount(codes, minlength=size)
        for label, amount in zip(summed.columns, amounts.T, strict=True):
            column = columns[label]
            kept = np.flatnonzero(~np.isnan(amount) & (counts[:-1] > 0))
            group, stated = codes[column.rows], amount[kept] * column.unit
            places = group, column.rows * width + column.parts
            matrix = sparse.csr_array((column.weights, places), (size, gaps.size))
            known = (
                pd.Series(column.known).groupby(codes).sum().reindex(kept).to_numpy()
            )
            terms = 1 + counts + np.bincount(group, taken_on[column.rows], size)
            # A rounding error is uniform, with a variance of 1/12 of the step squared.
            rounding = column.step * np.sqrt(terms[kept] / 12)
            units = np.full(len(kept), column.unit)
            pieces.append(
                [stated - known, np.fmax(stated, known), rounding, units, stated]
            )
            matrices.append(matrix[kept])
            labels.append(label)
            groups.append((margin.index if _keys(margin) else None, kept))
    if not any(len(kept) for _, kept in groups):
        return None, [*notes, "margins= reached no cell, as it holds no number."]
    left, sizes, rounding, units, stated = map(
        np.concatenate, zip(*pieces, strict=True)
    )
    rounding = np.maximum(rounding, max(LEAST_ROUNDING, table.eps) * sizes)
    weights = sparse.csr_array(sparse.vstack(matrices))
    bound = np.bincount(weights.indices // width, minlength=len(frame)) > 0
    facts = _usual(table.values), remoteness(table), bound, _alone(weights, gaps)
    margins = Margins(weights, left, sizes, rounding, *facts)
    named = pd.Index(labels, dtype=object, tupleize_cols=False)
    return Published(margins, stated / units, units, named, groups), notes


def as_frames(frame: pd.DataFrame, margins: Any) -> list[pd.DataFrame]:
    """Each margin as a frame. One for all rows has a single row and no index name."""
    if margins is None:
        return []
    found = []
    for margin in margins if isinstance(margins, list | tuple) else [margins]:
        margin = pd.Series(margin) if isinstance(margin, Mapping) else margin
        if isinstance(margin, pd.Series):
            # As from df.groupby("year")["wheat"].sum()
            by_group = margin.name in frame.columns and all(
                name is not None and name in (*frame.columns, *frame.index.names)
                for name in margin.index.names
            )
            margin = margin.to_frame() if by_group else _one_row(margin)
        if not isinstance(margin, pd.DataFrame):
            raise TypeError(
                "margins must be a Series by part, a frame like "
                "df.groupby('year').sum(), or a list of these, not "
                f"{type(margin).__name__}."
            )
        found.append(margin)
    return found


def _one_row(margin: pd.Series[Any]) -> pd.DataFrame:
    return margin.to_frame(0).T.infer_objects()


def _keys(margin: pd.DataFrame) -> list[Hashable]:
    return [name for name in margin.index.names if name is not None]


def _groups(frame: pd.DataFrame, margin: pd.DataFrame, notes: list[str]) -> Ints:
    """Each row's place in the margin; its length for a row that it does not mention."""
    keys, index = _keys(margin), margin.index
    if not keys and len(margin) == 1:
        return np.zeros(len(frame), dtype=np.intp)
    known = [*frame.columns, *(name for name in frame.index.names if name is not None)]
    if len(keys) < index.nlevels or any(key not in known for key in keys):
        raise CompositionError(
            "The index of a frame in margins= must be named after the columns or index "
            "levels to group by, as in df.groupby('year').sum(), but its names are "
            f"{listing(list(index.names))}. Use set_index or rename_axis on it. The "
            f"table has {listing(known, 20)}."
        )
    if not index.is_unique:
        twice = listing(index[index.duplicated()].unique())
        raise CompositionError(
            f"margins= has several rows for {twice}. Give each group one row."
        )
    own = [
        aligned.one_each(frame, [key], "margins").iloc[:, 0]
        if key in frame.columns
        else frame.index.get_level_values(frame.index.names.index(key))
        for key in keys
    ]
    labels = pd.MultiIndex.from_arrays(own) if len(own) > 1 else pd.Index(own[0])
    if len(own) == 1:
        index = index.get_level_values(0)
    codes = index.get_indexer(labels)
    if len(frame) and len(margin) and (codes < 0).all():
        raise CompositionError(
            f"margins= has none of the table's groups by {listing(keys)}: it has "
            f"{listing(index, 3)}, and the table {listing(labels.unique(), 3)}. Give "
            "both the same labels, of the same type."
        )
    lacking, spare = labels[codes < 0].dropna().unique(), ~index.isin(labels)
    if len(lacking) and spare.any():  # either alone is usual, but both hint at a typo
        notes.append(
            f"margins= has no row for the table's {listing(lacking)}, so no margin "
            f"binds there, and the table has none for its {listing(index[spare])}. If "
            "they are the same, spell them alike."
        )
    return np.where(codes < 0, len(margin), codes)


def _summed_columns(
    frame: pd.DataFrame, margin: pd.DataFrame, columns: Mapping[Hashable, Column]
) -> pd.DataFrame:
    """A sum over the whole frame has its other columns too, which do no harm."""
    known = {*frame.columns, *frame.index.names, *columns}
    if unknown := [label for label in margin.columns if label not in known]:
        raise CompositionError(
            f"margins= names columns that the table lacks: {listing(unknown)}. It "
            "takes a Series by part, or a frame with a column for each of "
            f"{listing(list(columns))}."
        )
    summed = margin.loc[:, [label in columns for label in margin.columns]]
    if not summed.shape[1]:
        raise CompositionError(
            f"margins= has no column for any part ({listing(list(columns))}), only "
            f"{listing(margin.columns) or 'an index'}."
        )
    return summed


def _columns(
    parts: Parts, table: Table, subtotals: Subtotals | None, total: Any
) -> dict[Hashable, Column]:
    values, gaps, found = np.fmax(table.values, 0), np.isnan(table.values), {}

    def add(
        label: Hashable, given: Floats, known: Floats, held: Any, unit: float
    ) -> None:
        """``held`` weighs the gaps of the rows in which the column is a gap itself."""
        rows, part = np.nonzero(held * np.isnan(given)[:, None])
        step = rounding_step(given / unit) * unit
        known = np.where(np.isnan(given), known, given)
        found[label] = Column(known, rows, part, held[rows, part] * 1.0, unit, step)

    for part, label in enumerate(parts.labels):
        rows, unit = np.flatnonzero(gaps[:, part]), parts.scale[part]
        step = rounding_step(parts.given[:, part]) * unit
        cells = rows, np.full(len(rows), part), np.ones(len(rows))
        found[label] = Column(values[:, part], *cells, unit, step)
    if subtotals is not None and table.subtotals is not None:
        held, known = expanded(table)
        for k, label in enumerate(subtotals.labels):
            add(
                label,
                table.subtotals[:, k],
                known[:, k],
                held[:, k],
                subtotals.scale[k],
            )
    if table.totals is not None:
        label = total.name if isinstance(total, pd.Series) else total
        if label is not None and label not in found:
            add(label, table.totals, row_sums(values), gaps, 1.0)
    return found


def _alone(weights: Matrix, gaps: Bools) -> Bools:
    """The empty rows in which each cell has a margin without another such cell."""
    held, empty = weights.sign(), gaps & gaps.all(axis=1, keepdims=True)
    single = held @ empty.ravel().astype(float) == 1
    found = (held.T @ single.astype(float)).reshape(gaps.shape) > 0
    return np.asarray(np.all(found & empty, axis=1))


def _usual(values: Floats) -> Floats:
    """Each part's mean. One that was never seen above 0 has a tenth of the least."""
    means = observed_means(values)
    return np.where(means > 0, means, means[means > 0].min(initial=10.0) / 10)
