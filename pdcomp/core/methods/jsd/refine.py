"""From candidates to exact neighbours."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdcomp.core.arrays import Floats, Ints, divide, row_dots, row_sums, slices
from pdcomp.core.distances import closed_jsd
from pdcomp.core.methods.jsd.index import DonorIndex, Probes
from pdcomp.core.methods.neighbours import TIE, Neighbours

# The divergence given to a donor that is zero in every part compared. It is above
# any real one, and is the H2 that the scan sees for such a donor.
LAST = 2.0
CACHE_BYTES = 2**18  # of one array; the few in use then fit a core's cache together
FEW_PAIRS = 500  # screening costs as much as measuring so many


def refine(
    index: DonorIndex, probes: Probes, probe: Ints, entry: Ints, k: int
) -> Neighbours:
    """Rank the candidates. The result's distance is the root of the divergence."""
    count = index.count[entry] - (entry == probes.own[probe])
    usable = count > 0
    for run in slices(len(probe), CACHE_BYTES // probes.closed.shape[1]):
        if probes.needs is not None:
            amount = row_dots(index.values[entry[run]], probes.needs[probe[run]])
            usable[run] &= amount > 0
        if probes.wanted is not None and index.filled is not None:
            lacks = row_dots(index.filled[entry[run]], probes.wanted[probe[run]])
            usable[run] &= lacks == 0
    if not usable.all():
        probe, entry, count = probe[usable], entry[usable], count[usable]
    if len(probe) > 2 * k * len(probes) + FEW_PAIRS:
        kept = _screen(index, probes, probe, entry, k)
        probe, entry, count = probe[kept], entry[kept], count[kept]
    divergence = _measure(closed_jsd, index.values, probes, probe, entry)
    distance = np.sqrt(np.minimum(divergence, LAST))
    return Neighbours.rank(len(probes), probe, entry, count.astype(float), distance, k)


def _screen(
    index: DonorIndex, probes: Probes, probe: Ints, entry: Ints, k: int
) -> Ints:
    """Positions of the candidates that a rough divergence cannot rule out."""
    rough = _measure(_rough_jsd, index.fast_values, probes, probe, entry)
    # As in the scan, the k-th best of a few lanes stands in for the k-th best.
    lanes = 4 * k
    best = np.full(len(probes) * lanes, np.inf)
    np.minimum.at(best, probe * lanes + divide(entry, lanes)[1], rough)
    kth = np.partition(best.reshape(-1, lanes), k - 1, axis=1)[:, k - 1]
    width = probes.closed.shape[1]
    # Of a sum of `width` terms x ln x, whose sizes add up to about ln(width) + 1.
    error = 3 * (width + 8) * (np.log(width) + 1) * np.finfo(index.fast_dtype).eps
    return np.flatnonzero(rough <= (kth + 2 * error + 4 * TIE)[probe])


def _rough_jsd(x: Floats, y: Floats) -> Floats:
    """The divergence less a constant of x, with a small absolute error, in few passes.

    Overwrites both.
    """
    y += np.finfo(y.dtype).tiny
    x += y
    y *= np.log(y)
    x *= np.log(x)
    y -= x
    return y @ np.ones(y.shape[1], y.dtype)


def _measure(
    divergence: Callable[[Floats, Floats], Floats],
    donors: Floats,
    probes: Probes,
    probe: Ints,
    entry: Ints,
) -> Floats:
    """Compare each pair on what the probe knows; inf if the donor has none of it."""
    closed = probes.closed.astype(donors.dtype, copy=False)
    observed = probes.observed.astype(donors.dtype)
    result = np.empty(len(probe))
    for run in slices(len(probe), CACHE_BYTES // closed[:1].nbytes):
        whole = donors.take(entry[run], axis=0)
        seen = observed.take(probe[run], axis=0)
        seen *= whole
        if probes.aggregates.shape[1]:
            seen = np.hstack(
                [seen, row_dots(probes.aggregates[probe[run]], whole[:, None])]
            )
        sums = row_sums(seen)
        void = sums == 0
        seen *= (1 / (sums + void))[:, None]
        measured = divergence(closed.take(probe[run], axis=0), seen)
        measured[void] = np.inf
        result[run] = measured
    return result
