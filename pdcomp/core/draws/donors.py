"""The hot deck: a query's nearest donors, and what each of them would give."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Floats, Ints, row_dots, row_sums
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.base import Method
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.methods.neighbours import Neighbours
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

POOL = 32  # donors that a query draws from
SIZE_REACH = 2.0  # times; sizes that differ by more are not taken to be comparable


def usual_size(queries: Queries, donors: Table) -> float | None:
    """The usual known sum of rows without a total, if it compares with the donors'."""
    free = np.isnan(queries.remainder)
    sizes = row_sums(queries.known)[free]
    if not len(sizes):
        return None
    # Rows that were closed over their observed parts share a size, as do their donors.
    sums = row_sums(donors.values)
    alike = sizes if len(sizes) > 1 else np.append(sizes, sums)
    if np.ptp(alike) <= 1e-3 * alike[0]:
        return None
    centre = close(donors.values).mean(axis=0)
    theirs = np.median(sums) * row_dots(queries.covered[free], centre)
    ours, expected = float(np.median(sizes)), float(np.median(theirs))
    return ours if expected / SIZE_REACH < ours < expected * SIZE_REACH else None


def donor_pools(
    method: Method,
    queries: Queries,
    size: float | None,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Ints, Floats]:
    """The donors in each query's pool, and how many there were to choose from."""
    donors = method.donors
    pool, counts = np.zeros((len(queries), POOL), dtype=np.intp), np.zeros(len(queries))
    offset, copy = rng.random(len(queries)), rng.random(pool.shape)

    def search(searcher: JsdKnn, which: Ints, compared: Queries, nonzero: bool) -> None:
        def consume(positions: Ints, row: Ints, neighbours: Neighbours) -> None:
            used = neighbours.used(POOL)
            found = used[row] > 0
            positions, row = which[positions[found]], row[found]
            # Evenly spaced along the weights, which add up to 1 for each query.
            points = (np.arange(POOL) + 0.001 + 0.998 * offset[positions, None]) / POOL
            points += (np.cumsum(used > 0) - 1)[row, None]
            entry = np.searchsorted(np.cumsum(neighbours.weights(POOL)), points)
            pool[positions] = searcher.index.pick(
                neighbours.donor[entry], copy[positions]
            )
            counts[positions] = used[row]

        searcher.search(compared, POOL, consume, workers, nonzero=nonzero)

    if size is not None:
        # Beside one more part that is the same in all rows, shares show size too.
        which = np.flatnonzero(np.isnan(queries.remainder))
        widened = Table(_widened(donors.values, size), donors.group, donors.position)
        some = queries.take(which)
        compared = replace(
            some,
            values=_widened(some.values, size),
            target=_widened(some.target, False),
            wanted=_widened(some.wanted, False),
            aggregate_parts=_widened(some.aggregate_parts, False),
        )
        search(JsdKnn(widened), which, compared, nonzero=False)
    if counts.all():
        return pool, counts
    plain = method if isinstance(method, JsdKnn) else JsdKnn(donors)
    # A row's remainder says much about what lies in it, so the pool matches that too.
    has_remainder = queries.has_room & ~queries.splits_aggregate
    for nonzero in (True, False):
        wanted = queries.has_room & donors.has_zero if nonzero else counts == 0
        which = np.flatnonzero(wanted & has_remainder)
        search(plain, which, queries.take(which).with_remainder(), nonzero)
        which = np.flatnonzero(wanted & ~has_remainder)
        search(plain, which, queries.take(which), nonzero)
    return pool, counts


def donations(
    queries: Queries, donors: Table, pool: Ints, size: float | None
) -> Floats:
    """(query, place, part): each donor's target, scaled to the query."""
    rows = donors.values[pool]
    covered = row_dots(rows, queries.covered[:, None])
    # A donor that is zero in all the known parts is matched by its sum instead.
    covered = np.where(covered > 0, covered, row_sums(rows))
    factor = row_sums(queries.known)[:, None] / covered
    if size is not None:
        # One that is nearly zero in them must not be blown up to match.
        factor = np.minimum(
            factor, SIZE_REACH * np.maximum(1, np.median(factor, 1))[:, None]
        )
    rows *= queries.target[:, None]
    by_size = rows * factor[..., None]
    exact = queries.has_room & ((queries.noise == 0) | (row_sums(queries.known) == 0))
    by_size[exact] = close(rows[exact]) * queries.remainder[exact, None, None]
    return by_size


def _widened(array: np.ndarray, value: float) -> np.ndarray:
    column = np.full((*array.shape[:-1], 1), value, dtype=array.dtype)
    return np.concatenate([array, column], axis=-1)
