"""Weigh methods against each other by cross-validation.

A method whose held-out error is E gets a weight in proportion to prior * E^-s. Such
weights are steadier than fitted ones, and do as well (Bates and Granger 1969). On a
large table, a slow member stays only if the blend gains enough from it.

Bates, J. M. and Granger, C. W. J. (1969). The combination of forecasts. Operational
Research Quarterly 20, 451-468.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pdcomp.core.arrays import Floats, Ints, slices
from pdcomp.core.blend import CONTEXT_ONLY, KINDS, PARTS_ONLY, Blend, Member, mix
from pdcomp.core.constraints.meeting import place
from pdcomp.core.context.expectation import Expectation, Rows
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.table import Table
from pdcomp.core.distances import Metric
from pdcomp.core.methods import METHODS
from pdcomp.core.methods.base import Grid, Method
from pdcomp.core.methods.lending import by_gap
from pdcomp.core.methods.local import method as local
from pdcomp.core.models.scales import Scale
from pdcomp.core.simplex import close
from pdcomp.core.validation.doubts import Doubts
from pdcomp.core.validation.hiding import Trials, folds, thinned, without_own_gaps
from pdcomp.core.validation.scoring import cross_validate, lowest, mean_and_error
from pdcomp.core.validation.tuning import BLOCK_CELLS, Tuned, fills_of
from pdcomp.core.workers import Workers

RIVALS: dict[str, type[Method]] = {
    "linear": local.Linear,
    "jsd": METHODS["jsd"],
    "lm": METHODS["lm"],
}
WITH_CONTEXT: dict[str, type[Method]] = {
    "local+context": local.Guided,
    "local+anomalies": local.GuidedByAnomalies,
    "context+anomalies": local.Anomalies,
    "context": local.Expected,
}
# A coarse grid: as a rival it gets little weight, and a fine one would cost more time.
JSD_GRID = {"alpha": (0.1, 0.5, 1.0), "k": (2, 5, 10, 20)}
MOST_LM_PARTS = 64  # it regresses each part on all others, at the cube of their number
# Trials tell the gap between two methods to a few percent. One that is asked gap by
# gap costs more and tells more, so the most is counted in asks.
LEAST_TRIALS, MOST_ASKS = 60, 300
ASKS_SHARE = 0.01  # of the table's own: with much at stake, a surer choice pays
TASK_TRIALS = 64  # few enough to share among threads
SHARPNESS = 16  # s: 4% more error halves a weight
# The rivals are seldom better than the lead, and often seem so by luck.
RIVALS_SHARPNESS = 4
PRIOR_WEIGHTS = {"linear": 0.5, "jsd": 0.15, "lm": 0.15}
LEAST_WEIGHT = 0.05  # a smaller one costs a member's time, and hardly moves a fill
# A slow member takes two seconds or more for so many. From there on, it must save 1%.
MANY_ASKS, WORTH = 2000, 0.01
WORTH_IN_DRAWS = 0.03  # they ask it three times as often, for their trials
# Trials with a larger standard error than this cannot show that it is needless.
MOST_DOUBT = 0.1
HURRIED_K = 64  # there: two thirds of the time, for under 1% more error
# With these many, a table of few parts is rushed: a slow member takes a third of the
# time, for about 1% more error. With 27 parts that would be over 10%.
VERY_MANY_ASKS, FEW_PARTS = 8000, 12
LEAST_RUSHED_WEIGHT = 0.3  # a fast member then costs about as much as a slow one


@dataclass(frozen=True)
class Choice:
    """What cross-validation found. The first candidate is the lead."""

    candidates: tuple[str, ...]
    errors: Floats
    standard_errors: Floats  # of each one's gap to the first
    weights: Floats  # over all the trials
    error: float  # of the blend
    doubts: Doubts  # about the blend
    # The blend's error without each source of context, if that was asked for.
    without: Mapping[str, float] | None = None


def choose(
    lead: Member,
    templates: Queries,
    closed: bool,
    metric: Metric,
    settings: Settings,
    worth: bool,
    draws: bool,
) -> tuple[Blend, Choice | None]:
    """Blend ``lead`` with its rivals, and with the methods that use context."""
    donors, apart = lead.method.donors, by_gap(templates, lead.method.counts)
    asks = np.where(apart, templates.target.sum(axis=1), 1)
    most = int(max(MOST_ASKS, ASKS_SHARE * asks.sum()) / asks.mean())
    wanted = min(most, len(templates))
    if donors.context is not None:  # blocks are hidden whatever their rows measured
        scored = (donors.lendable.mean(axis=0) * templates.target).max(axis=1).mean()
        wanted = max(most, int(LEAST_TRIALS / max(scored, LEAST_TRIALS / MOST_ASKS)))
    trials, rng = max(LEAST_TRIALS, wanted), np.random.default_rng(settings.seed)
    held = []
    if len(donors) > 2:
        held = folds(donors, templates, trials, settings.repeats, rng)
        held = [
            (left, thinned(without_own_gaps(some, templates), lead.method.counts, rng))
            for left, some in held
        ]
    hurried = max(asks.sum(), len(donors)) > MANY_ASKS  # draws ask the donors too
    rushed = False
    if hurried and "k" not in settings.parameters:
        lead = replace(lead, tuned=Tuned.untuned(Grid({"k": (HURRIED_K,)})))
        rushed = asks.sum() > VERY_MANY_ASKS and donors.values.shape[1] <= FEW_PARTS
    price = hurried * (WORTH_IN_DRAWS if draws else WORTH)
    contest = _Contest(lead, templates, held, closed, metric, settings, price, rushed)
    blend, choice = contest.run()
    if choice is None or donors.context is None or blend.context is None or not worth:
        return blend, choice
    used = [*donors.context.options, *blend.context.cycles]  # no other cycle was kept
    without = {
        source: contest.run(source)[1] if source in used else choice
        for source in donors.context.sources
    }
    return blend, replace(choice, without={s: c.error for s, c in without.items() if c})


@dataclass(frozen=True)
class _Contest:
    lead: Member
    gaps: Queries
    held: list[tuple[Ints, Trials]]
    closed: bool
    metric: Metric
    settings: Settings
    price: float  # the share of the error that a slow member must save; 0 if none
    rushed: bool
    # The members that use no context, with their fills: no run would change them.
    known: dict[str, tuple[Tuned, Floats]] = field(default_factory=dict)

    def run(self, without: str | None = None) -> tuple[Blend, Choice | None]:
        donors = _without(self.lead.method.donors, without)
        blend = self._candidates(donors, _without(self.gaps, without))
        if len({row for _, some in self.held for row in some.row.tolist()}) < 2:
            return blend, None

        def refit(fold: tuple[Ints, Trials]) -> tuple[Blend, Trials, Ints]:
            left, some = fold
            rest = blend.with_donors(blend.donors.take(left), Workers())
            queries = rest.informed(_without(some.queries, without), Workers())
            return rest, replace(some, queries=queries), rest.kinds(queries)

        refits = self.settings.workers.map(refit, self.held, "holding out")

        def attempt(index: int) -> None:
            member = blend.members[index]
            if member.name in WITH_CONTEXT or member.name not in self.known:
                own = [(rest.members[index].method, some) for rest, some, _ in refits]
                self.known[member.name] = self._tried(member, own)

        self.settings.workers.serial().map(
            attempt, range(len(blend.members)), "choosing"
        )
        members = [replace(m, tuned=self.known[m.name][0]) for m in blend.members]
        fills = [self.known[member.name][1] for member in blend.members]
        trials = Trials.concat([some for _, some in self.held])
        kind = np.concatenate([kind for *_, kind in refits])
        blend = replace(blend, members=tuple(members))
        return self._weighed(blend, trials, kind, np.array(fills))

    def _candidates(self, donors: Table, gaps: Queries) -> Blend:
        """With the weights to use where cross-validation cannot tell."""
        lead, seed, workers = self.lead, self.settings.seed, self.settings.workers
        kinds, context = dict(RIVALS if self.settings.method == "auto" else {}), None
        zeros = self.metric == "jsd"
        if zeros or donors.values.shape[1] > MOST_LM_PARTS:
            kinds.pop("lm", None)
        if donors.context is not None:
            context = Expectation.fit(donors, self.closed, gaps, workers)
            donors = context.of(donors, workers)
            tells = context.model.tells
            kinds = WITH_CONTEXT if tells else kinds | {"context": local.Expected}
        members = [replace(lead, method=lead.method.with_donors(donors))]
        for name, kind in kinds.items():
            grid = kind.grid(JSD_GRID if name == "jsd" else {}, has_zero=zeros)
            if name in WITH_CONTEXT:
                grid = lead.tuned.grid.only(lead.tuned.pooled)
            members.append(Member(name, kind(donors, seed), Tuned.untuned(grid)))
        if self.rushed:
            members = [replace(m, method=m.method.rushed()) for m in members]
        weights = np.zeros((len(KINDS), len(members)))
        weights[:, 0] = 1
        if context is not None:
            weights[CONTEXT_ONLY] = [member.name == "context" for member in members]
        return Blend(tuple(members), weights, context)

    def _tried(
        self, member: Member, refits: list[tuple[Method, Trials]]
    ) -> tuple[Tuned, Floats]:
        """The member's best point, and its fills of the trials there."""
        leads, tuned = member.name == self.lead.name, member.tuned
        grid = tuned.grid.only(tuned.pooled) if leads else tuned.grid
        size = min(TASK_TRIALS, BLOCK_CELLS // (grid.size * self.gaps.values.shape[1]))
        tasks = [
            (partial(fills_of, method, grid), some[run])
            for method, some in refits
            for run in slices(len(some), size)
        ]
        label = f"trying {member.name}"
        found = cross_validate(tasks, self.settings.workers, label, self.metric)
        scores = found.errors.mean(axis=1)
        best = int(lowest(scores))
        return tuned if leads else Tuned(grid, scores, best), found.fills[best]

    def _weighed(
        self, blend: Blend, trials: Trials, kind: Ints, fills: Floats
    ) -> tuple[Blend, Choice]:
        """``fills`` are (member, trial, part). Each kind of row has its own weights."""
        names, scale = [member.name for member in blend.members], blend.donors.scale
        alone, weights = trials.errors(self.metric, fills), blend.weights.copy()

        for own in np.unique(kind).tolist():
            rows = np.flatnonzero(kind == own)
            errors = partial(self._errors, trials[rows], fills[:, rows], scale)
            row = trials.row[rows]
            found = _by_error(names, alone[:, rows], row, own)
            found = self._thinned(blend.members, found, errors, row, own)
            weights[own] = close(found * (found >= self.rushed * LEAST_RUSHED_WEIGHT))
        blended = place(
            trials.queries, mix(trials.queries, fills, weights[kind].T, scale)
        )
        # Without its context, an empty row has no scale. The columns' centres fill it.
        centre = scale.back(scale.forward(blend.donors.values).mean(axis=0))
        scored = np.where(np.isnan(blended), centre, blended)
        choice = Choice(
            tuple(names),
            alone.mean(axis=1),
            np.array([mean_and_error(gap, trials.row)[1] for gap in alone - alone[0]]),
            weights[kind].mean(axis=0),
            float(trials.errors(self.metric, scored).mean()),
            Doubts.of(trials, blended, blend.donors),
        )
        return replace(blend, weights=weights), choice

    def _errors(
        self, trials: Trials, fills: Floats, scale: Scale, weights: Floats
    ) -> Floats:
        mixed = mix(trials.queries, fills, weights[:, None], scale)
        return trials.errors(self.metric, place(trials.queries, mixed))

    def _thinned(
        self,
        members: tuple[Member, ...],
        weights: Floats,
        errors: Callable[[Floats], Floats],
        row: Ints,
        kind: int,
    ) -> Floats:
        """Where time counts: with one slow member at most, if it leads and pays, or
        if the trials cannot tell and the rows have parts for it to use.
        """
        slow = np.array([_is_slow(member.method) for member in members])
        if not self.price or not weights[slow].any():
            return weights
        one, none = weights * ~slow, close(weights * ~slow)
        # Context that shows in the parts is no mere complication: to drop it for want
        # of proof costs up to 2%.
        informed = np.array([member.method.uses_context for member in members])
        alike = informed == informed[lowest(1 - weights * slow)]
        one[_simplest(weights * slow * alike, errors, row)] = weights[slow].sum()
        if not none.any():
            return one
        least = errors(one)
        gaps = (errors(none) - least) / (least.mean() + 1e-300)
        gain, doubt = mean_and_error(gaps, row)
        unsure = kind != CONTEXT_ONLY and doubt > MOST_DOUBT
        leads = slow[lowest(1 - weights)]  # what it adds to a better one may be luck
        return one if unsure or (leads and gain >= self.price) else none


def _simplest(weights: Floats, errors: Callable[[Floats], Floats], row: Ints) -> int:
    """Of the members with a weight, the first that is within a standard error of the
    heaviest: the one-standard-error rule. Later members have more axes, and cost more.
    """
    alone, best = np.eye(len(weights)), int(lowest(1 - weights))
    for member in np.flatnonzero(weights[:best]).tolist():
        gap, error = mean_and_error(errors(alone[member]) - errors(alone[best]), row)
        if gap < error:
            return member
    return best


def _is_slow(method: Method) -> bool:
    """All are but ridge regression and the context's own prediction."""
    return not isinstance(method, local.Local) or method.recipe.kriging


def _without(rows: Rows, source: str | None) -> Rows:
    if not rows.context or not source:
        return rows
    return replace(rows, context=rows.context.without(source))


def _by_error(names: list[str], errors: Floats, row: Ints, kind: int) -> Floats:
    """From each member's error in each trial. A rival that clearly loses gets none."""
    prior = np.array([PRIOR_WEIGHTS.get(name, 1.0) for name in names])
    gap, error = np.transpose([mean_and_error(e, row) for e in errors - errors[0]])
    out = (prior < 1) & (gap > error)
    if kind == PARTS_ONLY:
        out |= [name in WITH_CONTEXT for name in names]
    means = np.where(out, np.inf, errors.mean(axis=1) + 1e-300)
    sharpness = RIVALS_SHARPNESS if prior.min() < 1 else SHARPNESS
    weights = prior * (means.min() / means) ** sharpness
    weights *= weights >= LEAST_WEIGHT * weights.sum()
    return weights / weights.sum()
