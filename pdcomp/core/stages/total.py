"""Settle which parts can be estimated, and what they sum to."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Ints, row_sums
from pdcomp.core.constraints.reading import Reading, read_total
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Table


class Scope(NamedTuple):
    unmeasured: Bools  # the parts that no donor has
    # The others, unless subtraction finds those: a composition of their own.
    seen: Bools
    total: Total
    notes: dict[Note, Ints]


def scope(
    rows: Table, reference: Table | None, whole: Reading, settings: Settings
) -> Scope:
    """``whole`` is the total of all the parts."""
    source = rows if reference is None else reference
    unmeasured = np.zeros(rows.values.shape[1], dtype=bool)
    if not len(source.complete):
        unmeasured = np.all(np.isnan(source.values), axis=0)
    seen = ~_never_observed(rows, source, whole.total)
    if seen.all():
        return Scope(unmeasured, seen, *whole)
    reference = None if reference is None else reference.take_parts(seen)
    inner = replace(settings, total=None if settings.total is None else "auto")
    total, notes = read_total(rows.take_parts(seen), reference, inner)
    notes.pop(Note.TOO_FEW_FOR_TOTAL, None)
    return Scope(unmeasured, seen, total, notes)


def _never_observed(table: Table, source: Table, total: Total) -> Bools:
    """The parts that no donor has, unless subtraction can stand in for them."""
    nothing = np.zeros(table.values.shape[1], dtype=bool)
    if len(source.complete) or table.subtotals is not None:
        return nothing
    missing, known = np.isnan(source.values), row_sums(np.fmax(source.values, 0))
    unseen = missing[known > 0].all(axis=0)
    totals, single = total.by_row(source), missing.sum(axis=1) == 1
    room = totals - known > total.leeway(totals)
    # Rows in which subtraction finds nothing cannot show others how much to put there.
    subtracted = (single & room).any() or (single & ~np.isnan(totals)).all()
    if (subtracted and not total.noise) or np.count_nonzero(~unseen) < 2:
        return nothing
    return np.any(unseen & np.isnan(table.values), axis=0)
