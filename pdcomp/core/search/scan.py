"""Find candidates by comparing a block of queries with every donor.

With Q the closed known parts, M their mask and Y the donors,
``affinity = (sqrt(Y) @ sqrt(Q).T) ** 2 / (Y @ M.T)``, and H2 is 2 - 2 sqrt(affinity).
"""

from __future__ import annotations

from collections.abc import Iterator
from threading import Lock

import numpy as np

from pdcomp.core.arrays import Floats, Ints, slices
from pdcomp.core.search.bound import reach, rounding
from pdcomp.core.search.index import DonorIndex, Probes

# OpenBLAS runs a product of up to this many multiplications on the calling thread.
# Stacking such products keeps its threads out of the way of ours.
SMALL_PRODUCT = 2**18
CACHE_CELLS = 2**17  # affinities worked on at once; they stay in the level 2 cache
SHEET_CELLS = 2**21  # affinities kept until the threshold is brought up to date
MOST_CANDIDATES = 2**19  # of a block; with more, the block is halved
MOST_QUERIES = 192
LANES = 64


def block_size(width: int) -> int:
    """How many queries to scan together."""
    return min(MOST_QUERIES, max(1, SMALL_PRODUCT // (16 * width)))


class Scanner:
    """Scans the entries of one group."""

    def __init__(self, index: DonorIndex, group: int, k: int) -> None:
        self._index = index
        self._entries = index.entries.members(group)
        self._k = k
        # Donors are dealt into lanes. The k-th best lane bounds the k-th best donor,
        # and a running maximum by lane is far cheaper than a partial sort.
        self._lanes = LANES * -(-min(4 * k, len(self._entries)) // LANES)
        self._tables: dict[type[np.floating], tuple[Floats, Floats]] = {}
        self._lock = Lock()

    def candidates(
        self, probes: Probes, dtype: type[np.floating] | None = None
    ) -> Iterator[tuple[slice, Ints, Ints]]:
        """Yield runs of probes with their candidates, as pairs (probe, entry)."""
        pending = [(slice(0, len(probes)), dtype or self._index.fast_dtype)]
        while pending:
            run, dtype = pending.pop()
            try:
                yield run, *self._scan(probes.take(run), dtype)
            except _Blurred:
                pending.append((run, np.float64))
            except _Crowded:
                middle = (run.start + run.stop) // 2
                pending.append((slice(middle, run.stop), dtype))
                pending.append((slice(run.start, middle), dtype))

    def _scan(self, probes: Probes, dtype: type[np.floating]) -> tuple[Ints, Ints]:
        count, width = probes.observed.shape
        k = probes.spare(self._k)
        margin = rounding(width, dtype)
        affinities = _Affinities(*self._table(dtype), probes, self._lanes)
        best = np.zeros((self._lanes, count), dtype)
        hits, scores = np.empty(0, np.intp), np.empty(0, dtype)
        for first, sheet in affinities.sheets(best):
            kth = np.zeros(count)
            if k <= self._lanes:
                kth[:] = np.sort(best.T, axis=1)[:, -k]
            kth = np.maximum(0, 2 - 2 * np.sqrt(kth))
            limit = reach(kth + margin, probes.least_root) + margin
            threshold = (np.maximum(0, 1 - limit / 2) ** 2).astype(dtype)
            passed = sheet >= np.tile(threshold, self._lanes)
            kept = scores >= threshold[hits % count]
            found = np.count_nonzero(passed) + np.count_nonzero(kept)
            many = found > count * (256 + 32 * k)
            if many and dtype is np.float32 and kth.min() < 10 * margin:
                raise _Blurred
            if found > MOST_CANDIDATES and count > 1:
                raise _Crowded
            new = np.flatnonzero(passed)
            hits = np.concatenate([hits[kept], new + first * count])
            scores = np.concatenate([scores[kept], sheet.ravel()[new]])
        hits = hits[: np.searchsorted(hits, len(self._entries) * count)]  # no padding
        donor = hits // count
        return hits - donor * count, self._entries[donor]

    def _table(self, dtype: type[np.floating]) -> tuple[Floats, Floats]:
        """The donors' square roots and parts, padded to fill the lanes."""
        with self._lock:
            if dtype not in self._tables:
                count, width = len(self._entries), self._index.values.shape[1]
                parts = np.zeros((count + -count % self._lanes, width), dtype)
                for rows in slices(count, CACHE_CELLS // width):
                    parts[rows] = self._index.values.take(self._entries[rows], axis=0)
                roots = np.sqrt(parts)
                parts += np.finfo(dtype).tiny  # so that no affinity is 0 / 0
                self._tables[dtype] = roots, parts
            return self._tables[dtype]


class _Blurred(Exception):
    """The nearest donors lie within float32's rounding error of many others."""


class _Crowded(Exception):
    """Too many candidates to hold for this many queries at once."""


class _Affinities:
    """Computes the affinities of a block of probes, a sheet of donors at a time."""

    def __init__(
        self, roots: Floats, parts: Floats, probes: Probes, lanes: int
    ) -> None:
        count, width = probes.observed.shape
        height = LANES
        while height > 1 and height * count * width > SMALL_PRODUCT:
            height //= 2
        self._roots = roots.reshape(-1, lanes // height, height, width)
        self._parts = parts.reshape(self._roots.shape)

        def columns(array: np.ndarray) -> Floats:
            return np.ascontiguousarray(array.T, dtype=roots.dtype)

        probe_roots = columns(np.sqrt(probes.closed))
        self._probe_roots = probe_roots[:width]
        self._covered = columns(probes.observed | probes.lumps.any(axis=1))
        self._lumps = [
            (columns(probes.lumps[:, lump]), root)
            for lump, root in enumerate(probe_roots[width:])
        ]
        self._needs = None if probes.needs is None else columns(probes.needs)

    def sheets(self, best: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield each sheet and its first donor, having raised ``best`` by lane."""
        shape = (*self._roots.shape[1:3], best.shape[1])
        sheets = slices(len(self._roots), SHEET_CELLS // best.size)
        tallest = max(rows.stop - rows.start for rows in sheets)
        step = min(tallest, max(1, CACHE_CELLS // best.size))
        buffer = np.empty((tallest, *shape), best.dtype)
        scratch = np.empty((step, *shape), best.dtype)
        for rows in sheets:
            sheet = buffer[: rows.stop - rows.start]
            for start in range(0, len(sheet), step):
                out = sheet[start : start + step]
                self._compute(rows.start + start, out, scratch[: len(out)])
                np.maximum(best, out.max(axis=0).reshape(best.shape), out=best)
            yield rows.start * len(best), sheet.reshape(len(sheet), -1)

    def _compute(self, start: int, out: Floats, scratch: Floats) -> None:
        roots = self._roots[start : start + len(out)]
        parts = self._parts[start : start + len(out)]
        np.matmul(roots, self._probe_roots, out=out)
        for lump, root in self._lumps:
            out += np.sqrt(np.matmul(parts, lump, out=scratch), out=scratch) * root
        if self._needs is not None:
            out *= np.matmul(roots, self._needs, out=scratch) > 0
        np.square(out, out=out)
        out /= np.matmul(parts, self._covered, out=scratch)
