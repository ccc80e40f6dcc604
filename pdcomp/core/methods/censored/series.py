"""Repeated samples of an entity: its level drifts, and its rows scatter about that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.table import Table
from pdcomp.core.methods.censored.normal import REFINEMENTS, shrunk
from pdcomp.core.methods.censored.posterior import Posterior, truncated_moments

ITERATIONS = 20
START = (0.7, 0.15, 0.15)  # the shares of level, drift and scatter in the variance
DEGREES = 4.0  # of the t that a row's scatter follows
DAMPING = 0.5  # the sites of a whole series move together
WEAKEST = 1e-4  # a site's precision, against that of the rest
UNKNOWN = 1e30  # the variance of a gap that has no bounds
BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Series:
    """All cells are departures from the rows' means. Rows are sorted by series, an
    entity in one group, and then by time.

    Expectation propagation has a censored cell stand as a noisy reading, its *site*.
    """

    labels: Ints  # (series, 2): group and entity
    series: Ints
    time: Floats
    span: float  # of the mean series: the unit of ``drift``
    position: Ints
    reading: Floats
    noise: Floats  # the variance of a reading
    roughness: Floats  # each row's multiple of ``scatter``
    level: Floats  # (D, D) the covariance of the series' first levels
    drift: Floats
    scatter: Floats

    @classmethod
    def fit(cls, rows: Table, low: Floats, high: Floats, covariance: Floats) -> Series:
        """By EM. ``covariance`` is that of the rows, each of which has an entity."""
        labels, series = np.unique(_labels(rows), axis=0, return_inverse=True)
        time = _times(rows)
        dated = ~np.isnan(time)
        middle = np.bincount(series, np.where(dated, time, 0))
        middle = middle / np.bincount(series, dated).clip(1)
        time = np.where(dated, time, middle[series])
        order = np.lexsort((time, series))
        series, time, low, high = series[order], time[order], low[order], high[order]
        first = np.searchsorted(series, np.arange(len(labels)))
        age = time - time[first][series]
        span = float(np.maximum.reduceat(age, first).mean()) or 1.0
        absent = np.isinf(low) & np.isinf(high)
        model = cls(
            *(labels, series, time, span, rows.position[order]),
            np.where(absent, 0, np.where(np.isinf(high), low, high)),
            np.where(absent, UNKNOWN, (low < high) * np.diag(covariance)),
            np.ones(len(rows)),
            *(share * covariance for share in START),
        )
        for _ in range(ITERATIONS):
            model = model._improved(low, high, (low < high) & ~absent)
            # A series beyond its limit throughout would drag the levels ever further.
            implied = model.level + age.mean() / span * model.drift + model.scatter
            stretch = np.sqrt(np.diag(covariance) / np.diag(implied))
            both = np.outer(stretch, stretch)
            model = replace(model, level=model.level * both, drift=model.drift * both)
        return model

    def find(self, rows: Table) -> Ints:
        """Each row's series; -1 if it has none."""
        both = np.vstack([self.labels, _labels(rows)])
        which = np.unique(both, axis=0, return_inverse=True)[1]
        series = np.full(len(both), -1)
        series[which[: len(self.labels)]] = np.arange(len(self.labels))
        return series[which[len(self.labels) :]]

    def scores(self, rng: np.random.Generator) -> Floats:
        """(series, D): standard normal, and correlated as the levels are."""
        root = np.linalg.cholesky(self.level) / np.sqrt(np.diag(self.level))[:, None]
        return rng.standard_normal((len(self.labels), len(root))) @ root.T

    def condition(self, rows: Table, low: Floats, high: Floats) -> Floats:
        """Each unknown cell's centre and spread, given its row and the other rows of
        its series, and the share of its variance that it has in common with those.
        """
        centre, spread, shared = np.zeros((3, *low.shape))
        near, own, lag = self._nearest(rows)
        for block in self._blocks(np.isin(self.series, self.series[near])):
            which = np.flatnonzero(np.isin(near, block))
            at, states = np.searchsorted(block, near[which]), self._smoothed(block)
            # A row that was fitted must not hear its own readings back.
            told = states.told[at] * own[which, None, None]
            precision = np.linalg.inv(states.variance[at])
            variance = np.linalg.inv(precision - told)
            pull = _dot(precision, states.mean[at])
            mean = _dot(variance, pull - _dot(told, self.reading[near[which]]))
            variance += self._drifted(lag[which])
            roughness = np.where(own[which], self.roughness[near[which]], 1)
            whole = variance + roughness[:, None, None] * self.scatter
            posterior = Posterior(low[which], high[which])
            precision = np.linalg.inv(whole)
            for _ in range(REFINEMENTS):
                posterior.update(mean, precision)
            centre[which], spread[which] = posterior.centre, posterior.spread
            shared[which] = _diagonal(variance) / _diagonal(whole)
        return np.array([centre, spread, shared.clip(0, 1)])

    def _drifted(self, lag: Floats) -> Floats:
        """(row, D, D). However long the lag, a level is no further from its old self
        than from another series' level.
        """
        longest = 2 * (np.diag(self.level) / np.diag(self.drift).clip(1e-12) + 1)
        root = np.sqrt(np.minimum(lag[:, None], longest))
        return root[:, :, None] * root[:, None] * self.drift

    def _nearest(self, rows: Table) -> tuple[Ints, Bools, Floats]:
        """The fitted row that is each row itself, or else nearest in its series, and
        the time between them.
        """
        order = np.argsort(self.position)
        at = np.searchsorted(self.position, rows.position, sorter=order)
        same = order[at.clip(max=len(order) - 1)]
        own = (self.position[same] == rows.position) & (rows.position >= 0)
        series, time = self.find(rows), _times(rows)
        middle = np.bincount(self.series, self.time) / np.bincount(self.series)
        time = np.where(np.isnan(time), middle[series], time)
        ends = self.time.min(), self.time.max()
        apart = 2 * (ends[1] - ends[0]) or 1.0
        tree = cKDTree(np.column_stack([self.time, apart * self.series]))
        found = tree.query(np.column_stack([time.clip(*ends), apart * series]))[1]
        near = np.where(own, same, found)
        return near, own, np.where(own, 0, np.abs(time - self.time[near]) / self.span)

    def _blocks(self, wanted: Bools) -> Iterator[Ints]:
        """The wanted rows, some whole series at a time."""
        rows = np.flatnonzero(wanted)
        series = self.series[rows]
        block = np.searchsorted(series, series) * self.level.size // BLOCK_ENTRIES
        yield from np.split(rows, np.flatnonzero(np.diff(block)) + 1)

    def _improved(self, low: Floats, high: Floats, censored: Bools) -> Series:
        """One round of EM, and one of expectation propagation."""
        width, roughness = len(self.level), self.roughness.copy()
        centre, variance = np.zeros((2, *low.shape))
        level, drift, scatter = np.zeros((3, width, width))
        moves = 0
        for block in self._blocks(np.ones(len(low), dtype=bool)):
            states, rough = self._smoothed(block), self.roughness[block]
            pull = _dot(states.told, self.reading[block] - states.mean)
            precision = states.told - states.told @ states.variance @ states.told
            alone = 1 / np.where(censored[block], _diagonal(precision), 1)
            centre[block] = self.reading[block] - pull * alone
            variance[block] = alone - self.noise[block]
            surprise = pull[:, :, None] * pull[:, None] - precision
            scatter += np.tensordot(rough, surprise, 1)
            squares = rough * (width + rough * np.tensordot(surprise, self.scatter))
            roughness[block] = (DEGREES + squares) / (DEGREES + width)
            level += states.surprise[states.lag == 0].sum(axis=0)
            drift += np.tensordot(states.lag, states.surprise, 1)
            moves += int(np.count_nonzero(states.lag))
        reading, noise = self.reading.copy(), self.noise.copy()
        reading[censored], noise[censored] = _sites(
            *(a[censored] for a in (low, high, centre, variance, reading, noise))
        )
        n_series, n_rows = len(self.labels), len(low)
        return replace(
            self,
            reading=reading,
            noise=noise,
            roughness=roughness,
            level=shrunk(_squares(self.level, level, n_series), n_series),
            drift=_squares(self.drift, drift, max(moves, 1)) / max(moves, 1),
            scatter=shrunk(_squares(self.scatter, scatter, n_rows), n_rows),
        )

    def _smoothed(self, rows: Ints) -> _States:
        """Kalman's filter and smoother, a step in all series at once. Rows of one time
        make one visit.
        """
        series, time, width = self.series[rows], self.time[rows], len(self.level)
        opens = np.diff(series, prepend=-1) != 0
        lag = np.where(opens, 0, np.diff(time, prepend=0) / self.span)
        starts = np.flatnonzero(opens | (lag > 0))
        visit, lag = np.cumsum(opens | (lag > 0)) - 1, lag[starts]
        told = np.linalg.inv(
            self.roughness[rows, None, None] * self.scatter
            + self.noise[rows, :, None] * np.eye(width)
        )
        gained = np.add.reduceat(told, starts)
        pull = np.add.reduceat(_dot(told, self.reading[rows]), starts)
        rank = np.arange(len(starts)) - np.searchsorted(series[starts], series[starts])
        order = np.argsort(rank, kind="stable")
        edges = np.append(0, np.cumsum(np.bincount(rank)))
        first, *later = (order[a:b] for a, b in pairwise(edges.tolist()))

        before, mean = np.zeros((2, *pull.shape))
        prior, variance = np.empty((2, *gained.shape))  # a precision and a covariance
        prior[first] = np.linalg.inv(self.level)
        for at in (first, *later):
            if at is not first:
                before[at] = mean[at - 1]
                moved = variance[at - 1] + lag[at, None, None] * self.drift
                prior[at] = np.linalg.inv(moved)
            variance[at] = np.linalg.inv(prior[at] + gained[at])
            mean[at] = _dot(variance[at], _dot(prior[at], before[at]) + pull[at])
        for at in reversed(later):
            step = lag[at, None, None] * self.drift
            gain = variance[at - 1] @ prior[at]
            mean[at - 1] += _dot(gain, mean[at] - before[at])
            variance[at - 1] = gain @ (step + variance[at] @ gain.swapaxes(1, 2))
        miss = _dot(prior, mean - before)
        surprise = miss[:, :, None] * miss[:, None] - prior + prior @ variance @ prior
        return _States(told, mean[visit], variance[visit], lag, surprise)


