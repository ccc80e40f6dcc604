"""Scatter values around a fill as near donors scatter, and as widely as fills miss."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.core.data.queries import Queries
from pdcomp.core.simplex import PartScales, close
from pdcomp.core.validation.hiding import Trials

# Of a pool's second to its last but one. Draws reach a little less far.
COVERAGE = 0.925
PRIOR_CELLS = 50  # what holds for all parts counts as this many cells of each
FACTORS = (0.5, 0.7, 0.85, 1.0, 1.2, 1.45, 1.8, 2.4)
ALIKE = 15  # the hidden cells on either side that show how far such a fill misses
FURTHEST = 10.0  # times beyond the fill and the pool; a stretch in logs has no end
POWERS = (1.0, 0.75, 0.5, 0.25)


@dataclass(frozen=True)
class Spread:
    """A cell's deviation is ``stretch * theirs**power * usual**(1 - power)``.

    ``theirs`` is its donations', and ``usual`` how far such fills of the part miss.
    """

    scale: PartScales
    stretch: Floats  # by part
    shift: Floats  # by part, in deviations
    middle: Floats  # by part: where fills that vary more than the truth are pulled
    pull: Floats
    power: float
    usual: dict[int, tuple[Floats, Floats]]  # for some parts: fills, and their misses

    @classmethod
    def of_donors(cls, scale: PartScales) -> Spread:
        zeros = np.zeros(len(scale.roots))
        return cls(scale, zeros + 1, zeros, zeros, zeros, 1.0, {})

    @classmethod
    def fit(
        cls,
        scale: PartScales,
        trials: Trials,
        fills: Floats,
        donations: Floats,
        scored: Bools,
        n_donors: int,
    ) -> Spread:
        """The fewer donors there are to try it on, the wider it is made."""
        truth, width, part = trials.truth, fills.shape[1], np.nonzero(scored)[1]
        centre, true = scale.forward(fills), scale.forward(truth)
        middle, pull = _overshoot(centre, true, scored)
        centre += pull * (middle - centre)
        miss, theirs = true - centre, _deviations(scale.forward(donations))[1]
        counts, sizes = np.bincount(part, minlength=width), np.abs(miss[scored])
        kind = scale.roots[part].astype(int)  # roots have units
        least = 1e-3 * np.bincount(kind, sizes)[kind] / np.bincount(kind)[kind] + 1e-300
        usual, held_out = {}, theirs.copy()
        for j in np.flatnonzero(counts > ALIKE):
            rows = np.flatnonzero(scored[:, j])
            rows = rows[np.argsort(centre[rows, j], kind="stable")]
            near, held_out[rows, j] = _running_means(np.abs(miss[rows, j]))
            usual[int(j)] = centre[rows, j], near

        def deviation(power: float) -> Floats:
            return (theirs**power * held_out ** (1 - power))[scored] + least

        def pooled(cells: Floats | Bools, overall: float) -> Floats:
            """The mean of each part's cells, drawn toward an overall one."""
            means = np.bincount(part, cells, width) / counts.clip(1)
            return (counts * means + PRIOR_CELLS * overall) / (counts + PRIOR_CELLS)

        def relative(power: float) -> Floats:
            """By part, the mean miss in deviations; wild ones count as large ones."""
            ratios = sizes / deviation(power)
            ratios = ratios.clip(max=np.quantile(ratios, 0.98))
            return pooled(ratios, ratios.mean()) + 1e-9

        def loss(power: float) -> float:
            """A Laplace distribution's."""
            own = deviation(power) * relative(power)[part]
            return float(np.mean(np.log(own) + np.minimum(sizes / own, 10)))

        power = min(POWERS, key=loss)
        stretch = relative(power)
        scores = np.clip(miss[scored] / (deviation(power) * stretch[part]), -5, 5)
        shift = pooled(scores, 0)
        # Only what luck does not explain.
        shift *= np.maximum(0, 1 - 2 * scores.var() / (counts * shift**2 + 1e-300))
        spread = cls(scale, stretch, shift, middle, pull, power, usual)
        # Closing, and cutting off at 0, change the ranges; so they are tried out.
        covered = np.empty((len(FACTORS), width))
        for line, factor in zip(covered, FACTORS, strict=True):
            values = spread._times(factor).values(trials.queries, fills, donations)
            values.sort(axis=1)
            low, high = values[:, 1] * (1 - 1e-9), values[:, -2] * (1 + 1e-9)
            hits = ((low <= truth) & (truth <= high))[scored]
            line[:] = pooled(hits, hits.mean())
        covered = np.maximum.accumulate(covered)
        covered += 1e-9 * np.arange(len(FACTORS))[:, None]
        enough = np.minimum(COVERAGE + 1.5 / n_donors, covered[-1] - 0.01)
        steps = np.log(FACTORS)
        logs = [np.interp(enough[j], covered[:, j], steps) for j in range(width)]
        return spread._times(np.exp(logs))

    def _times(self, factor: Floats | float) -> Spread:
        return replace(self, stretch=self.stretch * factor, shift=self.shift / factor)

    def values(self, queries: Queries, fills: Floats, donations: Floats) -> Floats:
        """(query, donor, part): a plausible target for each of the donations."""
        centre = self.scale.forward(fills)
        centre += self.pull * (self.middle - centre)
        scores, theirs = _deviations(self.scale.forward(donations))
        usual = theirs.copy()
        for part, (sizes, misses) in self.usual.items():
            usual[:, part] = np.interp(centre[:, part], sizes, misses)
        deviation = self.stretch * theirs**self.power * usual ** (1 - self.power)
        scores += self.shift
        values = self.scale.back(centre[:, None] + scores * deviation[:, None])
        least = np.minimum(donations.min(axis=1), fills) / FURTHEST
        most = np.maximum(donations.max(axis=1), fills) * FURTHEST
        least[:, self.scale.roots], most[:, self.scale.roots] = 0, np.inf
        values.clip(least[:, None], most[:, None], out=values)
        values *= queries.target[:, None]
        amount, usual_amount = row_sums(values), row_sums(fills)[:, None]
        # A remainder must still have somewhere to go, and a row cannot be all zero.
        free = np.isnan(queries.remainder) & (row_sums(queries.known) > 0)
        kept = (amount > 0) | free[:, None]
        values = np.where(kept[..., None], values, fills[:, None])
        noise = queries.noise[:, None]
        trust = noise**2 / (noise**2 + amount.var(axis=1, keepdims=True) + 1e-300)
        trust[np.isnan(queries.remainder)] = 1
        # What is known of the total narrows the sum, to nothing if it is exact.
        amount = usual_amount + np.sqrt(trust) * (amount - usual_amount)
        amount = np.where(amount > 0, amount, usual_amount)
        return close(values) * amount[..., None]


