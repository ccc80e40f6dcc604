"""Fill the censored cells. They come first, so that their rows can donate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import row_sums
from pdcomp.core.constraints.left_out import with_left_out
from pdcomp.core.constraints.subtotals import equations
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.rows import Rows
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.model import CensoredModel
from pdcomp.core.workers import Workers


def learn(table: Table, workers: Workers, *, ahead: bool) -> CensoredModel | None:
    """``ahead``: other rows will come, which may be censored."""
    if table.upper is None or not (ahead or table.censored.any()):
        return None
    return CensoredModel.fit(table, workers)


def fill(rows: Rows, model: CensoredModel | None, total: Total) -> Rows:
    table = rows.table
    if model is None or not (which := np.any(table.censored, axis=1)).any():
        return rows
    values, status = table.values.copy(), np.zeros(len(table), dtype=np.int64)
    values[which], status[which] = model.fill(table.take(which), total)
    table, totals = with_left_out(table, values, total)
    if total.given:  # what the bounds force beyond the total is no fault of other gaps
        known = row_sums(np.fmax(values, 0))
        forced = (status & Status.LIMIT_CONFLICT.value > 0) & (known > totals)
        table = replace(table, totals=np.where(forced, known, totals))
    table = replace(table, values=values, upper=None, lower=None)
    # A row that contradicts a subtotal will be left as it came.
    status[np.any(equations(table).contradicted, axis=1)] = 0
    return Rows(rows.given, table, rows.status | status)
