"""Sequential regression multiple imputation, around any method's fills.

The method fills cells that were hidden in the donors. For each part, the truth is then
regressed on that held-out fill, the row's other parts, the misses in its earlier gaps,
its context and its group, and gaps are drawn by `Matching`. This undoes the shrinkage
that suits one cell but weakens a slope. Gaps of one clump take their residuals at
correlated quantiles, by a Gaussian copula with the correlation that hidden blocks show.

Raghunathan, T. E., Lepkowski, J. M., Van Hoewyk, J. and Solenberger, P. (2001). A
multivariate technique for multiply imputing missing values using a sequence of
regression models. Survey Methodology 27, 85-95.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums, slices
from pdcomp.core.blend import Blend
from pdcomp.core.data.queries import NOISE_REACH, Queries
from pdcomp.core.draws.regressors import MOST_AXES, Regressors, Standard
from pdcomp.core.draws.sequence import LEAST_LEFT, Guesses, Response, order, rests
from pdcomp.core.draws.trials import Errors, held_out
from pdcomp.core.models.matching import Luck, Matching
from pdcomp.core.validation.clumps import Clumps
from pdcomp.core.workers import Workers

# In rows, for each column that varies.
PARTS_PENALTIES = 1.0, 8.0, 64.0
MISSES_PENALTY = 2.0  # these tie a row's gaps together, which their log-ratios need
CLUMP_STEP = 4  # clumps within this factor in size err alike
WHOLE = 99  # the class of gaps that a whole entity has
LEAST_TRIALS = 5  # with fewer, the draws understate the uncertainty
# Times a part's largest value. Where the logarithms span many powers of ten, a small
# change in a residual would carry a draw far beyond all that is known.
FURTHEST = 10.0
BLOCK_CELLS = 2**20  # of the regressors, over the draws of one task: 8 MB


@dataclass(frozen=True)
class Step:
    """The distribution of one part, for some of the queries."""

    part: int
    query: Ints
    clump: Ints
    response: Response
    design: Standard
    model: Matching
    block: Ints  # of each of the model's rows
    correlation: float


@dataclass(frozen=True)
class Predictive:
    queries: Queries
    guesses: Guesses
    regressors: Regressors
    steps: list[Step]
    unsure: Bools  # the queries for which too few donors could be tried

    @classmethod
    def fit(
        cls, blend: Blend, queries: Queries, fills: Floats, seed: int, workers: Workers
    ) -> Predictive:
        rng, donors = np.random.default_rng([seed, 1]), blend.donors
        regressors, clumps = Regressors.of(donors), Clumps.of(queries, donors)
        guesses = Guesses.of(queries, fills, queries.target, regressors)
        cells = guesses.cells & (guesses.later | ~queries.has_room[:, None])
        steps, unsure = [], cells.copy()
        for own, divides in _strata(queries, clumps, cells):
            some = np.flatnonzero(own.any(axis=1))
            like = Clumps(
                clumps.label, np.where(own, clumps.size, 1), clumps.whole & own
            )
            errors = held_out(blend, queries[some], own[some], like[some], rng, workers)
            if errors is None:
                continue
            for step in _steps(errors, own, clumps, divides, regressors, workers):
                unsure[step.query, step.part] = len(step.block) < LEAST_TRIALS
                steps.append(step)
        return cls(queries, guesses, regressors, steps, np.any(unsure, axis=1))

    def draw(
        self, m: int, seed: int, workers: Workers, *, even: bool = False
    ) -> Floats:
        """(draw, gap), query by query. With ``even``, for a mean: no bootstrap, and
        each gap's quantiles spread evenly over the draws (a Latin hypercube).
        """
        widest = max([1, *(step.model.x.size for step in self.steps)])
        widest = max(widest, len(self.queries) * MOST_AXES)
        runs = slices(m, BLOCK_CELLS // widest)
        by_part = workers.serial() if len(runs) == 1 else Workers()  # for one bar

        def run(draws: slice) -> Floats:
            return self._draw(Chance(seed, range(m)[draws], m * even), by_part)

        return np.vstack(workers.map(run, runs, "drawing"))

    def _draw(self, chance: Chance, workers: Workers) -> Floats:
        queries, guesses, regressors = self.queries, self.guesses, self.regressors
        cell = np.cumsum(queries.target).reshape(queries.target.shape) - 1
        error = chance.normal(len(queries)).clip(-NOISE_REACH / 2, NOISE_REACH / 2)
        amount = row_sums(guesses.fills)
        left = amount + error * np.minimum(queries.noise, amount / NOISE_REACH)
        drawn = np.tile(guesses.fills[queries.target], (len(left), 1))
        misses = np.zeros((*left.shape, regressors.axes.shape[1]))
        done = np.zeros(queries.target.shape, dtype=bool)
        largest = regressors.donors.values.max(axis=0)
        by_part: dict[int, list[Step]] = {}
        for step in self.steps:
            by_part.setdefault(step.part, []).append(step)
        # What the later gaps need, if one of them is a part that is never zero.
        needs = queries.target & ~regressors.donors.scale.roots

        def draw_part(part: int) -> None:
            for step in by_part.get(part, ()):
                q, response = step.query, step.response
                x, offset = _design(
                    guesses, q, part, response, left[:, q], misses[:, q]
                )
                footing = response.footing(left[:, q], guesses.size[q])
                y = step.model.draw(step.design(x), offset, footing, chance.of(step))
                if response.roots and response.divides:
                    greedy = (y == response.ends[1]) & np.any(needs[q], axis=1)
                    y = np.where(greedy, np.where(offset < y, offset, y / 2), y)
                values, left[:, q] = response.back(y, left[:, q], guesses.size[q])
                if not response.divides:
                    most = np.maximum(largest[part], guesses.fills[q, part])
                    values = np.minimum(values, FURTHEST * most)
                drawn[:, cell[q, part]], done[q, part] = values, True
                misses[:, q] += _miss(guesses, q, part, values, regressors)
            # A last gap, or one without a model, keeps the share that its fill has.
            q = np.flatnonzero(
                guesses.cells[:, part] & ~done[:, part] & queries.has_room
            )
            own, rest = guesses.fills[q, part], guesses.rest[q, part]
            share = np.divide(own, own + rest, out=np.ones(len(q)), where=rest > 0)
            drawn[:, cell[q, part]] = left[:, q] * share
            left[:, q] *= 1 - share

        workers.map(draw_part, order(regressors.donors).tolist(), "drawing")
        return drawn


class Chance:
    """The random numbers of some draws. Each draw has a stream of its own."""

    def __init__(self, seed: int, draws: range, strata: int) -> None:
        self._draws, self._strata = np.array(draws)[:, None], strata
        self._own = [np.random.default_rng([seed, 1, 1 + draw]) for draw in draws]
        self._shared = np.random.default_rng([seed, 3])

    def normal(self, count: int) -> Floats:
        return np.array([rng.standard_normal(count) for rng in self._own])

    def of(self, step: Step) -> Luck:
        count, z = len(step.query), self.normal(len(step.query))
        blur = self.normal(len(step.block) + count)
        if self._strata:
            turn = self._shared.permutation(self._strata)[self._draws]
            u = (turn / self._strata + self._shared.random(count)) % 1
            return Luck(None, u, z, blur)
        blocks = step.block.max() + 1
        weights = np.array([rng.standard_exponential(blocks) for rng in self._own])
        shared = self.normal(step.clump.max() + 1)[:, step.clump]
        own = np.sqrt(1 - step.correlation) * self.normal(count)
        u = ndtr(np.sqrt(step.correlation) * shared + own)
        return Luck(weights[:, step.block], u, z, blur)


def _strata(
    queries: Queries, clumps: Clumps, cells: Bools
) -> Iterator[tuple[Bools, bool]]:
    """Gaps that are equally hard to fill, and whether they divide a remainder."""
    reach = (np.log(clumps.size) / np.log(CLUMP_STEP) + 1e-9).astype(int)
    empty = ~np.any(queries.covered, axis=1, keepdims=True)
    kind = (
        4 * np.where(clumps.whole, WHOLE, reach) + 2 * empty + queries.has_room[:, None]
    )
    for own in np.unique(kind[cells]).tolist():
        yield cells & (kind == own), bool(own % 2)


def _steps(
    errors: Errors,
    cells: Bools,
    clumps: Clumps,
    divides: bool,
    regressors: Regressors,
    workers: Workers,
) -> list[Step]:
    """Walk through the trials' gaps as the draws will, with the truth for a draw."""
    trials, donors = errors.trials, regressors.donors
    guesses = Guesses.of(trials.queries, errors.fills, trials.scored, regressors)
    truth = trials.truth * trials.queries.target
    rest = rests(truth, guesses.cells, order(donors))
    misses = np.zeros((len(trials), regressors.axes.shape[1]))
    steps = []

    def learn(part: int) -> None:
        response = Response(bool(donors.scale.roots[part]), divides)
        hidden = np.flatnonzero(guesses.cells[:, part])
        usable = np.ones(len(hidden), dtype=bool)
        if divides:
            later = guesses.later[hidden, part]
            usable = later & (
                rest[hidden, part] + response.roots * truth[hidden, part] > 0
            )
        if not response.roots:
            usable &= guesses.fills[hidden, part] > 0
            usable &= (guesses.rest[hidden, part] > 0) | (not divides)
        t = hidden[usable]
        t = t[np.unique(trials.row[t], return_index=True)[1]]
        if len(t) > 1 and len(query := np.flatnonzero(cells[:, part])):
            left = truth[t, part] + rest[t, part]
            x, offset = _design(guesses, t, part, response, left, misses[t])
            y = response.forward(truth[t, part], rest[t, part], guesses.size[t])
            block = np.unique(errors.block[t], return_inverse=True)[1]
            rows = response.footing(left, guesses.size[t]), len(t) / (block.max() + 1)
            plain = Matching(x, offset, y, response.ends, *rows)
            design = _shrunk(plain, guesses.context.shape[1], misses.shape[1])
            model = replace(plain, x=design(x))
            fitted = y - model.fit().residuals[:, 0]
            model = replace(model, mass=response.mass(fitted, model.footing))
            clump = np.unique(clumps.label[query, part], return_inverse=True)[1]
            found = design, model, block, model.correlation(block)
            steps.append(Step(part, query, clump, response, *found))
        misses[hidden] += _miss(guesses, hidden, part, truth[hidden, part], regressors)

    workers.serial().map(learn, order(donors).tolist(), "fitting")
    return steps


