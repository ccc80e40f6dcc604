"""The seasonal part of a structural time-series model, fitted together with its level.

For each part, in series s (an entity, or else a group) at time t,

    y = mean_s + level_s(t) + noise + sum over cycles and their harmonics h of
        (a_h + a_sh(t)) cos(2 pi h t / period) + (b_h + b_sh(t)) sin(2 pi h t / period)

This is the trigonometric seasonal of Harvey (1989), written as a dynamic harmonic
regression (Young, Pedregal and Tych 1999). So a cycle has two terms: the shape a_h, b_h
that all series share, and each one's own departure from it, which drifts from one turn
to the next (`models.varying`). In each, an amplitude's variance is size / h^decay.

The level wanders (`models.autoregression`). Values and waves are both whitened by it,
so a trend cannot pass for a season. Terms are fitted in turn to what the others leave,
and each setting maximizes the marginal likelihood. Only the season is handed on:
`process` finds the level again, along with what other entities and places say of it.

Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.
Cambridge University Press.
Young, P. C., Pedregal, D. J. and Tych, W. (1999). Dynamic harmonic regression. Journal
of Forecasting 18, 369-394.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, run_lengths, run_starts
from pdcomp.core.context.sites import Keys, Sites
from pdcomp.core.context.trend import CONSTANT
from pdcomp.core.data.context import Cycle
from pdcomp.core.models.autoregression import Whitening
from pdcomp.core.models.compass import STRIDE, search
from pdcomp.core.models.varying import VaryingRegression
from pdcomp.core.workers import Workers

# In deviance, on the scale of Kass and Raftery (1995). A cycle is kept on very strong
# evidence in some part; a term of it then needs only positive evidence.
VERY_STRONG, POSITIVE = 10.0, 2.0
TOLERANCE = 1.0  # of the deviance: half of what is worth a mention on that scale
LEAST_DEGREES = 6  # more rows than a level and a term have settings
LEAST_TURNS = 8  # a shape that is forgotten sooner is the level's to follow
MOST_DECAY = 6  # which leaves the second harmonic 2% of the first's variance
# The variance of a level's step, in noises. Without a bound, one row that was entered
# twice would make the likelihood infinite.
MOST_STEP = 16
# Huber's weights begin at so many mean absolute residuals, or 1.6 SD. They keep
# holidays out of the season, which saves 2% of the error.
HUBER = 2.0


class Wave(NamedTuple):
    cycle: Cycle
    period: float  # in steps
    harmonics: tuple[int, ...]

    def basis(self, time: Floats) -> Floats:
        """(column, row): the cosine and the sine of each harmonic."""
        turn = np.exp(2j * np.pi * (time / self.period % 1))
        basis, power = np.empty((len(self.harmonics), 2, len(time))), turn**0
        for pair, rise in zip(basis, np.diff((0, *self.harmonics)), strict=True):
            power *= turn**rise
            pair[:] = power.real, power.imag
        return basis.reshape(2 * len(basis), len(time))


Name: TypeAlias = tuple[Wave, bool]  # of a term: its wave, and if it is the series' own


class Level(NamedTuple):
    sill: float = 4.0  # these two only start the search
    range: float = 8.0

    def moves(self) -> Iterator[Level]:
        for by in (STRIDE, 1 / STRIDE):
            for up, out in ((by, 1), (1, by), (by, by)):
                moved = Level(self.sill * up, self.range * out)
                if moved.range >= 1 and moved.sill <= MOST_STEP * moved.range:
                    yield moved


class Prior(NamedTuple):
    """Of a term's amplitudes."""

    size: float
    decay: int
    turns: float = LEAST_TURNS  # the range of their drift

    def of(self, wave: Wave, columns: int) -> tuple[Floats, float]:
        harmonics = np.array(wave.harmonics, dtype=float).repeat(2)[:columns]
        return self.size / harmonics**self.decay, self.turns * wave.period

    @classmethod
    def best(
        cls, model: VaryingRegression, wave: Wave, *, drifts: bool
    ) -> tuple[Prior, float]:
        """And the evidence for the term."""

        @cache
        def deviance(prior: Prior) -> float:
            return model.deviance(*prior.of(wave, model.width))

        # The deviance is flat where amplitudes are too small to see, so start above.
        unit = 1 / (model.information + 1e-9)
        starts = [cls(unit * size, decay) for size in (1, 16) for decay in (0, 2, 4)]
        moves = [cls.shapes, cls.drifts] if drifts else [cls.shapes]
        start = min(starts, key=lambda prior: round(deviance(prior), 6))
        prior, least = search(start, moves, deviance, TOLERANCE)
        return prior, -least

    def shapes(self) -> Iterator[Prior]:
        for by, step in ((STRIDE, 1), (1 / STRIDE, -1)):
            yield self._replace(size=self.size * by)
            if 0 <= self.decay + step <= MOST_DECAY:
                yield self._replace(decay=self.decay + step)
                yield self._replace(size=self.size * by, decay=self.decay + step)

    def drifts(self) -> Iterator[Prior]:
        for by in (STRIDE, 1 / STRIDE):
            if self.turns * by >= LEAST_TURNS:
                yield self._replace(turns=self.turns * by)
                yield self._replace(size=self.size * by, turns=self.turns * by)


