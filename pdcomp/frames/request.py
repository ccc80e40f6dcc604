"""From a frame and its options to checked arrays, and back."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Ints
from pdcomp.core.data.context import Context
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.table import NOWHERE, Aggregates, Table
from pdcomp.core.engine import Filled
from pdcomp.core.methods import METHODS
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, cells, messages
from pdcomp.frames.context import context_columns, read_context
from pdcomp.frames.doubts import columns
from pdcomp.frames.groups import Groups, by_position, key_columns, read_groups
from pdcomp.frames.options import Options
from pdcomp.frames.parts import Parts, read_parts, read_same_parts


@dataclass(frozen=True)
class Layout:
    """What one table settled about its columns, so that others are read alike."""

    parts: pd.Index[Any]
    groups: pd.Index[Any] | None
    numeric: tuple[bool, ...]  # which of the covariates are


@dataclass(frozen=True)
class Request:
    """A frame that has been read for imputation."""

    parts: Parts
    table: Table
    layout: Layout
    settings: Settings
    options: Options
    notes: list[str]
    reference: Table | None = None

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        settings: Settings,
        options: Options,
        all_groups: pd.Index[Any] | None = None,
    ) -> Request:
        """A table to fit, with its reference. A sample may lack some of the groups."""
        groups = read_groups(frame, options["by"]).coded_as(all_groups)
        used = used_columns(frame, settings, options)
        parts = read_parts(frame, options["parts"], used)
        context, numeric = read_context(frame, options)
        layout, other = (
            Layout(parts.labels, groups.labels, numeric),
            options["reference"],
        )
        position = np.arange(len(frame)) if other is None else None
        request = cls._of(parts, groups, context, layout, settings, options, position)
        if other is None:
            return request
        reference = _read_reference(other, request)
        if options["parts"] is None:
            request.notes.extend(_check_columns(other, reference, parts, used))
        return replace(request, reference=reference)

    @classmethod
    def like(
        cls,
        frame: pd.DataFrame,
        settings: Settings,
        options: Options,
        layout: Layout,
        position: Ints | None,
    ) -> Request:
        groups = read_groups(frame, options["by"]).coded_as(layout.groups)
        parts = read_parts(frame, layout.parts)
        context, _ = read_context(frame, options, layout.numeric)
        return cls._of(parts, groups, context, layout, settings, options, position)

    @classmethod
    def _of(
        cls,
        parts: Parts,
        groups: Groups,
        context: Context | None,
        layout: Layout,
        settings: Settings,
        options: Options,
        position: Ints | None,
    ) -> Request:
        frame, notes = parts.source, list(parts.notes)
        facts: dict[str, Any] = {"n_groups": groups.size, "eps": parts.eps}
        if settings.total == "by row":
            facts["totals"] = aligned.read_totals(frame, options["total"])
        if options["limits"] is not None:
            facts["upper"] = aligned.read_limits(frame, parts, options["limits"])
            facts["lower"] = np.full(parts.values.shape, np.nan)
        if options["aggregates"] is not None:
            members, facts["subtotals"], doubts = aligned.read_aggregates(
                frame, parts, options["aggregates"]
            )
            facts["aggregates"] = Aggregates(members)
            notes += doubts
        position = np.full(len(frame), NOWHERE) if position is None else position
        table = Table(parts.values, groups.codes, position, context=context, **facts)
        _check_limits_outside(table, parts)
        check_zeros(parts, table, settings)
        return cls(parts, table, layout, settings, options, notes)

    @property
    def frame(self) -> pd.DataFrame:
        return self.parts.source

    def written(self, filled: Filled) -> pd.DataFrame:
        """A copy of the frame with its gaps filled."""
        return self.parts.filled(filled.rows, filled.values)


def used_columns(
    frame: pd.DataFrame, settings: Settings, options: Options
) -> list[Hashable]:
    """The columns that options other than ``parts`` name."""
    used = key_columns(frame, options["by"]) + context_columns(frame, options)
    if settings.total == "by row":
        used += aligned.total_column(frame, options["total"])
    if options["aggregates"] is not None:
        used += aligned.aggregate_columns(options["aggregates"])
    return used


def check_zeros(
    parts: Parts, table: Table, settings: Settings, where: str = ""
) -> None:
    """Refuse a method or an alpha that needs logarithms, if there is a zero."""
    if settings.method in METHODS and METHODS[settings.method].needs_logs:
        others = [name for name, method in METHODS.items() if not method.needs_logs]
        problem = f"method={settings.method!r} takes logarithms"
        way_out = f"These methods take zeros: {messages.listing([*others, 'auto'])}."
    elif (least := min(settings.parameters.get("alpha", [1]))) <= 0:
        problem = f"alpha={least:g} needs positive parts"
        way_out = "Use an alpha above 0."
    else:
        return
    if table.has_zero:
        zeros = messages.cells(parts.frame, table.zeros)
        raise CompositionError(
            f"{problem}, but{where} there are zeros: {zeros}. {way_out}"
        )


def _read_reference(frame: pd.DataFrame, request: Request) -> Table:
    layout, by = request.layout, request.options["by"]
    theirs = read_same_parts(frame, layout.parts, "reference")
    try:
        if by_position(request.frame, by):
            raise CompositionError("by= holds values for the table's rows only.")
        groups = read_groups(frame, by).coded_as(layout.groups)
    except CompositionError as error:
        raise CompositionError(
            f"reference cannot be grouped like the table: {error} Give by= a column "
            "that both have."
        ) from None
    try:
        context, _ = read_context(frame, request.options, layout.numeric)
    except CompositionError as error:
        raise CompositionError(f"In reference: {error}") from None
    table = Table(
        theirs.values,
        groups.codes,
        np.arange(len(frame)),
        context=context,
        n_groups=groups.size,
        eps=theirs.eps,
    )
    check_zeros(theirs, table, request.settings, " in reference")
    return table


def _check_columns(
    frame: pd.DataFrame, reference: Table, parts: Parts, exclude: list[Hashable]
) -> list[str]:
    """A few new rows cannot show which columns are parts, but their reference can."""
    notes = columns.check(parts.labels, reference.values)
    extra = [
        position
        for position, (label, dtype) in enumerate(frame.dtypes.items())
        if cells.is_number_dtype(dtype)
        and label not in [*parts.source.columns, *exclude]
    ]
    rows = reference.complete[: columns.SAMPLE]
    if extra and len(rows) > 1:
        added = np.nan_to_num(cells.to_floats(frame.iloc[rows, extra])).sum(axis=1)
        sums = reference.sums[rows]
        if columns.FAR_STEADIER * np.std(sums + added) < np.std(sums) > 1e-9 * sums[0]:
            raise CompositionError(
                "The reference's rows add up only with columns that the table lacks: "
                f"{messages.listing(frame.columns[extra])}. Add those to the table as "
                f"NaN, or to do without them pass {messages.parts_hint(parts.labels)}."
            )
    return notes


def _check_limits_outside(table: Table, parts: Parts) -> None:
    if table.upper is None or table.subtotals is None or table.aggregates is None:
        return
    summed = (~np.isnan(table.subtotals) * 1.0) @ table.aggregates.members > 0
    if (both := summed & table.censored).any():
        raise CompositionError(
            "A gap cannot have a detection limit and lie in an aggregate too: "
            f"{messages.cells(parts.frame, both)}. Make one of the two NaN there."
        )
