"""Decks for multiple imputation: a query's nearest donors, and what they would give."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Floats, Ints, row_dots, row_sums
from pdcomp.core.methods.base import Method
from pdcomp.core.methods.jsd import JsdKnn
from pdcomp.core.queries import Donors, Queries
from pdcomp.core.search.neighbours import Neighbours
from pdcomp.core.simplex import close

DECK = 32  # donors that a query draws from
SIZE_REACH = 2.0  # times; sizes that differ by more are not taken to be comparable


def usual_size(queries: Queries, donors: Donors) -> float | None:
    """The usual known sum of rows without a total, if it compares with the donors'."""
    free = np.isnan(queries.mass)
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


def deal(
    method: Method, queries: Queries, size: float | None, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """The donors in each query's deck, and how many there were to choose from."""
    donors, workers = method.donors, method.workers
    deck, counts = np.zeros((len(queries), DECK), dtype=np.intp), np.zeros(len(queries))
    offset, copy = rng.random(len(queries)), rng.random(deck.shape)

    def search(searcher: JsdKnn, which: Ints, compared: Queries, nonzero: bool) -> None:
        def consume(positions: Ints, row: Ints, neighbours: Neighbours) -> None:
            used = neighbours.used(DECK)
            found = used[row] > 0
            positions, row = which[positions[found]], row[found]
            # Evenly spaced along the weights, which add up to 1 for each query.
            points = (np.arange(DECK) + 0.001 + 0.998 * offset[positions, None]) / DECK
            points += (np.cumsum(used > 0) - 1)[row, None]
            entry = np.searchsorted(np.cumsum(neighbours.weights(DECK)), points)
            deck[positions] = searcher.index.pick(
                neighbours.donor[entry], copy[positions]
            )
            counts[positions] = used[row]

        searcher.search(compared, DECK, consume, nonzero=nonzero)

    if size is not None:
        # Beside one more part that is the same in all rows, shares show size too.
        which = np.flatnonzero(np.isnan(queries.mass))
        widened = replace(donors, values=_widened(donors.values, size))
        some = queries.take(which)
        compared = replace(
            some,
            values=_widened(some.values, size),
            target=_widened(some.target, False),
            lumps=_widened(some.lumps, False),
        )
        search(JsdKnn(widened, workers, 0), which, compared, nonzero=False)
    if counts.all():
        return deck, counts
    plain = method if isinstance(method, JsdKnn) else JsdKnn(donors, workers, 0)
    # A row's remainder says much about what lies in it, so the deck matches that too.
    has_remainder = queries.has_room & ~queries.is_lump
    for nonzero in (True, False):
        wanted = queries.has_room & donors.has_zero if nonzero else counts == 0
        which = np.flatnonzero(wanted & has_remainder)
        search(plain, which, queries.take(which).with_remainder(), nonzero)
        which = np.flatnonzero(wanted & ~has_remainder)
        search(plain, which, queries.take(which), nonzero)
    return deck, counts


def cards(queries: Queries, donors: Donors, deck: Ints, size: float | None) -> Floats:
    """(query, place, part): each donor's target, scaled to the query."""
    rows = donors.values[deck]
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
    by_size[exact] = close(rows[exact]) * queries.mass[exact, None, None]
    return by_size


def _widened(array: np.ndarray, value: float) -> np.ndarray:
    column = np.full((*array.shape[:-1], 1), value, dtype=array.dtype)
    return np.concatenate([array, column], axis=-1)
