"""The hot deck: a query's nearest donors, and what each of them would give."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pdcomp.core.arrays import Floats, Ints, row_dots, row_sums
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.methods.neighbours import Neighbours
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

POOL = 32  # donors that a query draws from
LEAST_POOL = 5  # with fewer, the draws understate the uncertainty
SIZE_REACH = 2.0  # times; sizes that differ by more are not taken to be comparable


class Pools:
    """For queries like the ``templates``."""

    def __init__(self, donors: Table, templates: Queries) -> None:
        self._donors, self._plain = donors, JsdKnn(donors)
        self._size = _usual_size(templates, donors)

    def of(
        self, queries: Queries, rng: np.random.Generator, workers: Workers
    ) -> tuple[Ints, Floats]:
        """The donors in each query's pool, and how many there were to choose from."""
        pool = np.zeros((len(queries), POOL), dtype=np.intp)
        counts = np.zeros(len(queries))
        offset, copy = rng.random(len(queries)), rng.random(pool.shape)
        # Only their scatter is used, so donors of other groups, or with filled cells,
        # beat too few donors.
        own = self._plain.counts.available(queries)
        group = np.where(own < LEAST_POOL, WHOLE_TABLE, queries.group)
        enough = self._plain.counts.complete[group] >= POOL
        queries = replace(queries, group=group, wanted=queries.target & enough[:, None])

        def search(knn: JsdKnn, which: Ints, compared: Queries, nonzero: bool) -> None:
            def consume(positions: Ints, row: Ints, neighbours: Neighbours) -> None:
                used = neighbours.used(POOL)
                found = used[row] > 0
                positions, row = which[positions[found]], row[found]
                # Evenly spaced along the weights, which add up to 1 for each query.
                steps = np.arange(POOL) + 0.001 + 0.998 * offset[positions, None]
                points = steps / POOL + (np.cumsum(used > 0) - 1)[row, None]
                entry = np.searchsorted(np.cumsum(neighbours.weights(POOL)), points)
                donors = neighbours.donor[entry]
                pool[positions] = knn.index.pick(donors, copy[positions])
                counts[positions] = used[row]

            knn.search(compared, POOL, consume, workers, nonzero=nonzero)

        if self._size is not None:
            which = np.flatnonzero(np.isnan(queries.remainder))
            some = queries.take(which)
            masks: Any = {
                name: _widened(getattr(some, name), False)
                for name in ("target", "wanted", "aggregate_parts")
            }
            sized = replace(some, values=_widened(some.values, self._size), **masks)
            search(self._sized, which, sized, False)
        # A row's remainder says much about what lies in it, so the pool matches it too.
        has_remainder = queries.has_room & ~queries.splits_aggregate
        for nonzero in (True, False):
            asked = queries.has_room & self._donors.has_zero if nonzero else counts == 0
            which = np.flatnonzero(asked & has_remainder)
            search(self._plain, which, queries.take(which).with_remainder(), nonzero)
            which = np.flatnonzero(asked & ~has_remainder)
            search(self._plain, which, queries.take(which), nonzero)
        return pool, counts

    def donations(self, queries: Queries, pool: Ints) -> Floats:
        """(query, donor, part): each donor's target, scaled to the query."""
        rows, known = self._donors.values[pool], row_sums(queries.known)[:, None]
        covered = row_dots(rows, queries.covered[:, None])
        # A donor that is zero in all the known parts is matched by its sum instead.
        theirs = np.where(covered > 0, covered, row_sums(rows))
        factor = np.where(known > 0, known / theirs, 1)
        # One that is nearly zero in them must not be blown up to match.
        most = SIZE_REACH * np.median(factor, axis=1, keepdims=True)
        rows *= queries.target[:, None] * np.minimum(factor, most)[..., None]
        exact = queries.has_room & ((queries.noise == 0) | (known[:, 0] == 0))
        rows[exact] = close(rows[exact]) * queries.remainder[exact, None, None]
        return rows

    @cached_property
    def _sized(self) -> JsdKnn:
        """Beside one more part that is the same in all rows, shares show size too."""
        donors, measured = self._donors, self._donors.measured
        measured = None if measured is None else _widened(measured, True)
        values = _widened(donors.values, self._size)
        return JsdKnn(replace(donors, values=values, measured=measured))


def _usual_size(queries: Queries, donors: Table) -> float | None:
    """The usual known sum of rows without a total, if it compares with the donors'."""
    free = np.isnan(queries.remainder)
    sizes = row_sums(queries.known)[free]
    if not len(sizes):
        return None
    # Rows that were closed over their observed parts share a size, as do their donors.
    alike = sizes if len(sizes) > 1 else np.append(sizes, donors.sums)
    if np.ptp(alike) <= 1e-3 * alike[0]:
        return None
    centre = close(donors.values).mean(axis=0)
    theirs = np.median(donors.sums) * row_dots(queries.covered[free], centre)
    ours, expected = float(np.median(sizes)), float(np.median(theirs))
    return ours if expected / SIZE_REACH < ours < expected * SIZE_REACH else None


def _widened(array: np.ndarray, value: float | None) -> np.ndarray:
    column = np.full((*array.shape[:-1], 1), value, dtype=array.dtype)
    return np.concatenate([array, column], axis=-1)
