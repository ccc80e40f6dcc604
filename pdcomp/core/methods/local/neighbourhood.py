"""Place the donors around one query, and pick the nearest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints

NEAR_LOG_ROOTS = 3  # the eighth root is much like a logarithm, but finite at 0
SPREAD_POWER = 0.6  # 0 would leave the coordinates as they are, 1 standardize them
SIZE_WEIGHT_WITH_ZEROS = 0.25  # square roots of shares vary less than logarithms
OVERHANG = 1.0  # standard deviations by which a query may lie outside the donors
ROUNDING = 1e-9


def offsets(amounts: Floats, known: Floats, *, roots: bool, sized: bool) -> Floats:
    """(coordinate, donor): where the donors lie, seen from the query.

    ``amounts`` is (known part, donor), and is overwritten, as it may be large. With
    ``sized``, it and ``known`` end with the sum of the others, as one more coordinate.
    """
    shape = slice(-1 if sized else None)
    sums, size = amounts[shape].sum(axis=0), known[shape].sum()
    if not (size and sums.any()):
        return amounts[:0]
    points, query = amounts, known / size
    shares = points[shape]
    shares /= np.where(sums > 0, sums, 1)
    for _ in range(1 if roots else NEAR_LOG_ROOTS):
        np.sqrt(shares, out=shares)
        np.sqrt(query, out=query)
    if not roots:
        unit = shares.mean(axis=1) / 2**NEAR_LOG_ROOTS
        query[shape] /= unit
        shares /= unit[:, None]
    if sized:
        weight = SIZE_WEIGHT_WITH_ZEROS if roots else 1
        points[-1] = weight * np.log(np.maximum(sums, sums[sums > 0].min()))
        query[-1] = weight * np.log(size)

    centre = points.mean(axis=1)
    points -= centre[:, None]
    spread = np.sqrt(np.einsum("ij,ij->i", points, points) / len(sums))
    low, high = points.min(axis=1), points.max(axis=1)
    query = np.clip(query - centre, low - OVERHANG * spread, high + OVERHANG * spread)
    points -= query[:, None]
    # A constant coordinate holds only rounding error, which must not be magnified.
    points /= np.where(spread > ROUNDING, spread, np.inf)[:, None] ** SPREAD_POWER
    return points


@dataclass(frozen=True)
class Neighbourhood:
    """The k nearest donors. Those that tie for the last place share one *slot*.

    That keeps the fit small and independent of row order, however many donors tie.
    """

    donors: Ints  # the donors with a slot of their own, then those that tie
    distance: Floats
    slots: int

    @classmethod
    def nearest(cls, distance: Floats, allowed: Bools, k: int) -> Neighbourhood:
        candidates = np.flatnonzero(allowed)
        distances = distance[candidates]
        last = min(k, len(candidates)) - 1
        edge = np.partition(distances, last)[last]
        margin = ROUNDING * (1 + edge)
        inside = candidates[distances < edge - margin]
        donors = np.append(inside, candidates[np.abs(distances - edge) <= margin])
        return cls(donors, distance[donors], len(inside) + 1)

    def pooled(self, values: Floats) -> Floats:
        """A row for each slot, from a row for each donor."""
        last = self.slots - 1
        return np.concatenate([values[:last], values[last:].mean(0, keepdims=True)])

    @property
    def slot(self) -> Ints:
        """Each donor's slot."""
        return np.minimum(np.arange(len(self.donors)), self.slots - 1)

    @property
    def counts(self) -> Ints:
        """The number of donors in each slot."""
        return np.bincount(self.slot)
