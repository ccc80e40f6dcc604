"""An order of the rows that keeps neighbours together, however they came."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Ints, row_sums
from pdcomp.core.data.table import Table
from pdcomp.core.simplex import close


def natural_order(rows: Table) -> Ints:
    """By entity and time; else by place; else by something in the parts themselves."""
    shape = row_sums(np.sqrt(close(np.fmax(rows.values, 0)))).round(10)
    context = rows.context
    if context is None:
        return np.argsort(shape, kind="stable")
    keys = [shape, *context.coordinates.T, *context.time.T]
    for labels in context.entity.T:  # by their parts, so that their names have no say
        entity = np.unique(labels, return_inverse=True)[1]
        keys += [labels, np.bincount(entity, np.nan_to_num(shape))[entity].round(6)]
    ties = [*rows.values.T, *context.numbers.T, *context.categories.T]
    order = np.lexsort([*ties, *keys])
    if context.options[0] != "coordinates" or not len(order):
        return order
    return order[cKDTree(np.nan_to_num(context.coordinates[order]), 1).indices]