@dataclass(frozen=True)
class _States:
    told: Floats  # (row, D, D) the precision with which a row reads its level
    mean: Floats  # (row, D) of that level, given the whole series
    variance: Floats
    lag: Floats  # by visit: since the one before; 0 for the first
    surprise: Floats  # (visit, D, D) twice the likelihood's gradient in its prior


def _squares(covariance: Floats, surprise: Floats, count: int) -> Floats:
    """The expected sum of squares of ``count`` terms that had this covariance."""
    squares = count * covariance + covariance @ surprise @ covariance
    return (squares + squares.T) / 2


def _sites(
    low: Floats,
    high: Floats,
    centre: Floats,
    variance: Floats,
    reading: Floats,
    noise: Floats,
) -> tuple[Floats, Floats]:
    """Move readings and noises toward those that have the effect of the bounds."""
    spread = np.sqrt(np.maximum(variance, 1e-12))
    z, shrinkage = truncated_moments((low - centre) / spread, (high - centre) / spread)
    weight = np.maximum(1 / shrinkage - 1, WEAKEST) / spread**2
    pull = weight * (centre + z * spread) + z / spread
    weight = DAMPING * weight + (1 - DAMPING) / noise
    return (DAMPING * pull + (1 - DAMPING) * reading / noise) / weight, 1 / weight


def _labels(rows: Table) -> Ints:
    assert rows.context is not None
    return np.column_stack([rows.group, rows.context.entity[:, 0]])


def _times(rows: Table) -> Floats:
    assert rows.context is not None
    return rows.context.time.sum(axis=1)  # 0 if none was given


def _dot(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("rij,rj->ri", matrices, vectors)


def _diagonal(matrices: Floats) -> Floats:
    return np.einsum("rii->ri", matrices)