def _design(
    guesses: Guesses,
    rows: Ints,
    part: int,
    response: Response,
    left: Floats,
    misses: Floats,
) -> tuple[Floats, Floats]:
    """The regressors, and the fill as a response. Draws may be a first axis."""
    size = guesses.size[rows]
    fill = response.forward(guesses.fills[rows, part], guesses.rest[rows, part], size)
    room = np.log((left / size).clip(LEAST_LEFT)) * response.divides
    columns = [
        fill[:, None],
        guesses.context[rows],
        guesses.parts[rows],
        room[..., None],
    ]
    columns = [np.broadcast_to(c, (*left.shape, c.shape[-1])) for c in columns]
    return np.concatenate([*columns, misses], axis=-1), fill


def _shrunk(model: Matching, n_context: int, n_misses: int) -> Standard:
    """Scale the columns so that a ridge penalty of 1 is the one that each deserves.

    The fill and the context are all but free. The parts' penalty is chosen by
    leave-one-out error: the method may have made all there is to make of them.
    """
    plain, found = Standard.of(model.x), []
    parts, misses = slice(1 + n_context, -n_misses), slice(-n_misses, None)
    for per_column in PARTS_PENALTIES:
        penalty = np.ones(len(plain.unit))
        penalty[parts] += per_column * np.count_nonzero(plain.unit[parts])
        penalty[misses] += MISSES_PENALTY * np.count_nonzero(plain.unit[misses])
        design = replace(plain, unit=plain.unit / np.sqrt(penalty * model.block_size))
        fit = replace(model, x=design(model.x)).fit()
        found.append((model.held_out_error(fit), fit.slopes[0, 0], design))
    _, slope, design = min(found, key=lambda tried: tried[0])
    # Leaving a row out moves its group's mean away from it. A fill that tells nothing
    # has a slope near 0; one below -1 has learnt that trick, which no real gap can
    # use. The parts' shares hold the fills too.
    if 1 + slope * design.unit[0] < -1:
        design.unit[0] = design.unit[parts] = 0
    return design


def _miss(
    guesses: Guesses, rows: Ints, part: int, values: Floats, regressors: Regressors
) -> Floats:
    """How far some values are from their fills, along the axes of the parts."""
    scale, size = regressors.donors.scale[part], guesses.size[rows]
    low, high = regressors.parts.low[part], regressors.parts.high[part]
    ours, fill = (
        scale.forward(v / size).clip(low, high)
        for v in (values, guesses.fills[rows, part])
    )
    return ((ours - fill) * regressors.parts.unit[part])[..., None] * regressors.axes[
        part
    ]
