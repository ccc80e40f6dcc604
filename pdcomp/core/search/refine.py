"""From candidates to exact neighbours."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdcomp.core.arrays import Floats, Ints, row_dots, row_sums, slices
from pdcomp.core.distances import closed_jsd
from pdcomp.core.search.index import DonorIndex, Probes
from pdcomp.core.search.neighbours import TIE, Neighbours

# The divergence given to a donor that is zero in every part compared. It is above
# any real one, and is the H2 that the scan sees for such a donor.
LAST = 2.0
CACHE_BYTES = 2**18


def refine(
    index: DonorIndex, probes: Probes, probe: Ints, entry: Ints, k: int
) -> Neighbours:
    """Rank the candidates. The result's distance is the root of the divergence."""
    count = index.count[entry] - (entry == probes.own[probe])
    usable = count > 0
    if probes.needs is not None:
        for run in slices(len(probe), CACHE_BYTES // probes.closed.shape[1]):
            mass = row_dots(index.values[entry[run]], probes.needs[probe[run]])
            usable[run] &= mass > 0
    if not usable.all():
        probe, entry, count = probe[usable], entry[usable], count[usable]
    if len(probe) > 2 * k * len(probes):
        kept = _screen(index, probes, probe, entry, k)
        probe, entry, count = probe[kept], entry[kept], count[kept]
    divergence = _measure(closed_jsd, index.values, probes, probe, entry)
    return Neighbours.rank(
        len(probes), probe, entry, count.astype(float), np.sqrt(divergence), k
    )


def _screen(
    index: DonorIndex, probes: Probes, probe: Ints, entry: Ints, k: int
) -> Ints:
    """Positions of the candidates that a rough divergence cannot rule out."""
    rough = _measure(_rough_jsd, index.fast_values, probes, probe, entry)
    # One sort orders the candidates by probe, and then by divergence.
    keys = rough + 2 * LAST * probe
    found = np.bincount(probe, minlength=len(probes))
    kth = np.sort(keys)[np.cumsum(found) - found + np.minimum(found, k) - 1]
    width = probes.closed.shape[1]
    error = (2 * width + 16 * np.log(2 * width)) * np.finfo(index.fast_dtype).eps
    error += 4 * TIE + np.spacing(2 * LAST * len(probes))
    return np.flatnonzero(keys <= kth[probe] + 2 * error)


def _rough_jsd(x: Floats, y: Floats) -> Floats:
    """The divergence with a small absolute error, in few passes. Overwrites both."""
    tiny = np.finfo(x.dtype).tiny
    x += tiny
    y += tiny
    middle = x + y
    middle *= 0.5
    ratio = x / middle
    result = row_dots(x, np.log(ratio, out=ratio))
    np.divide(y, middle, out=ratio)
    return result + row_dots(y, np.log(ratio, out=ratio))


def _measure(
    divergence: Callable[[Floats, Floats], Floats],
    donors: Floats,
    probes: Probes,
    probe: Ints,
    entry: Ints,
) -> Floats:
    """Compare each pair on what the probe knows, in the precision of ``donors``."""
    closed = probes.closed.astype(donors.dtype, copy=False)
    observed = probes.observed.astype(donors.dtype)
    result = np.empty(len(probe))
    for run in slices(len(probe), CACHE_BYTES // closed[:1].nbytes):
        whole = donors.take(entry[run], axis=0)
        seen = observed.take(probe[run], axis=0)
        seen *= whole
        if probes.lumps.shape[1]:
            seen = np.hstack([seen, row_dots(probes.lumps[probe[run]], whole[:, None])])
        sums = row_sums(seen)
        void = sums == 0
        seen /= (sums + void)[:, None]
        measured = divergence(closed.take(probe[run], axis=0), seen)
        measured[void] = LAST
        result[run] = measured
    return result
