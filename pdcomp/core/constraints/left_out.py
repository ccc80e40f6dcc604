"""Cells below a limit that their row's sums do not count.

Most tables are added up with 0 for a non-detect. What such a sum leaves for the cell
is the residue of rounding, and says nothing about it. So the cell keeps its model's
value, and the sum grows to hold it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.core.constraints.rounding import last_digit, rounding_excess, rounding_reach
from pdcomp.core.constraints.subtotals import equations, expanded, published
from pdcomp.core.data.table import Table

# Of the row. A sum that a larger limit might exceed by more deserves its warning.
LITTLE = 0.1


def below_little(rows: Table) -> Bools:
    """The gaps that lie below a limit which is little beside their row."""
    if rows.upper is None or rows.lower is None:
        return np.zeros(rows.values.shape, dtype=bool)
    small = rows.upper <= LITTLE * _least(rows)[0][:, None]
    return np.isnan(rows.values) & small & ~(rows.lower > 0)


def with_left_out(
    rows: Table, fills: Floats, totals: Floats, noise: float = 0
) -> tuple[Table, Floats]:
    """The rows with such cells filled and their subtotals raised, and their totals."""
    if not (cells := below_little(rows)).any():
        return rows, totals
    (least, own), found = _least(rows), equations(rows)
    shown, room = published(rows), totals - least
    # Whole numbers are mostly counts, and what their sum leaves is the cell itself.
    digit = last_digit(shown)
    residue = rounding_reach(shown, digit * (digit < 1))
    # A total that was read from rounded rows is itself a little off.
    unsure = np.minimum(noise, residue) + rows.slack * least
    allowed = rounding_excess(shown, least) + unsure
    full = own & ((-allowed <= room) & (room <= residue + unsure))[:, None]
    if rows.aggregates is not None:
        met = found.sums <= np.minimum(residue[:, None], rows.aggregates.rounding)
        full |= np.any((found.weights > 0) & met[..., None], axis=1)
    cells &= full & ~np.any(found.contradicted, axis=1, keepdims=True)
    changed = np.any(cells, axis=1)
    rows = replace(rows, values=np.where(cells, fills, rows.values))
    if rows.subtotals is not None:
        rows = replace(rows, subtotals=(subtotals := rows.subtotals.copy()))
        for place, column in enumerate(subtotals.T):  # the inner ones come first
            np.maximum(column, expanded(rows)[1][:, place], out=column, where=changed)
    least, own = _least(rows)
    spent = (room <= allowed) & ~np.any(own, axis=1)
    changed &= (-allowed <= room) & (spent | (least > totals))
    return rows, np.where(changed, least, totals)


def _least(rows: Table) -> tuple[Floats, Bools]:
    """What the known cells and plain subtotals come to, and the gaps beside those."""
    found = equations(rows)
    held = np.any(found.weights * found.plain[..., None], axis=1)
    least = row_sums(np.fmax(rows.values, 0)) + row_sums(found.sums * found.plain)
    return least, np.isnan(rows.values) & ~held
