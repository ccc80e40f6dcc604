"""From a frame and its options to checked arrays, and back."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.data.context import Context
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.table import NOWHERE, REFERENCE, Table
from pdcomp.core.methods import METHODS
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, bounds, cells, margins, messages, zeros
from pdcomp.frames.aggregates import Subtotals, read_members
from pdcomp.frames.context import Kinds, context_columns, context_doubts, read_context
from pdcomp.frames.doubts.reference import check_columns, other_units
from pdcomp.frames.doubts.table import doubts as table_doubts
from pdcomp.frames.groups import Groups, by_position, key_columns, read_groups
from pdcomp.frames.integers import check_whole
from pdcomp.frames.options import Options
from pdcomp.frames.parts import Labels, Parts, find_columns, read_parts, read_same_parts
from pdcomp.frames.staying import Staying, read_staying


@dataclass(frozen=True)
class Layout:
    """What one table settled about its columns, so that others are read alike."""

    parts: pd.Index[Any]
    groups: pd.Index[Any] | None
    kinds: Kinds | None  # of the context
    subtotals: Subtotals | None
    least: Any  # the limits, if some were "min"
    smallest: Floats | None  # by part, if zeros are to be replaced

    @property
    def names(self) -> pd.Index[Any]:
        """Of the engine's parts, which include members that the table lacks."""
        if self.subtotals is None or not self.subtotals.unlisted:
            return self.parts
        return self.parts.to_flat_index().append(pd.Index(self.subtotals.unlisted))


@dataclass(frozen=True)
class Request:
    """A frame that has been read for imputation."""

    parts: Parts
    table: Table
    layout: Layout
    settings: Settings
    options: Options
    notes: list[str]
    staying: Staying | None
    published: margins.Published | None
    reference: Table | None = None

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        settings: Settings,
        options: Options,
        all_groups: pd.Index[Any] | None = None,
        aside: Sequence[Hashable] = (),
    ) -> Request:
        """A table to fit, with its reference. A sample may lack some of the groups.
        Columns that are set ``aside`` are not parts.
        """
        groups = read_groups(frame, options["by"]).coded_as(all_groups)
        used = [*used_columns(frame, settings, options), *aside]
        scale, aggregates = options["scale"], options["aggregates"]
        parts = read_parts(frame, _parts(frame, options, used), used, scale)
        context, kinds = read_context(frame, options)
        limits, subtotals = bounds.with_least(parts, options["limits"]), None
        if aggregates is not None:
            subtotals = Subtotals.of(parts, aggregates, scale)
        least = limits if bounds.has_least(options["limits"]) else None
        smallest = zeros.smallest(parts, options)
        layout = Layout(parts.labels, groups.labels, kinds, subtotals, least, smallest)
        position = np.arange(len(frame))
        request = cls._of(parts, groups, context, layout, settings, options, position)
        notes, named = request.notes, options["parts"] is not None
        notes += _unused_scale(frame, layout, scale)
        notes += table_doubts(
            frame,
            layout.parts,
            parts.values,
            named=named,
            used=used,
            limits=request.table.upper,
        )
        notes += bounds.doubts(
            *zeros.read(parts, {**options, "limits": limits}, smallest)
        )
        notes += zeros.unreached(parts, options)
        if (other := options["reference"]) is None:
            notes += [] if context is None else context_doubts(frame, options)
            return request
        reference = _read_reference(other, request)
        notes += other_units(parts, reference)
        notes += [] if named else check_columns(other, reference, parts, used)
        return replace(request, reference=reference)

    @classmethod
    def like(
        cls, frame: pd.DataFrame, settings: Settings, options: Options, layout: Layout
    ) -> Request:
        """New rows."""
        groups = read_groups(frame, options["by"]).coded_as(layout.groups)
        parts = read_parts(frame, layout.parts, scale=options["scale"])
        context, _ = read_context(frame, options, layout.kinds)
        position = np.full(len(frame), NOWHERE)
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
        position: Ints,
    ) -> Request:
        frame, notes = parts.source, list(parts.notes)
        limits = options["limits"] if layout.least is None else layout.least
        gapped, bounded = zeros.read(
            parts, {**options, "limits": limits}, layout.smallest
        )
        notes += zeros.notes(parts, layout.smallest)
        facts = bounds.read_bounds(gapped, bounded)
        if settings.total == "by row":
            facts["totals"] = aligned.read_totals(frame, options["total"])
        table = _table(gapped, groups, context, position, **facts)
        check_zeros(parts, table, settings)
        if layout.subtotals is not None:
            table = layout.subtotals.added_to(table, frame)
            table, unmet = layout.subtotals.bounded(table, frame, options)
            notes += layout.subtotals.doubts(table, frame) + unmet
        if settings.integers:
            check_whole(parts, table, layout.subtotals, options)
        published, unmatched = margins.read(parts, table, layout.subtotals, options)
        if published is not None:
            table = replace(table, margins=published.margins)
        notes += unmatched
        sums = layout.subtotals.labels if layout.subtotals else []
        staying = read_staying(parts, table, list(sums), options)
        return cls(parts, table, layout, settings, options, notes, staying, published)

    @property
    def frame(self) -> pd.DataFrame:
        return self.parts.source

    def left(self, filled: Filled) -> Filled:
        """With the gaps that are to stay open again."""
        return filled if self.staying is None else self.staying.left(filled)

    def written(self, filled: Filled) -> pd.DataFrame:
        """A copy of the frame with its gaps filled."""
        frame = self.parts.filled(filled.rows, filled.values)
        if self.layout.subtotals is not None:
            values = self.table.values.copy()
            values[filled.rows] = (
                filled.values if filled.whole is None else filled.whole
            )
            stay = False if self.staying is None else self.staying.subtotals
            self.layout.subtotals.write(frame, replace(self.table, values=values), stay)
        return frame


