"""Place donors around their query. Arrays are (query, axis, row), the query last."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_dots, row_sums
from pdcomp.core.methods.local.knobs import K

SPREAD_POWER = 0.6  # 0 would leave the coordinates as they are, 1 standardize them
MOST_AXES = 48
ROUNDING = 1e-9


def power(shares: Floats, roots: Bools) -> Floats:
    def f(x, p):
        if p == 1 / 3:
            return np.cbrt(x)
        if p == 1 / 4:
            return np.sqrt(np.sqrt(x))
        if p == 1 / 8:
            return np.sqrt(np.sqrt(np.sqrt(x)))
        return x**p

    result = f(shares, K.p)
    if K.p != K.pz and roots.any():
        roots = np.broadcast_to(roots, shares.shape[: roots.ndim])
        result[roots] = f(shares[roots], K.pz)
    return result


def of_parts(amounts: Floats, even: Floats, roots: Bools, sized: Bools) -> Floats:
    sums = amounts.sum(axis=1)
    least = np.where(sums > 0, sums, np.inf).min(axis=1, keepdims=True).clip(max=1e300)
    sums = np.maximum(sums, least)
    size = np.log(sums) * sized[:, None]
    size -= row_dots(size, even)[:, None]
    points = power(amounts * (np.exp(K.kept * size) / sums)[:, None], roots)
    usual = points @ even[..., None]
    p = np.where(roots, K.pz, K.p)[..., None]
    gam = np.where(roots, K.gamz, K.gam)[..., None]
    points *= (np.where(usual > 0, usual, np.inf) ** (-1 + (1 - gam) / 3 / p)) / p
    return np.concatenate([points, K.sizew * size[:, None]], axis=1)


def standardized(
    points: Floats, even: Floats, spread_power: float
) -> tuple[Floats, Floats]:
    points = points - points @ even[..., None]
    spread = np.sqrt(np.square(points) @ even[..., None])
    # A constant coordinate holds only rounding error, which must not be magnified.
    varies = spread > ROUNDING
    points *= varies / np.where(varies, spread, 1)
    if K.over is not None:
        points[..., -1] = np.clip(
            points[..., -1],
            points[..., :-1].min(axis=2) - K.over,
            points[..., :-1].max(axis=2) + K.over,
        )
    if K.bend:
        points = K.bend * np.arcsinh(points / K.bend)
    unit = (varies * spread ** (1 - spread_power))[..., 0]
    usual = np.sqrt(row_sums(unit**2) / np.maximum(varies.sum(axis=(1, 2)), 1))
    return points, unit / (usual[:, None] + 1e-300)


def principal(points: Floats, unit: Floats, even: Floats) -> tuple[Floats, Floats]:
    """The leading principal components, if there are too many axes."""
    if points.shape[1] <= MOST_AXES:
        return points, unit
    points = points * unit[..., None]
    weighted = points * np.sqrt(even)[:, None]
    if points.shape[1] <= points.shape[2]:
        _, axes = np.linalg.eigh(weighted @ weighted.swapaxes(1, 2))
        axes = axes[..., -MOST_AXES:]
    else:
        strength, axes = np.linalg.eigh(weighted.swapaxes(1, 2) @ weighted)
        strength = np.where(strength > ROUNDING, strength, np.inf)[:, None]
        axes = weighted @ (axes / np.sqrt(strength))[..., -MOST_AXES:]
    points = axes.swapaxes(1, 2) @ points
    return points, np.ones(points.shape[:2])
