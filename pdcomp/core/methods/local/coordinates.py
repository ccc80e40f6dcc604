"""Place a block of queries' donors around them. Arrays are (query, donor, axis)."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums

SPREAD_POWER = 0.6  # 0 would leave the coordinates as they are, 1 standardize them
SIZE_WEIGHT_WITH_ZEROS = 0.25  # roots of shares vary less than logarithms
SIZE_KEPT = 0.7  # 0 would close the known parts, 1 leave them as they are
OVERHANG = 1.0  # standard deviations by which a query may lie outside the donors
BEND = 2.0  # standard deviations from which outlying coordinates are drawn in
ROUNDING = 1e-9


def power(shares: Floats, roots: bool) -> Floats:
    """The cube root; without zeros the eighth root, which is much like a logarithm."""
    return np.cbrt(shares) if roots else np.sqrt(np.sqrt(np.sqrt(shares)))


def mean(values: Floats, weights: Floats) -> Floats:
    """Over the donors, keeping that axis. ``weights`` is (query, donor), closed."""
    return weights[:, None] @ values


def extremes(values: Floats) -> tuple[Floats, Floats]:
    """Over the donors, keeping that axis. NumPy is slow along any but the last."""
    turned = np.ascontiguousarray(values.swapaxes(1, 2))
    return turned.min(axis=2)[:, None], turned.max(axis=2)[:, None]


def of_parts(amounts: Floats, weights: Floats, roots: bool, sized: Bools) -> Floats:
    """Coordinates of the closed amounts. Where ``sized``, they are closed only in part,
    and their sum is one more.
    """
    sums = row_sums(amounts)
    least = np.where(sums > 0, sums, np.inf).min(axis=1, keepdims=True).clip(max=1e300)
    sums = np.maximum(sums, least)
    size = np.log(sums) * sized[:, None]
    size -= row_dots(size, weights)[:, None]
    points = power(amounts * (np.exp(SIZE_KEPT * size) / sums)[..., None], roots)
    if not roots:
        usual = mean(points, weights)
        points *= 8 / np.where(usual > 0, usual, np.inf)
    size *= SIZE_WEIGHT_WITH_ZEROS if roots else 1
    return np.concatenate([points, size[..., None]], axis=2)


def around_query(points: Floats, weights: Floats, spread_power: float) -> Floats:
    """The points less the query's, which is the last; an axis varies by about 1."""
    points = points - mean(points, weights)
    spread = np.sqrt(mean(points**2, weights))
    # A constant coordinate holds only rounding error, which must not be magnified.
    varies = spread > ROUNDING
    points *= varies / np.where(varies, spread, 1)
    # A block is padded with copies of donors, which are no more extreme.
    low, high = extremes(points[:, :-1])
    points[:, -1:] = np.clip(points[:, -1:], low - OVERHANG, high + OVERHANG)
    points = BEND * np.arcsinh(points / BEND)
    unit = varies * spread ** (1 - spread_power)
    usual = np.sqrt(row_sums(unit**2) / np.maximum(varies.sum(axis=2), 1))
    return (points[:, :-1] - points[:, -1:]) * (unit / (usual[..., None] + 1e-300))
