"""Scatter values around a fill as near donors scatter, and as widely as fills miss."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.core.data.queries import Queries
from pdcomp.core.simplex import Scale, close

# Of a pool's second to its last but one. Draws reach a little less far.
COVERAGE = 0.925
PRIOR_CELLS = 50  # what holds for all parts counts as this many cells of each
FACTORS = (0.5, 0.7, 0.85, 1.0, 1.2, 1.45, 1.8, 2.4)
ALIKE = 15  # the hidden cells on either side that show how far such a fill misses
POWERS = (1.0, 0.75, 0.5, 0.25)


@dataclass(frozen=True)
class Scatter:
    """What is known of some queries' targets."""

    queries: Queries
    fills: Floats  # (query, part)
    donations: Floats  # (query, donor, part)


@dataclass(frozen=True)
class Spread:
    """A cell's deviation is ``stretch * theirs**power * usual**(1 - power)``.

    ``theirs`` is its donations', and ``usual`` how far such fills of the part miss.
    """

    scale: Scale
    stretch: Floats  # by part
    shift: Floats  # by part, in deviations
    middle: Floats  # by part: where fills that vary more than the truth are pulled
    pull: Floats
    power: float = 1.0
    usual: tuple[tuple[Floats, Floats], ...] = ()  # by part: fills, and their misses

    @classmethod
    def of_donors(cls, scale: Scale, width: int) -> Spread:
        return cls(scale, np.ones(width), *np.zeros((3, width)))

    @classmethod
    def fit(
        cls, scale: Scale, trials: Scatter, truth: Floats, scored: Bools, n_donors: int
    ) -> Spread:
        """The fewer donors there are to try it on, the wider it is made."""
        width, part = truth.shape[1], np.nonzero(scored)[1]
        centre, true = scale.forward(trials.fills), scale.forward(truth)
        middle, pull = _overshoot(centre, true, scored)
        centre += pull * (middle - centre)
        miss, theirs = true - centre, _deviations(scale.forward(trials.donations))[1]
        counts, least = (
            np.bincount(part, minlength=width),
            1e-3 * np.abs(miss[scored]).mean() + 1e-300,
        )
        usual, held_out = [], theirs.copy()
        for j in range(width):
            rows = np.flatnonzero(scored[:, j])
            rows = rows[np.argsort(centre[rows, j], kind="stable")]
            near, apart = _running_means(np.abs(miss[rows, j]))
            usual.append(
                (centre[rows, j], near) if len(rows) > ALIKE else (near[:0], near[:0])
            )
            if len(rows) > ALIKE:
                held_out[rows, j] = apart

        def deviation(power: float) -> Floats:
            return (theirs**power * held_out ** (1 - power))[scored] + least

        def pooled(by_part: Floats, overall: float) -> Floats:
            return (counts * by_part + PRIOR_CELLS * overall) / (counts + PRIOR_CELLS)

        def relative(power: float) -> Floats:
            """By part, the mean miss in deviations; wild ones count as large ones."""
            ratios = np.abs(miss[scored]) / deviation(power)
            ratios = ratios.clip(max=np.quantile(ratios, 0.98))
            return (
                pooled(np.bincount(part, ratios, width) / counts.clip(1), ratios.mean())
                + 1e-9
            )

        def loss(power: float) -> float:
            """A Laplace distribution's."""
            own = deviation(power) * relative(power)[part]
            return float(
                np.mean(np.log(own) + np.minimum(np.abs(miss[scored]) / own, 10))
            )

        power = min(POWERS, key=loss)
        stretch = relative(power)
        scores = np.clip(miss[scored] / (deviation(power) * stretch[part]), -5, 5)
        shift = pooled(np.bincount(part, scores, width) / counts.clip(1), 0)
        # Only what luck does not explain.
        shift *= np.maximum(0, 1 - 2 * scores.var() / (counts * shift**2 + 1e-300))
        spread = cls(scale, stretch, shift, middle, pull, power, tuple(usual))
        # Closing, and cutting off at 0, change the ranges; so they are tried out.
        covered = np.empty((len(FACTORS), width))
        for line, factor in zip(covered, FACTORS, strict=True):
            values = np.sort(spread._times(np.array(factor)).values(trials), axis=1)
            inside = (values[:, 1] * (1 - 1e-9) <= truth) & (
                truth <= values[:, -2] * (1 + 1e-9)
            )
            hits = inside[scored]
            line[:] = pooled(
                np.bincount(part, hits, width) / counts.clip(1), hits.mean()
            )
        covered = (
            np.maximum.accumulate(covered) + 1e-9 * np.arange(len(FACTORS))[:, None]
        )
        enough = np.minimum(COVERAGE + 1.5 / n_donors, covered[-1] - 0.01)
        logs = [
            np.interp(at, curve, np.log(FACTORS))
            for at, curve in zip(enough, covered.T, strict=True)
        ]
        return spread._times(np.exp(logs))

    def _times(self, factor: Floats) -> Spread:
        return replace(self, stretch=self.stretch * factor, shift=self.shift / factor)

    def values(self, scatter: Scatter) -> Floats:
        """(query, donor, part): a plausible target for each of the donations."""
        queries, fills, scale = scatter.queries, scatter.fills, self.scale
        centre = scale.forward(fills)
        centre += self.pull * (self.middle - centre)
        scores, theirs = _deviations(scale.forward(scatter.donations))
        usual = theirs.copy()
        for part, (sizes, misses) in enumerate(self.usual):
            if len(sizes):
                usual[:, part] = np.interp(centre[:, part], sizes, misses)
        deviation = self.stretch * theirs**self.power * usual ** (1 - self.power)
        scores += self.shift
        values = (
            scale.back(centre[:, None] + scores * deviation[:, None])
            * queries.target[:, None]
        )
        amount, usual_amount = row_sums(values), row_sums(fills)[:, None]
        # A remainder must still have somewhere to go.
        values = np.where(amount[..., None] > 0, values, fills[:, None])
        noise = queries.noise[:, None]
        trust = np.where(
            np.isnan(queries.remainder)[:, None],
            1,
            noise**2 / (noise**2 + amount.var(axis=1, keepdims=True) + 1e-300),
        )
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
