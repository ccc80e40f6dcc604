"""Distances within many small sets of points, as (set, point, point).

Points are (set, point, axis). SciPy's ``cdist`` takes one set at a time, and so many
short calls make threads wait for each other.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdcomp.core.arrays import Floats, Ints, row_dots


def euclidean(points: Floats) -> Floats:
    """By |a - b|^2 = |a|^2 + |b|^2 - 2 a'b, so the points should be centred."""
    lengths, ones = row_dots(points, points), np.ones(points.shape[:2])
    left = np.dstack([-2 * points, lengths, ones])
    squares = left @ np.dstack([points, ones, lengths]).swapaxes(1, 2)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def city_block(points: Floats) -> Floats:
    """With the points in a ring, each pair lies within half a turn. So it is enough to
    compare the ring with itself at each shift up to that.
    """
    ring, size = np.tile(points.T, (1, 2, 1)), points.shape[1]
    shifted = sliding_window_view(ring, size, axis=1)[:, : size // 2 + 1].swapaxes(2, 3)
    sums, apart = np.zeros(shifted.shape[1:]), np.empty(shifted.shape[1:])
    for axis in shifted:  # (shift, point, set)
        sums += np.abs(np.subtract(axis, axis[0], out=apart), out=apart)
    by_set = np.ascontiguousarray(sums.reshape(-1, len(points)).T)
    return by_set.take(_pairs(size), axis=1)


@lru_cache(maxsize=1)
def _pairs(size: int) -> Ints:
    """Where in the flattened (shift, point) each pair is."""
    i, j = np.indices((size, size))
    return np.minimum((j - i) % size * size + i, (i - j) % size * size + j)
