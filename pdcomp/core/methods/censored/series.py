"""Repeated samples of an entity: its level drifts, and its rows scatter about that.

A row's departure from its mean follows the local level model of `models.kalman`, with

    noise = roughness * scatter + diag(the variances of the readings)

A row's own roughness makes its scatter a Student's t (Lange, Little and Taylor 1989,
Journal of the American Statistical Association 84, 881-896). An observed cell is a
reading without noise, and a censored one is read as its site (`models.propagation`).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from pdcomp.core.arrays import Bools, Floats, Ints, run_starts
from pdcomp.core.data.table import Table
from pdcomp.core.models import kalman
from pdcomp.core.models.kalman import times
from pdcomp.core.models.normal import LEAST_VARIANCE, PRIOR_ROWS, one_factor
from pdcomp.core.models.propagation import Posterior, bounded, site
from pdcomp.core.models.squarem import root, squarem
from pdcomp.core.workers import Workers

TOLERANCE = 0.03  # of EM, in deviations; a third of it changes the error by under 1%
# Among thousands of sites a few always lag. On real wells, waiting for them triples the
# steps and saves no error. So of those beyond the first so many, one in fifty may.
PUNCTUAL, LAGGING = 1000, 0.02
LONGEST = 256  # rows; a longer series is cut into pieces, which are smoothed at once
LEAST_REPEATS = 3  # to tell scatter from level
START = (0.7, 0.15, 0.15)  # the shares of level, drift and scatter in the variance
DEGREES = 4.0  # of the t: the customary choice
DAMPING = 0.5  # the sites of a whole series move together, and would overshoot
WEAKEST = 1e-4  # a site's precision against its cavity's, so that its noise is finite
UNKNOWN = 1e30  # the noise of a gap that has no bounds
BLOCK_ENTRIES = 1 << 20  # 8 MB for each of the smoother's arrays


@dataclass(frozen=True)
class Series:
    """Rows are sorted by series, and then by time. A series is an entity in one group;
    without entities, it is the group.
    """

    labels: Ints  # (series, 2): group and entity
    series: Ints
    piece: Ints
    time: Floats
    span: float  # of the mean piece: the unit of ``drift``
    position: Ints
    reading: Floats
    noise: Floats  # the variance of a reading
    roughness: Floats
    level: Floats  # (D, D) the covariance of the series' first levels
    drift: Floats
    scatter: Floats

    @classmethod
    def fit(
        cls,
        rows: Table,
        low: Floats,
        high: Floats,
        covariance: Floats,
        workers: Workers,
    ) -> Series:
        """``covariance`` is that of the rows, which are `repeated`."""
        labels, series = np.unique(_labels(rows), axis=0, return_inverse=True)
        time = _times(rows)
        dated = ~np.isnan(time)
        middle = np.bincount(series, np.where(dated, time, 0))
        middle = middle / np.bincount(series, dated).clip(1)
        time = np.where(dated, time, middle[series])
        order = np.lexsort((time, series))
        series, time, low, high = series[order], time[order], low[order], high[order]
        piece = _pieces(series, time)
        first = np.flatnonzero(run_starts(piece))
        span = float((np.maximum.reduceat(time, first) - time[first]).mean()) or 1.0
        # At first, a censored cell is read at its bound, as noisily as its part varies.
        noise = np.where(bounded(low, high), np.diag(covariance), UNKNOWN) * (
            low < high
        )
        start = np.multiply.outer(START, covariance)
        facts = labels, series, piece, time, span, rows.position[order]
        model = cls(*facts, np.clip(0, low, high), noise, np.ones(len(rows)), *start)

        sites = bounded(low, high)
        usual = np.diag(start[2])[np.nonzero(sites)[1]]

        def packed(covariances: Floats) -> Floats:
            """The sites settle as slowly as the covariances, so they leap too. Each
            goes by its share in a mean with one usual row: that is finite.
            """
            share = usual / (usual + model.noise[sites])
            each = root(covariances).ravel(), share, share * model.reading[sites]
            return np.concatenate(each)

        def unpacked(point: Floats) -> Series:
            roots = point[: start.size].reshape(start.shape)
            level, drift, scatter = roots @ roots + LEAST_VARIANCE * np.eye(
                len(start[0])
            )
            share, pull = point[start.size :].reshape(2, -1)
            sound = (share > 0) & (share < 1)  # or else a site stays as it was
            at = tuple(index[sound] for index in np.nonzero(sites))
            model.noise[at] = usual[sound] * (1 / share[sound] - 1)
            model.reading[at] = pull[sound] / share[sound]
            return replace(model, level=level, drift=drift, scatter=scatter)

        def step(point: Floats) -> Floats:
            return packed(unpacked(point)._improve(low, high, start[0]))

        def size(move: Floats) -> float:
            covariances, own = np.split(np.abs(move), [start.size])
            late = np.sort(own.reshape(2, -1).max(axis=0))[::-1]
            spared = int(LAGGING * max(0, len(late) - PUNCTUAL))
            return float(late[spared:].max(initial=covariances.max()))

        return unpacked(squarem(step, packed(start), TOLERANCE, workers, size))

    def find(self, rows: Table) -> Ints:
        """Each row's series; -1 if it has none."""
        both = np.vstack([self.labels, _labels(rows)])
        which = np.unique(both, axis=0, return_inverse=True)[1]
        series = np.full(len(both), -1)
        series[which[: len(self.labels)]] = np.arange(len(self.labels))
        return series[which[len(self.labels) :]]

    def condition(
        self, rows: Table, known: Bools, low: Floats, high: Floats
    ) -> tuple[Floats, Floats, Wander]:
        """For the rows whose series is known: each unknown cell's centre and spread,
        given its row and the other rows of its series.
        """
        centre, spread, doubt, shared = np.zeros((4, *low.shape))
        near, own, time = self._nearest(rows.take(known))
        lag = np.where(own, 0, np.abs(time - self.time[near]) / self.span)
        for block in self._blocks(np.isin(self.piece, self.piece[near])):
            which = np.flatnonzero(np.isin(near, block))
            at = near[which]
            mean, variance = self._smoothed(block).level(np.searchsorted(block, at))
            # A row that was fitted must not hear its own readings back.
            told = np.linalg.inv(self._noise(at)) * own[which, None, None]
            precision = np.linalg.inv(variance)
            variance = np.linalg.inv(precision - told)
            pull = times(precision, mean) - times(told, self.reading[at])
            mean = times(variance, pull)
            variance += self._drifted(lag[which])
            roughness = np.where(own[which], self.roughness[at], 1)
            whole = variance + roughness[:, None, None] * self.scatter
            cells = Posterior(low[which], high[which], alike=False)
            cells.settle(mean, np.linalg.inv(whole))
            centre[which], spread[which] = cells.centre, cells.spread
            doubt[which] = _diagonal(variance).clip(LEAST_VARIANCE)
            shared[which] = (doubt[which] / _diagonal(whole)).clip(max=1)
        order = np.lexsort((time, self.series[near]))
        doubt, lag = doubt[order], np.diff(time[order], prepend=0) / self.span
        lag[run_starts(self.series[near[order]])] = np.inf
        moved = lag[:, None] * np.diag(self.drift) / (doubt + np.roll(doubt, 1, axis=0))
        unit = np.linalg.cholesky(self.level) / np.sqrt(np.diag(self.level))[:, None]
        facts = np.flatnonzero(known)[order], shared[order], np.exp(-moved), unit
        return centre, spread, Wander(*facts)

    def _drifted(self, lag: Floats) -> Floats:
        """(row, D, D). However long the lag, a level is no further from its old self
        than from another series' level.
        """
        longest = 2 * (np.diag(self.level) / np.diag(self.drift).clip(1e-12) + 1)
        root = np.sqrt(np.minimum(lag[:, None], longest))
        return root[:, :, None] * root[:, None] * self.drift

    def _nearest(self, rows: Table) -> tuple[Ints, Bools, Floats]:
        """The fitted row that is each row itself, or else nearest in its series;
        whether it is the former; and the row's time.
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
        return np.where(own, same, found), own, time

    def _blocks(self, wanted: Bools) -> Iterator[Ints]:
        """The wanted rows, some whole pieces at a time."""
        rows = np.flatnonzero(wanted)
        piece = self.piece[rows]
        block = np.searchsorted(piece, piece) * self.level.size // BLOCK_ENTRIES
        yield from np.split(rows, np.flatnonzero(np.diff(block)) + 1)

    def _improve(self, low: Floats, high: Floats, usual_level: Floats) -> Floats:
        """Refine the sites and roughness in place, and return better covariances."""
        squares, precisions = np.zeros((2, 3, *self.level.shape))
        for rows in self._blocks(np.ones(len(low), dtype=bool)):
            found = self._smoothed(rows)
            block, lag = rows[found.order], self._lag(rows)[found.order]
            opens = run_starts(self.piece[rows])[found.order] * 1.0
            rough = self.roughness[block]
            terms = (opens, found.r, found.N), (lag, found.r, found.N)
            for i, (size, mean, precision) in enumerate(
                [*terms, (rough, found.u, found.D)]
            ):
                squares[i] += mean.T * size @ mean
                precisions[i] += np.tensordot(size, precision, 1)
            residual = rough**2 * np.sum(found.u @ self.scatter * found.u, axis=1)
            freedom = rough * np.tensordot(found.D, self.scatter)
            self.roughness[block] = (DEGREES + residual) / (DEGREES + freedom)
            row, part = np.nonzero(bounded(low[block], high[block]))
            at, alone = (block[row], part), 1 / found.D[row, part, part]
            centre = self.reading[at] - found.u[row, part] * alone
            variance = np.maximum(alone - self.noise[at], LEAST_VARIANCE)
            weight, pull = site(low[at], high[at], centre, variance)
            pull += WEAKEST / variance * centre
            weight += WEAKEST / variance
            weight = DAMPING * weight + (1 - DAMPING) / self.noise[at]
            pull = DAMPING * pull + (1 - DAMPING) * self.reading[at] / self.noise[at]
            self.reading[at], self.noise[at] = pull / weight, 1 / weight
        # The prior on the levels is fixed: a series that is beyond its limit throughout
        # would otherwise drag them ever further.
        now = np.array([self.level, self.drift, self.scatter])
        priors = np.array(
            [usual_level, one_factor(self.drift), one_factor(self.scatter)]
        )
        inverse = np.linalg.inv(now)
        squares += PRIOR_ROWS * inverse @ priors @ inverse
        return kalman.reestimated(now, squares, precisions + PRIOR_ROWS * inverse)

    def _smoothed(self, rows: Ints) -> kalman.Smoothed:
        facts = self.piece[rows], self._lag(rows), self.reading[rows], self._noise(rows)
        return kalman.smooth(*facts, self.level, self.drift)

    def _lag(self, rows: Ints) -> Floats:
        """Since the row before; 0 for the first of a piece."""
        lag = np.diff(self.time[rows], prepend=0) / self.span
        return np.where(run_starts(self.piece[rows]), 0, lag)

    def _noise(self, rows: Ints) -> Floats:
        noise = self.roughness[rows, None, None] * self.scatter
        _diagonal(noise)[:] += self.noise[rows]
        return noise


@dataclass(frozen=True)
class Wander:
    """The errors in some rows' levels, as a first-order autoregression in time.

    An error of variance v that changes by ``lag * drift``, as the level does, has the
    correlation exp(-lag * drift / 2 v) with the one before (Ornstein and Uhlenbeck).
    """

    rows: Ints  # by series and time, as are the next two
    shared: Floats  # the share of the level's error in each cell's variance
    correlation: Floats
    unit: Floats  # a root of the correlations among the parts' levels

    def added(self, scores: Floats, rng: np.random.Generator) -> Floats:
        """Standard normals, in which that share of ``scores`` is replaced."""
        kept, step = self.correlation.copy(), 1
        error = np.sqrt(1 - kept**2) * (rng.standard_normal(kept.shape) @ self.unit.T)
        while kept.any():  # error[t] += kept[t] * error[t - 1], in strides that double
            error[step:] += kept[step:] * error[:-step]
            kept[step:] = kept[step:] * kept[:-step]
            step *= 2
        at, scores = (self.rows, slice(len(self.unit))), scores.copy()
        scores[at] = (
            np.sqrt(1 - self.shared) * scores[at] + np.sqrt(self.shared) * error
        )
        return scores


def repeated(rows: Table) -> Bools:
    """The rows that form series: those that have an entity or, if the table is a single
    series, a time. None, if too few share a series with another.
    """
    if (given := rows.context) is None:
        return np.zeros(len(rows), dtype=bool)
    named = given.has_entity
    if not given.entity.shape[1]:
        named = ~np.isnan(time := _times(rows))
        # Where most rows share their time with another, they are no one thing.
        times = np.unique(np.column_stack([rows.group, time])[named], axis=0)
        named &= bool(given.time.shape[1]) and 2 * len(times) > named.sum()
    repeats = named.sum() - len(np.unique(_labels(rows)[named], axis=0))
    return named & (repeats >= LEAST_REPEATS)


def _pieces(series: Ints, time: Floats) -> Ints:
    """Of about equal length. Rows of one time stay together, whatever their order."""
    index, length = np.arange(len(series)), np.bincount(series)[series]
    rank = index - np.searchsorted(series, series)
    cut = rank * -(-length // LONGEST) // length
    visit = run_starts(series) | (np.diff(time, prepend=0) != 0)
    cut = cut[np.maximum.accumulate(index * visit)]
    return np.cumsum(run_starts(series) | run_starts(cut)) - 1


def _labels(rows: Table) -> Ints:
    assert rows.context is not None
    return np.column_stack([rows.group, rows.context.entity.sum(axis=1)])


def _times(rows: Table) -> Floats:
    assert rows.context is not None
    return rows.context.time.sum(axis=1)  # 0 if none was given


def _diagonal(matrices: Floats) -> Floats:
    return np.einsum("rii->ri", matrices)