class Term(NamedTuple):
    prior: Prior
    evidence: float
    amplitudes: Floats  # (block, column)
    centres: Keys | None  # of the blocks; None for the shape that all share

    def __call__(self, keys: Keys, basis: Floats) -> Floats:
        """Amplitudes run straight from a block's centre to the next in its series."""
        basis = basis[: self.amplitudes.shape[1]]
        if (centres := self.centres) is None:
            return self.amplitudes[0] @ basis
        ends = (centres.searchsorted(keys) - [[1], [0]]).clip(0, len(centres) - 1)
        near = (centres[ends].real == keys.real) / (abs(centres[ends] - keys) + 1e-9)
        values = [np.einsum("rj,jr->r", self.amplitudes[end], basis) for end in ends]
        return np.nan_to_num((near * values).sum(axis=0) / (near.sum(axis=0) + 1e-300))


class Rhythm(NamedTuple):
    """One part's season."""

    level: Level
    terms: dict[Name, Term]


@dataclass(frozen=True)
class Season:
    waves: tuple[Wave, ...]
    rhythms: tuple[Rhythm, ...]  # by part

    @classmethod
    def fit(
        cls,
        waves: list[Wave],
        rows: Sites,
        y: Floats,
        measured: Bools,
        workers: Workers,
    ) -> Season:
        """With those of the waves that show in ``y``."""
        blank = cls(tuple(waves), (Rhythm(Level(), {}),) * y.shape[1])
        rhythms = blank._fitted(rows, y, measured, workers, choose=True)
        # The best of several parts has had as many chances (Bonferroni).
        enough = VERY_STRONG + 2 * np.log(len(rhythms))
        terms = [item for rhythm in rhythms for item in rhythm.terms.items()]
        kept = {wave for (wave, _), term in terms if term.evidence > enough}
        rhythms = tuple(
            Rhythm(level, {key: term for key, term in own.items() if key[0] in kept})
            for level, own in rhythms
        )
        return cls(tuple(wave for wave in waves if wave in kept), rhythms)

    def refitted(self, rows: Sites, y: Floats, measured: Bools) -> Season:
        """The same terms and settings, with amplitudes from these rows alone."""
        rhythms = self._fitted(rows, y, measured, Workers(), choose=False)
        return replace(self, rhythms=rhythms)

    def __call__(self, rows: Sites) -> Floats:
        result = np.zeros((len(rows), len(self.rhythms)))
        for wave in self.waves:
            timed = ~np.isnan(rows.time[:, 0])
            keys, basis = _keys(rows)[timed], wave.basis(rows.time[timed, 0])
            for part, rhythm in enumerate(self.rhythms):
                for own in (False, True):
                    if term := rhythm.terms.get((wave, own)):
                        result[timed, part] += term(keys, basis)
        return result

    def _fitted(
        self, rows: Sites, y: Floats, measured: Bools, workers: Workers, *, choose: bool
    ) -> tuple[Rhythm, ...]:
        if not self.waves:
            return self.rhythms
        keys = _keys(rows)
        order = np.argsort(keys, kind="stable")[: np.count_nonzero(~np.isnan(keys))]
        bases = {wave: wave.basis(keys[order].imag) for wave in self.waves}

        def fit(part: int) -> Rhythm:
            seen, old = measured[order, part], self.rhythms[part]
            own, values = keys[order[seen]], y[order[seen], part]
            degrees = len(own) - run_starts(own.real).sum()
            varies = degrees >= LEAST_DEGREES and np.ptp(values) > CONSTANT
            if not (varies and (choose or old.terms)):
                return Rhythm(old.level, {})
            some = {wave: basis.compress(seen, axis=1) for wave, basis in bases.items()}
            backfit = _Backfit(own, values, some)
            return backfit.chosen() if choose else backfit.like(old)

        return tuple(workers.serial().map(fit, range(y.shape[1]), "finding cycles"))


