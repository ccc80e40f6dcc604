"""From a frame and its options to checked arrays, and back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.methods import METHODS
from pdcomp.core.table import Settings, Table
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, cells, messages
from pdcomp.frames.doubts import columns
from pdcomp.frames.doubts.table import doubts as table_doubts
from pdcomp.frames.groups import Groups, group_keys, key_columns, read_groups
from pdcomp.frames.options import Alpha, K, Options, to_settings
from pdcomp.frames.parts import Labels, Parts, read_parts, read_same_parts


@dataclass(frozen=True)
class Request:
    """A frame that has been read for imputation."""

    frame: pd.DataFrame
    parts: Parts
    groups: Groups
    table: Table
    settings: Settings
    options: Options
    notes: list[str]
    reference: Table | None = None

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        k: K,
        alpha: Alpha,
        adaptive: bool,
        options: Options,
        aggregates: Mapping[Any, Labels] | None = None,
    ) -> Request:
        settings = to_settings(k, alpha, adaptive, options)
        by, total = options["by"], options["total"]
        groups = read_groups(frame, by)
        exclude = key_columns(frame, by)
        totals = None
        if settings.total == "by row":
            exclude += aligned.total_column(frame, total)
            totals = aligned.read_totals(frame, total)
        if aggregates is not None:
            exclude += aligned.aggregate_columns(aggregates)
        parts = read_parts(frame, options["parts"], exclude)
        table = Table(parts.values, groups.codes, groups.size, totals, eps=parts.eps)
        notes = list(parts.notes)
        named = options["parts"] is not None
        notes += table_doubts(
            frame, parts.labels, parts.values, named=named, used=exclude
        )
        if options["limits"] is not None:
            limits = aligned.read_limits(frame, parts, options["limits"])
            table = replace(table, limits=limits)
        if aggregates is not None:
            members, subtotals, doubts = aligned.read_aggregates(
                frame, parts, aggregates
            )
            table = replace(table, aggregates=members, subtotals=subtotals)
            notes += doubts
            _check_limits_outside(table, parts)
        check_zeros(parts, table, settings)
        reference = None
        if options["reference"] is not None:
            reference = _read_reference(
                options["reference"], parts, groups, by, settings
            )
            if options["parts"] is None:
                notes += _check_columns(options["reference"], reference, parts, exclude)
        return cls(frame, parts, groups, table, settings, options, notes, reference)

    @property
    def donor_index(self) -> pd.Index[Any]:
        reference = self.options["reference"]
        return (self.frame if reference is None else reference).index


def check_zeros(
    parts: Parts, table: Table, settings: Settings, where: str = ""
) -> None:
    """Refuse a method or an alpha that needs logarithms, if there is a zero."""
    if settings.method in METHODS and METHODS[settings.method].needs_logs:
        others = [name for name, method in METHODS.items() if not method.needs_logs]
        problem = f"method={settings.method!r} takes logarithms"
        way_out = f"These methods take zeros: {messages.listing([*others, 'auto'])}."
    elif settings.alphas and min(settings.alphas) <= 0:
        problem = f"alpha={min(settings.alphas):g} needs positive parts"
        way_out = "Use an alpha above 0."
    else:
        return
    if table.has_zero:
        zeros = messages.cells(parts.frame, table.zeros)
        raise CompositionError(
            f"{problem}, but{where} there are zeros: {zeros}. {way_out}"
        )


def _read_reference(
    frame: pd.DataFrame, parts: Parts, groups: Groups, by: Any, settings: Settings
) -> Table:
    theirs = read_same_parts(frame, parts.labels, "reference")
    keys = group_keys(by)
    try:
        if any(
            isinstance(key, np.ndarray | pd.Series | pd.Categorical) for key in keys
        ):
            raise CompositionError("by= holds values for the table's rows only.")
        codes = read_groups(frame, by).coded_as(groups.labels).codes
    except CompositionError as error:
        raise CompositionError(
            f"reference cannot be grouped like the table: {error} Give by= a column "
            "that both have."
        ) from None
    table = Table(theirs.values, codes, groups.size, eps=theirs.eps)
    check_zeros(theirs, table, settings, " in reference")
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
    if table.limits is None or table.subtotals is None or table.aggregates is None:
        return
    lumped = (~np.isnan(table.subtotals) * 1.0) @ table.aggregates > 0
    if (both := lumped & ~np.isnan(table.limits)).any():
        raise CompositionError(
            "A gap cannot have a detection limit and lie in an aggregate too: "
            f"{messages.cells(parts.frame, both)}. Make one of the two NaN there."
        )
