"""Find candidates by comparing a block of queries with every donor.

With Q the closed known parts, M their mask and Y the donors,
``affinity = (sqrt(Y) @ sqrt(Q).T) ** 2 / (Y @ M.T)``, and H2 is 2 - 2 sqrt(affinity).

The donors are dealt into *lanes*. The k-th best lane bounds the k-th best donor, and a
maximum by lane is far cheaper than a partial sort. A *stack* has a few donors in each
lane, with smallest parts of about one size, so that they can share a threshold.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from math import prod
from threading import Lock, local
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Floats, FloatType, Ints, divide, slices
from pdcomp.core.data.table import NOWHERE
from pdcomp.core.methods.jsd.bound import reach, rounding
from pdcomp.core.methods.jsd.index import DonorIndex, Probes

# These settle time and memory only: the neighbours are the same for any values.
CACHE_CELLS = 2**18  # affinities worked on at once: fewer fit the cache, but cost calls
SHEET_CELLS = 2**22  # affinities kept until they have given their thresholds: 16 MB
MOST_CANDIDATES = 2**19  # of a block, 4 MB an array; with more, the block is halved
MOST_QUERIES = 256  # enough for BLAS to run at full speed
LANES = 64  # or a multiple above 4 k, so that few of the k nearest share a lane
DEPTH = 8  # of a stack, in donors to a lane; less if that leaves fewer stacks than this


def block_size(width: int) -> int:
    """How many queries to scan together."""
    return min(MOST_QUERIES, max(1, CACHE_CELLS // (16 * width)))


class Stacks(NamedTuple):
    """Donors by (stack, depth, lane)."""

    entries: Ints  # flat; NOWHERE for padding
    roots: Floats
    parts: Floats
    filled: Floats | None
    least_root: Floats  # by stack

    @classmethod
    def of(cls, index: DonorIndex, group: int, k: int, dtype: FloatType) -> Stacks:
        entries = index.entries.members(group)
        lanes = LANES * -(-min(4 * k, len(entries)) // LANES)
        depth = min(DEPTH, max(1, len(entries) // (DEPTH * lanes)))
        entries = entries[index.least[entries].argsort()]
        # Shuffled, so that the first stacks give a fair threshold to any query.
        order = _shuffled(-(-len(entries) // (depth * lanes)))
        padded = np.full(len(order) * depth * lanes, NOWHERE)
        padded[: len(entries)] = entries
        padded = padded.reshape(-1, depth, lanes)[order]
        values = index.fast_values if dtype is index.fast_dtype else index.values
        parts = values.take(padded, axis=0)
        parts[padded == NOWHERE] = 0
        roots = np.sqrt(parts)
        parts += np.finfo(dtype).tiny  # no 0 / 0
        filled = None if index.filled is None else index.filled[padded].astype(dtype)
        least_root = np.sqrt(index.least[padded[:, 0, 0]])
        return cls(padded.ravel(), roots, parts, filled, least_root)


class Scanner:
    """Scans the entries of one group. All the groups of a search share ``memory``."""

    def __init__(self, index: DonorIndex, group: int, k: int, memory: local) -> None:
        self._index = index
        self._group = group
        self._k = k
        self._stacks: dict[FloatType, Stacks] = {}
        self._lock = Lock()
        self._memory = memory

    def candidates(self, probes: Probes) -> Iterator[tuple[slice, Ints, Ints]]:
        """Yield runs of probes with their candidates, as pairs (probe, entry)."""
        first, probe, entry = 0, [], []
        for run, found, entries in self._by_block(probes):
            probe.append(found + (run.start - first))
            entry.append(entries)
            if run.stop == len(probes) or sum(map(len, probe)) > MOST_CANDIDATES // 8:
                pairs = np.concatenate(probe), np.concatenate(entry)
                yield slice(first, run.stop), *pairs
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

    def _scan(self, probes: Probes, dtype: FloatType) -> tuple[Ints, Ints]:
        """A *hit* is a flat position in the array of affinities by (donor, probe)."""
        with self._lock:
            if dtype not in self._stacks:
                self._stacks[dtype] = Stacks.of(
                    self._index, self._group, self._k, dtype
                )
        stacks, count, k = self._stacks[dtype], len(probes), probes.spare(self._k)
        n_stacks, depth, lanes, width = stacks.parts.shape
        margin, layer = rounding(width, dtype), lanes * count
        affinities = _Affinities(stacks, probes)
        best = np.zeros((lanes, count), dtype)
        hits, scores = np.zeros(0, np.intp), np.zeros(0, dtype)

        def threshold(probe: Ints | slice, their_root: Floats) -> Floats:
            limit = reach(kth[probe], probes.least_root[probe], their_root) + margin
            return (np.maximum(0, 1 - limit / 2) ** 2).astype(dtype)

        def check(found: int) -> None:
            # Candidates in crowds, at a distance of a few rounding errors.
            many = dtype is np.float32 and found > count * (256 + 32 * k)
            if many and kth.min() < 15 * margin:
                raise _Blurred
            if found > MOST_CANDIDATES and count > 1:
                raise _Crowded

        for run in slices(n_stacks, SHEET_CELLS // (depth * layer)):
            sheet, peaks = affinities.sheet(run, self._memory)
            np.maximum(best, peaks.max(axis=0), out=best)
            kth = np.sort(best.T, axis=1)[:, -k] if k <= lanes else np.zeros(count)
            kth = np.maximum(0, 2 - 2 * np.sqrt(kth, dtype=float)) + margin
            if len(hits):
                their_root = stacks.least_root[hits // (depth * layer)]
                kept = scores >= threshold(divide(hits, count)[1], their_root)
                hits, scores = hits[kept], scores[kept]
            least = threshold(slice(None), stacks.least_root[run, None])
            peak = np.flatnonzero(peaks >= least[:, None])
            check(len(hits) + len(peak))
            stack, probe = peak // layer, divide(peak, count)[1]
            peak += stack * (depth - 1) * layer
            below = sheet.take(peak + layer * np.arange(depth)[:, None])
            passed = np.flatnonzero(below >= least.take(stack * count + probe))
            level, which = divide(passed, max(1, len(peak)))
            new = peak.take(which) + layer * (level + run.start * depth)
            hits = np.concatenate([hits, new])
            scores = np.concatenate([scores, below.take(passed)])
            check(len(hits))
        donor, probe = divide(np.sort(hits), count)  # in one order, whatever the block
        entry = stacks.entries.take(donor)
        return probe[entry != NOWHERE], entry[entry != NOWHERE]


class _Blurred(Exception):
    """The nearest donors lie within float32's rounding error of many others."""