class _Backfit:
    """The measured cells of one part, in order of series and time."""

    def __init__(self, keys: Keys, y: Floats, bases: dict[Wave, Floats]) -> None:
        self._keys, self._lag, self._y, self._bases = keys, _lags(keys), y, bases
        self._terms: dict[Name, Term] = {}
        self._fitted: dict[Name, Floats] = {}
        self._designs: dict[Wave, tuple[Level, Floats]] = {}  # as last whitened

    def chosen(self) -> Rhythm:
        """A first sweep takes out the shared shapes, so that the second sees the level
        and the outliers as they are. A third saved under 1% of the error.
        """
        level = self._level()
        for wave in self._bases:
            self._sweep(level, [(wave, False)])
            level = self._level() if (wave, False) in self._terms else level
        misses = np.abs(Whitening(self._lag, *level)(self._rest()[None])[0]) + 1e-300
        weight = np.sqrt(np.minimum(1, HUBER * misses.mean() / misses))
        every = [(wave, own) for own in (False, True) for wave in self._bases]
        self._sweep(level, every, weight)
        return Rhythm(level, self._terms)

    def like(self, old: Rhythm) -> Rhythm:
        self._sweep(old.level, list(old.terms), like=old)
        return Rhythm(old.level, self._terms)

    def _rest(self) -> Floats:
        return self._y - sum(self._fitted.values())

    def _level(self) -> Level:
        rest = self._rest()

        def deviance(level: Level) -> float:
            return Whitening(self._lag, *level).deviance(rest)

        return search(Level(), [Level.moves], deviance, TOLERANCE)[0]

    def _sweep(
        self,
        level: Level,
        terms: list[Name],
        weight: Floats | float = 1.0,
        like: Rhythm | None = None,
    ) -> None:
        """Fit each term to what the others leave; without ``like``, its prior too."""
        whiten = Whitening(self._lag, *level)
        for name in terms:
            wave, own = name
            self._terms.pop(name, None)
            self._fitted.pop(name, None)
            z = whiten(self._rest()[None])[0] * weight
            if wave not in self._designs or self._designs[wave][0] != level:
                self._designs[wave] = level, whiten(self._bases[wave])
            x, first, centres = self._designs[wave][1], np.zeros(1, int), None
            if own:
                first, centres, columns = self._blocks(wave)
                x = x[:columns]
            lag = np.full(1, np.inf) if centres is None else _lags(centres)
            model = VaryingRegression(x * weight, z, whiten.degrees, first, lag)
            if like is None:
                prior, evidence = Prior.best(model, wave, drifts=own)
            else:
                prior, evidence, *_ = like.terms[name]
            if evidence > POSITIVE:
                amplitudes = model.coefficients(*prior.of(wave, model.width))
                self._terms[name] = term = Term(prior, evidence, amplitudes, centres)
                self._fitted[name] = term(self._keys, self._bases[wave])

    def _blocks(self, wave: Wave) -> tuple[Ints, Keys, int]:
        """Cut each series into blocks of about a turn: their first rows, their centres,
        and how many columns of the basis the usual block has rows for.
        """
        count, starts = len(self._lag), np.flatnonzero(self._lag == np.inf)
        lengths = run_lengths(starts, count)
        rank, length = (
            np.arange(count) - starts.repeat(lengths),
            lengths.repeat(lengths),
        )
        steps = self._lag[(self._lag > 0) & (self._lag < np.inf)]
        size = max(2, round(wave.period / np.median(steps)) if len(steps) else 0)
        block = rank * (length // size).clip(1) // length
        first = np.flatnonzero(run_starts(block) | (rank == 0))
        time = np.add.reduceat(self._keys.imag, first) / run_lengths(first, count)
        harmonics = max(1, min(size, count // len(first)) // 2)
        return first, self._keys[first].real + 1j * time, 2 * harmonics


def _keys(rows: Sites) -> Keys:
    return rows.keys(by_group=not rows.has_series)


def _lags(keys: Keys) -> Floats:
    return np.where(run_starts(keys.real), np.inf, np.diff(keys.imag, prepend=0))
