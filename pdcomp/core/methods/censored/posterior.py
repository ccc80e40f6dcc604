"""What a multivariate normal says about cells of which only bounds are known."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from pdcomp.core.arrays import Floats, Ints, slices

DAMPING = 0.8  # sites that are updated together overshoot when their cells correlate
FURTHEST = 30.0  # standard deviations; the normal's tail underflows not far beyond
BLOCK_ENTRIES = 1 << 18


def truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a standard normal between two bounds."""
    a, b, sign, shift = _in_left_tail(low, high)
    heights = np.exp(-np.square([a, b]) / 2) / np.sqrt(2 * np.pi)
    first, second = heights / np.maximum(ndtr(b) - ndtr(a), 1e-300)
    mean = np.clip(first - second, a, b)
    variance = np.clip(1 + a * first - b * second - mean**2, 1e-6, 1)
    return sign * (mean - shift), variance


def truncated_quantile(
    low: Floats, high: Floats, probability: Floats | float
) -> Floats:
    a, b, sign, shift = _in_left_tail(low, high)
    probability = np.where(sign > 0, probability, 1 - probability)
    z = ndtri(ndtr(a) + probability * (ndtr(b) - ndtr(a)))
    return sign * (np.clip(z, a, b) - shift)


def _in_left_tail(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The bounds, mirrored and shifted to where the normal keeps its digits."""
    sign = np.where(low > -high, -1.0, 1.0)
    a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    shift = np.maximum(0, -FURTHEST - b)
    return np.maximum(a + shift, -35), np.minimum(b + shift, 35), sign, shift


class Posterior:
    """By expectation propagation, which stands in for a cell's bounds with a normal
    factor, its *site*: ``exp(pull * z - weight * z**2 / 2)``, z being the log less a
    bound. Given the rest of its row and no bounds, a cell has a centre and a spread.
    """

    def __init__(self, low: Floats, high: Floats) -> None:
        self.absent = np.isinf(low) & np.isinf(high)
        self._origin = np.where(self.absent, 0, np.where(np.isinf(high), low, high))
        self._low, self._high = low - self._origin, high - self._origin
        self.completed = self._origin.copy()  # the expected logs
        self.centre, self.spread = self._origin.copy(), np.zeros(low.shape)
        self._weight, self._pull = np.zeros((2, *low.shape))
        # Rows with the same number of unknown cells go together, whatever they are.
        unknown = low < high
        counts = unknown.sum(axis=1)
        self.blocks: list[tuple[Ints, Ints]] = []
        for count in np.unique(counts[counts > 0]).tolist():
            alike = np.flatnonzero(counts == count)
            for run in slices(len(alike), BLOCK_ENTRIES // (count * max(count, 16))):
                columns = np.nonzero(unknown[alike[run]])[1].reshape(-1, count)
                self.blocks.append((alike[run, None], columns))

    def covariance(self, cells: tuple[Ints, Ints], precision: Floats) -> Floats:
        """(row, k, k): of a block's cells, given the observed ones and the sites."""
        rows, columns = cells
        pairs = columns[:, :, None], columns[:, None, :]
        joint = precision[pairs if precision.ndim == 2 else (rows[..., None], *pairs)]
        diagonal = np.arange(columns.shape[1])
        joint[:, diagonal, diagonal] += self._weight[cells]
        return np.linalg.inv(joint)

    def update(self, mean: Floats, precision: Floats) -> Floats:
        """Refine the sites, complete the rows, and return their covariances' sum.

        The precision is one for all rows, or one for each.
        """
        width, slope = mean.shape[1], mean - self._origin
        shared = precision.ndim == 2
        slope = slope @ precision if shared else (slope[:, None] @ precision)[:, 0]
        scatter = np.zeros(width**2)
        for cells in self.blocks:
            covariance = self.covariance(cells, precision)
            if not self.absent[cells].all():
                self._refine(cells, covariance, slope[cells])
                covariance = self.covariance(cells, precision)
            z = np.einsum("rij,rj->ri", covariance, slope[cells] + self._pull[cells])
            self.completed[cells] = self._origin[cells] + z
            pairs = cells[1][:, :, None] * width + cells[1][:, None, :]
            scatter += np.bincount(pairs.ravel(), covariance.ravel(), width**2)
        return scatter.reshape(width, width)

    def _refine(
        self, cells: tuple[Ints, Ints], covariance: Floats, slope: Floats
    ) -> None:
        weight, pull = self._weight[cells], self._pull[cells]
        variance = np.einsum("rii->ri", covariance)
        mean = np.einsum("rij,rj->ri", covariance, slope + pull)
        free = np.maximum(1 / variance - weight, 1e-12)
        centre, spread = (mean / variance - pull) / free, free**-0.5
        self.centre[cells], self.spread[cells] = self._origin[cells] + centre, spread
        score, shrinkage = truncated_moments(
            (self._low[cells] - centre) / spread, (self._high[cells] - centre) / spread
        )
        held = free / shrinkage
        self._weight[cells] += DAMPING * (held - free - weight)
        self._pull[cells] += DAMPING * (
            (centre + score * spread) * held - centre * free - pull
        )