class _Crowded(Exception):
    """Too many candidates to hold for this many queries at once."""


class _Affinities:
    """The affinities of a block of probes."""

    def __init__(self, stacks: Stacks, probes: Probes) -> None:
        def columns(array: np.ndarray) -> Floats:
            return np.ascontiguousarray(array.T, dtype=stacks.parts.dtype)

        self._stacks = stacks
        probe_roots, width = columns(np.sqrt(probes.closed)), probes.observed.shape[1]
        self._probe_roots = probe_roots[:width]
        covered = probes.observed | probes.aggregates.any(axis=1)
        # An empty row has affinity 0 with every donor, not 0 / 0.
        self._covered = columns(covered | ~covered.any(axis=1, keepdims=True))
        self._aggregates = [
            (columns(probes.aggregates[:, aggregate]), root)
            for aggregate, root in enumerate(probe_roots[width:])
        ]
        self._needs = None if probes.needs is None else columns(probes.needs)
        self._wanted = None if probes.wanted is None else columns(probes.wanted)

    def sheet(self, run: slice, memory: local) -> tuple[Floats, Floats]:
        """Some stacks' by (stack, depth, lane, probe), and their best by lane."""
        shape = *self._stacks.parts.shape[1:3], self._covered.shape[1]
        size = run.stop - run.start
        step = min(size, max(1, CACHE_CELLS // prod(shape)))
        buffer = _reused(memory, (size + step, *shape), self._covered.dtype)
        sheet, scratch = buffer[:size], buffer[size:]
        peaks = np.empty((size, *shape[1:]), sheet.dtype)
        for start in range(0, size, step):
            out = sheet[start : start + step]
            self._compute(run.start + start, out, scratch[: len(out)])
            np.maximum.reduce(out, axis=1, out=peaks[start : start + step])
        return sheet, peaks

    def _compute(self, start: int, out: Floats, scratch: Floats) -> None:
        def product(donors: Floats, columns: Floats, into: Floats = scratch) -> Floats:
            rows = donors[start : start + len(out)].reshape(-1, len(columns))
            np.matmul(rows, columns, out=into.reshape(len(rows), -1))
            return into

        _, roots, parts, filled, _ = self._stacks
        product(roots, self._probe_roots, out)
        for aggregate, root in self._aggregates:
            out += np.sqrt(product(parts, aggregate), out=scratch) * root
        if self._needs is not None:
            out *= product(roots, self._needs) > 0
        if self._wanted is not None and filled is not None:
            out *= product(filled, self._wanted) == 0
        np.square(out, out=out)
        out /= product(parts, self._covered)


@lru_cache(64)
def _shuffled(count: int) -> Ints:
    return np.random.default_rng(0).permutation(count)


def _reused(memory: local, shape: tuple[int, ...], dtype: np.dtype) -> Floats:
    """This thread's buffer. Fresh pages would cost as much as the arithmetic."""
    size = prod(shape) * dtype.itemsize
    if len(getattr(memory, "buffer", ())) < size:
        memory.buffer = np.empty(size + size // 8, np.uint8)
    return memory.buffer[:size].view(dtype).reshape(shape)
