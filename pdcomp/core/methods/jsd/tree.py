"""Find candidates with a k-d tree, for many queries that share their observed parts.

H2 is the squared Euclidean distance between square roots, so the tree's ball of the
radius that `reach` gives holds every neighbour.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums, slices
from pdcomp.core.methods.jsd.bound import reach
from pdcomp.core.methods.jsd.index import DonorIndex, Probes

MOST_WIDENINGS = 3  # beyond these, donors tie in crowds, and the scan copes better
LEAF = 64  # points: in several dimensions, reading a leaf is cheaper than branching
_ROUNDING = 1e-14  # of a distance between unit vectors that were rotated: 45 eps


def pays(queries: Ints, donors: Ints, observed: Ints) -> Bools:
    """Whether a tree should beat the scan, by costs measured in nanoseconds."""
    scan = 1.5 * queries * donors
    build = 1e6 + 1300.0 * donors
    look_up = 200 * 2.15 ** np.minimum(observed, 60)
    return build + queries * look_up < scan


class Tree:
    """The square roots of one group's entries, closed over one set of parts."""

    def __init__(self, index: DonorIndex, group: int, observed: Bools, k: int) -> None:
        self._parts = np.flatnonzero(observed)
        self._k = k
        entries = index.entries.members(group)
        points = np.empty((len(entries), len(self._parts)))
        for rows in slices(len(entries), 2**13):
            points[rows] = index.values.take(entries[rows], axis=0)[:, self._parts]
        sums = row_sums(points)
        if not sums.all():  # such donors rank last, and matter only to the scan
            entries, points, sums = entries[sums > 0], points[sums > 0], sums[sums > 0]
        points /= sums[:, None]
        np.sqrt(points, out=points)
        # The points lie on a sphere. On principal axes the tree's boxes hug it.
        sample = points[:2000]
        centred = sample - sample.sum(axis=0) / max(1, len(sample))
        self._axes = np.linalg.eigh(centred.T @ centred)[1]
        for rows in slices(len(points), 2**11):
            points[rows] = points[rows] @ self._axes
        # Built twice: with each leaf's points side by side in memory, look-ups halve.
        order = cKDTree(
            points, 2 * LEAF, compact_nodes=False, balanced_tree=False
        ).indices
        self._entries = entries[order]
        self._tree = cKDTree(points.take(order, axis=0), LEAF, balanced_tree=False)

    def locality_order(self, probes: Probes) -> Ints:
        """An order in which successive probes visit the same leaves."""
        return cKDTree(self._points(probes), balanced_tree=False).indices

    def candidates(self, probes: Probes) -> tuple[Ints, Ints, Ints]:
        """Pairs (probe, entry), and the probes that are left for the scan."""
        k = probes.spare(self._k)
        points = self._points(probes)
        left = np.arange(len(probes))
        probe, entry = [left[:0]], [left[:0]]
        wanted = k + 2 * k // 3 + 2  # the ball is a little wider than the k nearest
        for _ in range(MOST_WIDENINGS + 1):
            if not len(left) or wanted > len(self._entries):
                break
            distance, found = map(np.asarray, self._tree.query(points[left], wanted))
            kth = (distance[:, k - 1] + _ROUNDING) ** 2
            limit = np.sqrt(reach(kth, probes.least_root[left])) + _ROUNDING
            within = distance <= limit[:, None]
            unsure = within[:, -1].copy()
            within[unsure] = False
            probe.append(left[np.nonzero(within)[0]])
            entry.append(self._entries[found[within]])
            left, wanted = left[unsure], 5 * wanted // 2
        return np.concatenate(probe), np.concatenate(entry), left

    def _points(self, probes: Probes) -> Floats:
        return np.einsum(
            "ij,jk->ik", np.sqrt(probes.closed[:, self._parts]), self._axes
        )
