"""Move fills that were made apart until their subtotals and totals hold together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Floats, row_sums
from pdcomp.core.constraints.meeting import meet
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.rows import Rows
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table


def subtotals(rows: Rows, total: Total) -> Rows:
    """A row that contradicts one goes back as it came."""
    if rows.given.subtotals is None:
        return rows
    values = reconciled(rows.given, rows.values, total)
    left = rows.took(Status.UNFILLED_CONTRADICTION)
    values[left] = rows.given.values[left]
    return rows.after(values)


def reconciled(given: Table, values: Floats, total: Total) -> Floats:
    """The values, moved to meet the subtotals and the total."""
    rows = np.flatnonzero(~np.isnan(row_sums(values)))
    values, given = values.copy(), given.take(rows)
    if total.noise:  # the fills have weighed it already, so their own sums count
        total = replace(total, given=True)
        given = replace(given, totals=row_sums(values[rows]))
    values[rows] = meet(given, values[rows], np.ones(1), total)[0]
    return values
