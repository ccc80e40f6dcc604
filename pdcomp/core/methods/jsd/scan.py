"""Find candidates by comparing a block of queries with every donor.

With Q the closed known parts, M their mask and Y the donors,
``affinity = (sqrt(Y) @ sqrt(Q).T) ** 2 / (Y @ M.T)``, and H2 is 2 - 2 sqrt(affinity).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import prod
from threading import Lock, local

import numpy as np

from pdcomp.core.arrays import Floats, Ints, slices
from pdcomp.core.methods.jsd.bound import reach, rounding
from pdcomp.core.methods.jsd.index import DonorIndex, Probes

CACHE_CELLS = 2**18  # affinities worked on at once: fewer fit the cache, but cost calls
SHEET_CELLS = 2**21  # affinities kept until they have given a first threshold
MOST_CANDIDATES = 2**19  # of a block; with more, the block is halved
MOST_QUERIES = 192
LANES = 64
LEAST_THRESHOLD = 1e-4  # a lower one rules out next to nothing


def block_size(width: int) -> int:
    """How many queries to scan together."""
    return min(MOST_QUERIES, max(1, CACHE_CELLS // (16 * width)))


class Scanner:
    """Scans the entries of one group. All the groups of a search share ``memory``."""

    def __init__(self, index: DonorIndex, group: int, k: int, memory: local) -> None:
        self._index = index
        self._entries = index.entries.members(group)
        self._k = k
        # Table are dealt into lanes. The k-th best lane bounds the k-th best donor,
        # and a running maximum by lane is far cheaper than a partial sort.
        self._lanes = LANES * -(-min(4 * k, len(self._entries)) // LANES)
        self._tables: dict[type[np.floating], tuple[Floats, Floats, Floats]] = {}
        self._lock = Lock()
        self._memory = memory

    def candidates(self, probes: Probes) -> Iterator[tuple[slice, Ints, Ints]]:
        """Yield runs of probes with their candidates, as pairs (probe, entry)."""
        first, probe, entry = 0, [], []
        for run, found, entries in self._by_block(probes):
            probe.append(found + (run.start - first))
            entry.append(entries)
            if run.stop == len(probes) or sum(map(len, probe)) > MOST_CANDIDATES // 8:
                yield (
                    slice(first, run.stop),
                    np.concatenate(probe),
                    np.concatenate(entry),
                )
                first, probe, entry = run.stop, [], []

    def _by_block(self, probes: Probes) -> Iterator[tuple[slice, Ints, Ints]]:
        blocks = slices(len(probes), block_size(probes.observed.shape[1]))
        pending = [(run, self._index.fast_dtype) for run in reversed(blocks)]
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
        """A *hit* is a flat position in the array of affinities by (donor, probe)."""
        count, k = len(probes), probes.spare(self._k)
        margin = rounding(probes.observed.shape[1], dtype)
        affinities = _Affinities(*self._table(dtype), probes, self._lanes)

        def threshold() -> Floats:
            kth = np.sort(best.T, axis=1)[:, -k] if k <= len(best) else np.zeros(count)
            kth = np.maximum(0, 2 - 2 * np.sqrt(kth, dtype=float))
            limit = reach(kth + margin, probes.least_root) + margin
            return (np.maximum(0, 1 - limit / 2) ** 2).astype(dtype)

        def check(found: int) -> None:
            many = dtype is np.float32 and found > count * (256 + 32 * k)
            if many and least.max() > 1 - 15 * margin:
                raise _Blurred
            if found > MOST_CANDIDATES and count > 1:
                raise _Crowded

        # The first donors' affinities are kept until they have given a threshold.
        sheet, best = affinities.sheet(self._memory)
        least = threshold()
        passed = sheet >= np.tile(least, self._lanes)
        check(int(np.count_nonzero(passed)))
        hits, done = np.flatnonzero(passed), len(sheet)
        scores = sheet.take(hits) if done < affinities.layers else sheet[0, :0]
        while done < affinities.layers:
            new, score = affinities.passing(done, 2 * done, least, check)
            np.maximum.at(best.ravel(), new % best.size, score)
            least, done = threshold(), 2 * done
            hits, scores = np.concatenate([hits, new]), np.concatenate([scores, score])
            kept = np.flatnonzero(scores >= least[hits % count])
            hits, scores = hits[kept], scores[kept]
            check(len(hits))
        hits = hits[: np.searchsorted(hits, len(self._entries) * count)]  # no padding
        donor = hits // count
        return hits - donor * count, self._entries[donor]

    def _table(self, dtype: type[np.floating]) -> tuple[Floats, Floats, Floats]:
        """The donors' roots, parts and filled cells, padded to fill the lanes."""
        with self._lock:
            if dtype not in self._tables:
                count, width = len(self._entries), self._index.values.shape[1]
                parts = np.zeros((count + -count % self._lanes, width), dtype)
                for rows in slices(count, CACHE_CELLS // width):
                    parts[rows] = self._index.values.take(self._entries[rows], axis=0)
                roots = np.sqrt(parts)
                parts += np.finfo(dtype).tiny / LEAST_THRESHOLD  # no 0 / 0, no denormal
                filled = np.zeros(parts.shape, dtype)
                if self._index.filled is not None:
                    filled[:count] = self._index.filled[self._entries]
                self._tables[dtype] = roots, parts, filled
            return self._tables[dtype]


class _Blurred(Exception):
    """The nearest donors lie within float32's rounding error of many others."""


class _Crowded(Exception):
    """Too many candidates to hold for this many queries at once."""


class _Affinities:
    """The affinities of a block of probes. A *layer* has one donor in each lane."""

    def __init__(
        self, roots: Floats, parts: Floats, filled: Floats, probes: Probes, lanes: int
    ) -> None:
        count, width = probes.observed.shape
        self._roots = roots.reshape(-1, lanes, width)
        self._parts = parts.reshape(self._roots.shape)
        self._filled = filled.reshape(self._roots.shape)
        self.layers = len(self._roots)
        step = min(self.layers, max(1, CACHE_CELLS // (lanes * count)))
        self._scratch = np.empty((step, lanes, count), roots.dtype)

        def columns(array: np.ndarray) -> Floats:
            return np.ascontiguousarray(array.T, dtype=roots.dtype)

        probe_roots = columns(np.sqrt(probes.closed))
        self._probe_roots = probe_roots[:width]
        self._covered = columns(probes.observed | probes.aggregates.any(axis=1))
        self._aggregates = [
            (columns(probes.aggregates[:, aggregate]), root)
            for aggregate, root in enumerate(probe_roots[width:])
        ]
        self._needs = None if probes.needs is None else columns(probes.needs)
        self._wanted = None if probes.wanted is None else columns(probes.wanted)

    def sheet(self, memory: local) -> tuple[Floats, Floats]:
        """The first layers' affinities, a layer to a row; and the best by lane."""
        dtype, step = self._roots.dtype, len(self._scratch)
        layers = min(self.layers, max(1, SHEET_CELLS // self._scratch[0].size))
        sheet = _reused(memory, (layers, *self._scratch.shape[1:]), dtype)
        peaks = np.empty((-(-layers // step), *sheet.shape[1:]), dtype)
        for start, peak in zip(range(0, layers, step), peaks, strict=True):
            out = sheet[start : start + step]
            out /= self._terms(start, self._covered, out)
            np.maximum.reduce(out, out=peak)
        return sheet.reshape(layers, -1), peaks.max(axis=0).reshape(-1, sheet.shape[-1])

    def passing(
        self, first: int, stop: int, least: Floats, check: Callable[[int], None]
    ) -> tuple[Ints, Floats]:
        """The hits in some layers, and their affinities.

        The threshold goes into the denominator's product, which spares a division.
        """
        scale = np.where(least > LEAST_THRESHOLD, least, -1)
        covered, buffer = self._covered * scale, np.empty_like(self._scratch)
        hits, ratios, found = [], [], 0
        for start in range(first, min(stop, self.layers), len(buffer)):
            above = buffer[: min(stop, self.layers) - start]
            below = self._terms(start, covered, above)
            passed = np.flatnonzero(above >= below)
            hits.append(passed + start * buffer[0].size)
            ratios.append(above.take(passed) / below.take(passed))
            check(found := found + len(passed))
        joined = np.concatenate(hits)
        return joined, np.concatenate(ratios) * scale[joined % len(scale)]

    def _terms(self, start: int, covered: Floats, out: Floats) -> Floats:
        """Put the numerators of some layers in ``out``; return the denominators."""
        roots = self._roots[start : start + len(out)]
        parts = self._parts[start : start + len(out)]
        scratch = self._scratch[: len(out)]
        np.matmul(roots, self._probe_roots, out=out)
        for aggregate, root in self._aggregates:
            out += np.sqrt(np.matmul(parts, aggregate, out=scratch), out=scratch) * root
        if self._needs is not None:
            out *= np.matmul(roots, self._needs, out=scratch) > 0
        if self._wanted is not None:
            filled = self._filled[start : start + len(out)]
            out *= np.matmul(filled, self._wanted, out=scratch) == 0
        np.square(out, out=out)
        return np.matmul(parts, covered, out=scratch)


def _reused(memory: local, shape: tuple[int, ...], dtype: np.dtype) -> Floats:
    """This thread's buffer. Fresh pages would cost as much as the arithmetic."""
    size = prod(shape) * dtype.itemsize
    if len(getattr(memory, "buffer", ())) < size:
        memory.buffer = np.empty(size + size // 8, np.uint8)
    return memory.buffer[:size].view(dtype).reshape(shape)
