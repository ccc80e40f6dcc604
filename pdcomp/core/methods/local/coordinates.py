"""The axes on which rows are compared. Arrays are (query, axis, place).

The last place is the query's own. ``even`` is (query, place): equal weights for the
donors, which sum to 1, and 0 for the query and for padding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums

SPREAD_POWER = 0.6  # 0 would leave the axes as they are, 1 standardize them
BEND = 2.0  # standard deviations from which an outlying coordinate is drawn in
# 0 would close the known parts. At 1, where sizes differ much, every axis is the size.
SIZE_KEPT = 0.7
ROUNDING = 1e-9  # a spread or a distance that is only rounding error


class Axes(NamedTuple):
    points: Floats  # standardized, as the ridge regression takes them
    unit: Floats  # (query, axis): what a step on each counts for in a distance

    @classmethod
    def of(cls, raw: Floats, even: Floats, spread_power: float = SPREAD_POWER) -> Axes:
        """z = 2 asinh((x - mean) / 2 sd), in units that go with sd^(1 - power)."""
        points = raw - raw @ even[..., None]
        spread = np.sqrt(np.square(points) @ even[..., None])
        varies = spread > ROUNDING
        points *= varies / np.where(varies, BEND * spread, 1)
        unit = (varies * spread ** (1 - spread_power))[..., 0]
        usual = np.sqrt(row_dots(unit, unit) / varies.sum(axis=(1, 2)).clip(1))
        return cls(BEND * np.arcsinh(points), unit / (usual[:, None] + 1e-300))

    def principal(self, even: Floats, count: int) -> Axes:
        """The leading principal components, from the smaller of the Gram matrices."""
        points = self.points * self.unit[..., None]
        points -= points @ even[..., None]
        x = points * np.sqrt(even)[:, None]
        if x.shape[1] <= x.shape[2]:
            axes = np.linalg.eigh(x @ x.swapaxes(1, 2))[1][..., -count:]
        else:
            variance, scores = np.linalg.eigh(x.swapaxes(1, 2) @ x)
            variance = np.where(variance > ROUNDING, variance, np.inf)
            axes = x @ (scores / np.sqrt(variance)[:, None])[..., -count:]
        points = axes.swapaxes(1, 2) @ points
        return Axes(points, np.ones(points.shape[:2]))


def fourth_root(shares: Floats) -> Floats:
    """Much like a logarithm, but it takes zeros: so all parts are treated alike."""
    return np.sqrt(np.sqrt(shares))


def of_parts(amounts: Floats, even: Floats, sized: Bools) -> Floats:
    """The fourth roots of the closed amounts, and one more axis for their sum.

    Where ``sized``, with s a row's sum over the donors' usual one, its shares are
    times s^0.7, and the last axis is log(s) / 4, to match the roots. Elsewhere it is 0.
    """
    sums = row_sums(amounts.swapaxes(1, 2))
    least = np.where(sums > 0, sums, np.inf).min(axis=1, keepdims=True).clip(max=1e300)
    sums = np.maximum(sums, least)
    size = np.log(sums) * sized[:, None]
    size -= row_dots(size, even)[:, None]
    shares = amounts * (np.exp(SIZE_KEPT * size) / sums)[:, None]
    return np.hstack([fourth_root(shares), size[:, None] / 4])
