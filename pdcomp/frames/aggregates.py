"""Read ``aggregates=``: columns that are weighted sums of parts and of each other."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.core.constraints import subtotals
from pdcomp.core.constraints.rounding import MOST_ROUNDING, rounding_step
from pdcomp.core.data.table import Aggregates, Table
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, bounds, cells, messages
from pdcomp.frames.checks import check_positive
from pdcomp.frames.messages import listing
from pdcomp.frames.parts import Parts, Scale, find_columns

SAMPLE = 500  # rows, which show how large the table's rows are
# The unit of a part that must not count toward the total. In it, the part adds less to
# a row than rounding does.
WEIGHTLESS = 1e-7


def read_members(aggregates: Any) -> dict[Hashable, dict[Any, float]]:
    """Each aggregate's members with their weights, the inner aggregates first."""
    if not isinstance(aggregates, Mapping) or not aggregates:
        raise TypeError(
            "aggregates must map each aggregate's column to its parts, as in "
            f"{{'cereals': ['wheat', 'maize']}}, not {aggregates!r}."
        )
    found = {}
    for name, members in aggregates.items():
        if isinstance(members, str | bytes) or not isinstance(members, Iterable):
            raise TypeError(
                f"aggregates= takes a list of column labels, not {members!r}."
            )
        weights = members if isinstance(members, Mapping) else dict.fromkeys(members, 1)
        found[name] = {
            member: check_positive(f"The weight of {member!r} in {name!r}", weight)
            for member, weight in weights.items()
        }
        if not found[name].keys() - {...}:
            raise CompositionError(f"aggregates= lists no member of {listing([name])}.")
    inner = {name: [m for m in own if m in found] for name, own in found.items()}
    try:
        return {name: found[name] for name in TopologicalSorter(inner).static_order()}
    except CycleError as error:
        raise CompositionError(
            f"These aggregates are members of themselves: {listing(error.args[1][1:])}."
        ) from None


