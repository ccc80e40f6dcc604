"""Exact order statistics of numbers that lie in many partitions.

Floats that are not negative sort as their bits do. So a histogram of the first 16
bits tells how the wanted number begins, and each further round gives 16 more.
"""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.dask.graph import Graph, Key

BITS = 16


def select(graph: Graph, arrays: list[Key], ranks: Key) -> Key:
    """The values at these positions in the sorted whole."""
    search = graph.add(_begin, ranks)
    for shift in range(64 - BITS, -1, -BITS):
        histograms = graph.each(_histograms, arrays, search, shift=shift)
        search = graph.add(_narrow, graph.merge(_add_up, histograms), search)
    return graph.add(_as_floats, search)


def _begin(ranks: list[int]) -> list[tuple[int, int]]:
    """For each rank: the bits found so far, and the rank among numbers with those."""
    return [(0, rank) for rank in ranks]


def _histograms(values: Floats, search: list[tuple[int, int]], *, shift: int) -> Ints:
    leading = values.view(np.int64) >> shift
    digits = [leading[leading >> BITS == found] % 2**BITS for found, _ in search]
    return np.array([np.bincount(digit, minlength=2**BITS) for digit in digits])


def _add_up(histograms: list[Ints]) -> Ints:
    return sum(histograms[1:], start=histograms[0])


def _narrow(histograms: Ints, search: list[tuple[int, int]]) -> list[tuple[int, int]]:
    narrowed = []
    for counts, (found, rank) in zip(histograms, search, strict=True):
        digit = int(np.argmax(np.cumsum(counts) > rank))
        narrowed.append((found << BITS | digit, rank - int(counts[:digit].sum())))
    return narrowed


def _as_floats(search: list[tuple[int, int]]) -> Floats:
    return np.array([found for found, _ in search], dtype=np.int64).view(float)