def _overshoot(fills: Floats, truth: Floats, scored: Bools) -> tuple[Floats, Floats]:
    """By part: the mean fill, and the share of a fill's distance from it that is
    clearly noise. Left in, it would be counted twice in the draws' variance.
    """
    count = scored.sum(axis=0).clip(1)
    middle = np.sum(fills, axis=0, where=scored) / count
    apart, over = (fills - middle) * scored, np.where(scored, fills - truth, 0)
    squares = np.sum(apart**2, axis=0) + 1e-300
    slope = np.sum(apart * over, axis=0) / squares
    error = np.sqrt(np.sum((apart * (over - slope * apart)) ** 2, axis=0)) / squares
    return middle, np.clip(slope - 2 * error, 0, 1) * (count > ALIKE)


def _deviations(values: Floats) -> tuple[Floats, Floats]:
    """Along the donors: in units of their mean absolute deviation, and that."""
    values = values - values.mean(axis=1, keepdims=True)
    usual = np.abs(values).mean(axis=1)
    varies = usual > 1e-12
    return values * (varies / np.where(varies, usual, 1))[:, None], usual * varies


def _running_means(values: Floats) -> tuple[Floats, Floats]:
    """Around each value: with it, and without."""
    at, sums = np.arange(len(values)), np.append(0, np.cumsum(values))
    first, last = (at - ALIKE).clip(0), (at + ALIKE + 1).clip(max=len(values))
    within, count = sums[last] - sums[first], last - first
    return within / count, np.maximum(within - values, 0) / (count - 1).clip(1)
