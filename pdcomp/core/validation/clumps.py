"""How a table's gaps hang together: in runs of time, in regions, by whole entities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Bools, Floats, Ints, run_starts
from pdcomp.core.context.order import natural_order
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table

AROUND = 6  # the mean number of a point's natural neighbours in a plane


@dataclass(frozen=True)
class Clumps(ByRow):
    """For each gap, by (query, part): those of the same part that it lies among."""

    label: Ints  # the same within a part's clump
    size: Ints
    whole: Bools  # its entity never measured the part

    @classmethod
    def of(cls, queries: Queries, donors: Table) -> Clumps:
        shape = queries.values.shape
        if queries.context is None or donors.context is None:
            label = np.broadcast_to(np.arange(shape[0])[:, None], shape)
            return cls(label, np.broadcast_to(1, shape), np.broadcast_to(False, shape))
        # A row with subtotals makes several queries, and counts once.
        new = run_starts(queries.position) | (queries.position < 0)
        asking = queries.take(new)
        others = donors.take(~np.isin(donors.position, asking.position))
        values = np.where(others.lendable, others.values, np.nan)
        both = Table.concat(
            [
                Table.of(asking.values, context=asking.context),
                Table.of(values, context=others.context),
            ]
        )
        order = natural_order(both)
        found, whole = _labels(both.take(order))
        size = np.column_stack([np.bincount(own)[own] for own in found.T])
        clumps = cls(found, size, whole)[np.argsort(order)[np.cumsum(new) - 1]]
        # An empty row that nothing gives a scale will stay empty, and is no model.
        scaled = np.any(queries.covered, axis=1) | ~np.isnan(queries.remainder)
        whole = clumps.whole & queries.target & scaled[:, None]
        return cls(clumps.label, np.where(queries.target, clumps.size, 1), whole)


def _labels(rows: Table) -> tuple[Ints, Bools]:
    """For rows in their natural order."""
    context, gaps = rows.context, np.isnan(rows.values)
    assert context is not None
    same = np.all(context.entity[1:] == context.entity[:-1], axis=1)
    starts = np.append(True, ~same)
    whole = np.logical_and.reduceat(gaps, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    whole &= context.has_entity[:, None]
    if context.options[0] == "coordinates":
        return _regions(context.coordinates, gaps), whole
    joined = gaps if context.time.shape[1] else whole
    goes_on = joined[1:] & joined[:-1] & same[:, None]
    return np.pad(np.cumsum(~goes_on, axis=0), ((1, 0), (0, 0))), whole


def _regions(points: Floats, gaps: Bools) -> Ints:
    """As in DBSCAN, a gap with only gaps around it joins them into a region."""
    located = np.flatnonzero(~np.isnan(points).any(axis=1))
    labels = np.tile(np.arange(len(gaps))[:, None], gaps.shape[1])
    if len(located) <= AROUND:
        return labels
    near = located[cKDTree(points[located]).query(points[located], AROUND + 1)[1]]
    for part, lacking in enumerate(gaps.T):
        if (inner := lacking[near].all(axis=1) & lacking[located]).any():
            pairs = located[inner].repeat(AROUND + 1), near[inner].ravel()
            links = csr_array((np.ones(len(pairs[0])), pairs), (len(gaps),) * 2)
            labels[:, part] = connected_components(links, directed=False)[1]
    return labels
