"""Which gaps the sums alone settle, whatever a model would say."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, distinct_rows, row_dots, row_sums
from pdcomp.core.constraints.subtotals import equations
from pdcomp.core.data.table import Table

CLOSE = 1e-6  # relative: above the error of single precision, below any real miss


def determined(rows: Table, values: Floats, totals: Floats) -> Bools:
    """The gaps that follow by subtraction from exact totals, subtotals and margins.

    Only a sum that ``values`` meet counts. In a row with the equations A x = b, gap j
    is determined if the projection A+ A has 1 at (j, j); and so are the gaps of a sum
    that leaves nothing. A margin then settles its last open gap, and so on in turn.
    """
    gaps, fills = np.isnan(rows.values), np.nan_to_num(values)
    weights, left, _ = equations(rows)
    weights = np.concatenate([weights, gaps[:, None]], axis=1)
    left = np.column_stack([left, totals - row_sums(np.fmax(rows.values, 0))])
    taken = row_dots(weights, fills[:, None])
    holds = np.abs(taken - left) <= CLOSE * row_sums(fills)[:, None]
    weights = weights * holds[..., None]
    open_ = gaps & ~np.any((weights > 0) & (taken == 0)[..., None], axis=1)
    open_ &= ~_solved(weights * open_[:, None])
    if rows.margins is not None:
        margins = rows.margins.of_rows(rows.position)
        holding = margins.weights[np.flatnonzero(~margins.broken(values))].sign()
        while (
            last := holding.T @ (holding @ open_.ravel() == 1) * open_.ravel()
        ).any():
            open_ &= last.reshape(open_.shape) == 0
            open_ &= ~_solved(weights * open_[:, None])
    return gaps & ~open_ & ~np.isnan(values)


def _solved(weights: Floats) -> Bools:
    """For (row, equation, part). Rows with the same gaps have the same weights."""
    count, equations, width = weights.shape
    _, kind = distinct_rows(weights.reshape(count, equations * width) > 0)
    distinct = weights[np.unique(kind, return_index=True)[1]]
    diagonal = np.einsum("nje,nej->nj", np.linalg.pinv(distinct, CLOSE**2), distinct)
    return np.asarray(diagonal > 1 - CLOSE**2 * 100)[kind]