def used_columns(
    frame: pd.DataFrame, settings: Settings, options: Options
) -> list[Hashable]:
    """The columns that options other than ``parts`` name."""
    aggregates = options["aggregates"]
    named = [] if aggregates is None else list(read_members(aggregates))
    named += bounds.bound_columns(frame, options)
    named += margins.key_columns(frame, options.get("margins"))
    if settings.total == "by row":
        named += aligned.own_column(frame, options["total"])
    used = key_columns(frame, options["by"]) + context_columns(frame, options)
    return used + key_columns(frame, named)


def _table(
    parts: Parts, groups: Groups, context: Context | None, position: Ints, **facts: Any
) -> Table:
    facts.update(context=context, n_groups=groups.size, eps=parts.eps)
    return Table(parts.values, groups.codes, position, **facts)


def _parts(
    frame: pd.DataFrame, options: Options, used: list[Hashable]
) -> Labels | None:
    """A total that is a timedelta says that the parts are, whatever else is numeric."""
    total, parts = options["total"], options["parts"]
    is_auto = isinstance(total, str) and total == "auto"
    if parts is not None or is_auto or isinstance(total, float | int | None):
        return parts
    if not isinstance(total, pd.Series) and key_columns(frame, total):
        total = frame[total]
    if isinstance(total, pd.Series):
        is_span = cells.is_duration(total.dtype)
    else:
        is_span = cells.in_hours(total) is not total
    spans = [
        name
        for name, dtype in frame.dtypes.items()
        if cells.is_duration(dtype) and name not in used
    ]
    return spans if is_span and len(spans) > 1 else None


def _unused_scale(frame: pd.DataFrame, layout: Layout, scale: Any) -> list[str]:
    if scale is None:
        return []
    find_columns(frame, scale.keys(), "scale")
    scaled = [*layout.parts, *(layout.subtotals.labels if layout.subtotals else [])]
    unused = [label for label in scale.keys() if label not in scaled]  # noqa: SIM118
    return [
        "scale= names columns that are not parts, to no effect: "
        f"{messages.listing(unused)}."
    ] * bool(unused)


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
        if settings.zeros == "counts":
            way_out += " Blanks are filled from the counts before zeros are replaced."
        found = messages.cells(parts.frame, table.zeros)
        raise CompositionError(
            f"{problem}, but{where} there are zeros: {found}. {way_out}"
        )


def _read_reference(frame: pd.DataFrame, request: Request) -> Table:
    layout, by = request.layout, request.options["by"]
    theirs = read_same_parts(frame, layout.parts, "reference", request.options["scale"])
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
        context, _ = read_context(frame, request.options, layout.kinds)
    except CompositionError as error:
        raise CompositionError(f"In reference: {error}") from None
    table = _table(theirs, groups, context, REFERENCE + np.arange(len(frame)))
    check_zeros(theirs, table, request.settings, " in reference")
    if layout.subtotals is None or not layout.subtotals.unlisted:
        return table
    return layout.subtotals.added_to(table, frame)