@dataclass(frozen=True)
class Subtotals:
    """The aggregates' columns, and how they relate to the parts."""

    labels: list[Hashable]
    scale: Floats
    unlisted: list[str]  # names for the parts that stand for members the table lacks
    relations: Aggregates

    @classmethod
    def of(cls, parts: Parts, aggregates: Any, scale: Scale | None) -> Subtotals:
        members = read_members(aggregates)
        factors = {} if scale is None else dict(scale)
        labels = list(members)
        unlisted = [name for name in members if ... in members[name]]
        width = len(parts.labels) + len(unlisted)
        weights = np.zeros((len(labels), width + len(labels)))
        units = np.append(parts.scale, np.full(len(unlisted) + len(labels), np.nan))
        for row, (name, own) in enumerate(members.items()):
            named = [member for member in own if member is not ...]
            find_columns(parts.source, named, "aggregates")
            outside = [m for m in named if m not in parts.labels and m not in members]
            if outside:
                raise CompositionError(
                    "aggregates= lists columns that are not parts: "
                    f"{listing(outside)}. Add them to parts=."
                )
            if twice := [m for m in named if own[m] == factors.get(m, 1) != 1]:
                raise CompositionError(
                    "The weights of aggregates= apply after scale=, so "
                    f"{listing(twice)} would be converted twice. Leave the unit out "
                    "of the weight."
                )
            for member, weight in own.items():
                if member is ...:
                    weights[row, len(parts.labels) + unlisted.index(name)] = weight
                elif member in members:
                    weights[row, width + labels.index(member)] = weight
                else:
                    weights[row, parts.labels.get_loc(member)] = weight
            # By default a subtotal is in its members' unit, if they share one.
            theirs = set(units[(weights[row] > 0) & ~np.isnan(units)])
            shared = theirs.pop() if len(theirs) == 1 else 1
            units[width + row] = factors.get(name, shared)
        largest = row_sums(np.fmax(parts.values[:SAMPLE], 0)).max(initial=0)
        columns = aligned.one_each(parts.source, labels, "aggregates")
        sums = aligned.amounts(columns, "Aggregates")
        steps = np.array([rounding_step(own) for own in (*parts.given.T, *sums.T)])
        steps = np.insert(steps, len(parts.labels), np.zeros(len(unlisted)))
        # Each member, and the subtotal itself, may be off by half its step.
        steps = np.nan_to_num(steps * units)
        rounding = (weights @ steps + steps[width:]) / 2
        rounding = rounding.clip(max=MOST_ROUNDING * largest)
        if unlisted and _closed_without_the_rest(parts, sums * units[width:], weights):
            weights[:, len(parts.labels) : width] /= WEIGHTLESS
        of_parts, of_subtotals = weights[:, :width], weights[:, width:]
        relations = Aggregates(of_parts, of_subtotals, rounding, len(unlisted))
        rests = [f"rest of {name}" for name in unlisted]
        return cls(labels, units[width:], rests, relations)

    def added_to(self, table: Table, frame: pd.DataFrame) -> Table:
        """The table with its subtotals, and with a part for each "..."."""

        def widened(array: Floats | None) -> Any:
            gaps = np.full((len(table), len(self.unlisted)), np.nan)
            return None if array is None else np.hstack([array, gaps])

        columns = aligned.one_each(frame, self.labels, "aggregates")
        table = replace(
            table,
            values=widened(table.values),
            upper=widened(table.upper),
            lower=widened(table.lower),
            subtotals=aligned.amounts(columns, "Aggregates") * self.scale,
            aggregates=self.relations,
        )
        return subtotals.with_unlisted(table) if self.unlisted else table

    def bounded(
        self, table: Table, frame: pd.DataFrame, options: Mapping[str, Any]
    ) -> tuple[Table, list[str]]:
        """The table with the subtotals' limits passed on to their members."""
        limits, lower = bounds.of_subtotals(frame, self.labels, options)
        unused = lower > 0
        if not np.isnan(limits).all():
            table, full = subtotals.within_limits(table, limits * self.scale)
            unused |= full
        if not unused.any():
            return table, []
        given = np.where(lower > 0, lower, limits)
        shown = pd.DataFrame(given, frame.index, self.labels)
        return table, [
            "These bounds of subtotals may be broken: "
            f"{messages.cells(shown, unused)}. Only a limit that the observed members "
            "stay below is used, so bound the members themselves."
        ]

    def doubts(self, table: Table, frame: pd.DataFrame) -> list[str]:
        off = subtotals.equations(table).contradicted
        if not off.any():
            return []
        return [
            "These aggregates do not agree with their observed members: "
            f"{messages.cells(frame[self.labels], off)}. Correct them, or make them "
            "NaN. A part that is to be filled must be NaN, not 0; and if the table "
            "lacks some members, end their list with three dots, as in ['a', 'b', ...]."
        ]

    def write(
        self, frame: pd.DataFrame, table: Table, stay: Bools | bool = False
    ) -> None:
        """Fill the subtotals' gaps in place, from a table whose parts are filled."""
        assert table.subtotals is not None
        sums, gaps = subtotals.summed(table) / self.scale, np.isnan(table.subtotals)
        gaps &= np.logical_not(stay)
        positions = find_columns(frame, self.labels, "aggregates")
        for position, new, gap in zip(positions, sums.T, gaps.T, strict=True):
            if (gap & ~np.isnan(new)).any():
                column = frame.iloc[:, position]
                values = np.where(gap, new, cells.column_floats(column))
                frame.isetitem(position, cells.like(column, values))


def _closed_without_the_rest(parts: Parts, sums: Floats, weights: Floats) -> bool:
    """Whether unlisted members are counted already, as in a column of "others"."""
    listed, count = parts.values, sums.shape[1]
    rests = sums - listed @ weights[:, : listed.shape[1]].T
    rests -= np.nan_to_num(sums) @ weights[:, -count:].T
    has_rest = weights[:, listed.shape[1] : -count].any(axis=1)
    rest = row_sums(rests[:, has_rest])
    if np.count_nonzero(known := ~np.isnan(rest)) < 3:
        return False
    without = row_sums(listed[known])
    spreads = np.ptp(np.quantile([without, without + rest[known]], [0.2, 0.8], 1), 0)
    # The rows are steady to 1% without them, and twice as steady as with them.
    return bool(spreads[0] < min(spreads[1] / 2, 0.01 * np.median(without)))
