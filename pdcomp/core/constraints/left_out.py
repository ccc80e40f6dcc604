"""Cells below a limit that their row's sums do not count.

Most tables are added up with 0 for a non-detect. What such a sum leaves for the cell
is the residue of rounding, and says nothing about it. So the cell keeps its model's
value, and the sum grows to hold it.

A lower bound of 0, rather than none, marks a cell that the table showed as 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.core.constraints.rounding import (
    coarse_rounding,
    last_digit,
    rounding_excess,
    rounding_reach,
)
from pdcomp.core.constraints.subtotals import equations, expanded, published
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.table import Table

# Of the row. A sum that a larger limit might exceed by more deserves its warning.
LITTLE = 0.1
# Of a limit. A noisy total that leaves more is nearer the usual fill than 0.
NEARER = 1 / 3
POOR = 10  # standard deviations of a noisy total: a poor analysis, but no slip


def below_little(rows: Table) -> Bools:
    """The gaps that lie below a limit which is little beside their row, or were 0."""
    if rows.upper is None or rows.lower is None:
        return np.zeros(rows.values.shape, dtype=bool)
    small = rows.upper <= LITTLE * _least(rows)[0][:, None]
    return np.isnan(rows.values) & (small & ~(rows.lower > 0) | (rows.lower == 0))


def with_left_out(rows: Table, fills: Floats, total: Total) -> tuple[Table, Floats]:
    """The rows with such cells filled and their subtotals raised, and their totals."""
    totals = total.by_row(rows)
    if not (cells := below_little(rows)).any():
        return rows, totals
    assert rows.upper is not None
    (least, own), found = _least(rows), equations(rows)
    shown, room = published(rows), totals - least
    # Whole numbers are mostly counts, and what their sum leaves is the cell itself.
    digit = last_digit(shown)
    residue = rounding_reach(shown, digit * (digit < 1))
    coarse, width = coarse_rounding(shown, total.digits), cells.shape[1]
    unsure = row_sums(coarse) + rows.slack * least
    over = np.fmax(rounding_excess(shown, least) + unsure, total.leeway(totals))
    counted = row_sums(np.where(cells & (rows.lower != 0), rows.upper, 0))
    telling = NEARER * counted > total.noise  # else the total cannot see such a cell
    noise = np.fmin(total.leeway(totals), np.where(telling, NEARER * counted, np.inf))
    at_total = (-over <= room) & (room <= np.fmax(residue + unsure, noise))
    at_total |= _poor(rows, cells, counted, room, total)
    full = own & at_total[:, None]
    if rows.aggregates is not None:
        reach = np.minimum(residue[:, None], rows.aggregates.rounding)
        reach += coarse[:, width:] + coarse[:, :width] @ rows.aggregates.members.T
        full |= np.any((found.weights > 0) & (found.sums <= reach)[..., None], axis=1)
    cells &= full & ~np.any(found.contradicted, axis=1, keepdims=True)
    changed = np.any(cells, axis=1)
    rows = replace(rows, values=np.where(cells, fills, rows.values))
    if rows.subtotals is not None:
        rows = replace(rows, subtotals=(subtotals := rows.subtotals.copy()))
        for place, column in enumerate(subtotals.T):  # the inner ones come first
            np.maximum(column, expanded(rows)[1][:, place], out=column, where=changed)
    least, own = _least(rows)
    spent = (at_total | (np.abs(room) <= over)) & ~np.any(own, axis=1)
    changed &= spent | ((-over <= room) & (least > totals))
    return rows, np.where(changed, least, totals)


def _poor(
    rows: Table, cells: Bools, counted: Floats, room: Floats, total: Total
) -> Bools:
    """The rows that miss a noisy total by what their only gaps cannot account for."""
    apart = (room < 0) | (room > counted + total.leeway(0.0))
    alone = np.all(cells == np.isnan(rows.values), axis=1)
    return np.asarray(alone & apart & (np.abs(room) < POOR * total.noise))


def _least(rows: Table) -> tuple[Floats, Bools]:
    """What the known cells and plain subtotals come to, and the gaps beside those."""
    found = equations(rows)
    held = np.any(found.weights * found.plain[..., None], axis=1)
    least = row_sums(np.fmax(rows.values, 0)) + row_sums(found.sums * found.plain)
    return least, np.isnan(rows.values) & ~held
