"""Weigh methods against each other by cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.blend import CONTEXT_ONLY, KINDS, PARTS_ONLY, Blend, Member, mix
from pdcomp.core.constraints.meeting import place
from pdcomp.core.context.expectation import Expectation, Rows
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.table import Table
from pdcomp.core.distances import Metric
from pdcomp.core.methods import METHODS
from pdcomp.core.methods.base import Method
from pdcomp.core.methods.lending import split
from pdcomp.core.methods.local import method as local
from pdcomp.core.simplex import Scale
from pdcomp.core.validation.doubts import worse_than_median
from pdcomp.core.validation.hiding import Trials, folds, mean_and_error
from pdcomp.core.validation.tuning import Tuned, lowest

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
JSD_GRID = {"alpha": (0.1, 0.5, 1.0), "k": (2, 5, 10, 20)}
LEAST_TRIALS, MOST_TRIALS = 60, 300
SHARES = 10  # fitted weights are multiples of one over this
# They replace the default ones gradually, as their lead grows from one to the other.
STANDARD_ERRORS = (1.0, 3.0)
CAUTION = 1.0  # standard errors more without context, where the lead is rarely beaten
SHARPNESS = 16  # by default, a member with 4% more error gets half the weight
# The rivals are seldom better than the lead, and often seem so by luck.
PRIOR_WEIGHTS = {"linear": 0.5, "jsd": 0.15, "lm": 0.15}
CLEAR_LOSS = 1.0  # standard errors


@dataclass(frozen=True)
class Choice:
    """What cross-validation found. The first candidate is the lead."""

    candidates: tuple[str, ...]
    errors: Floats
    standard_errors: Floats  # of each one's gap to the first
    weights: Floats  # over all the trials
    error: float  # of the blend
    worse: Ints  # the parts in which it loses to their medians
    # The blend's error without each kind of context, if that was asked for.
    without: Mapping[str, float] | None = None


def choose(
    lead: Member,
    templates: Queries,
    closed: bool,
    metric: Metric,
    settings: Settings,
    worth: bool,
) -> tuple[Blend, Choice | None]:
    """Blend ``lead`` with its rivals, and with the methods that use context."""
    donors, some = lead.method.donors, templates[:1000]
    # A query that is asked part by part costs more, and tells more.
    most = int(MOST_TRIALS * len(some) / len(split(some, lead.method.counts)[0]))
    wanted = min(most, len(templates)) if donors.context is None else most
    trials, rng = max(LEAST_TRIALS, wanted), np.random.default_rng(settings.seed)
    held = []
    if len(donors) > 2:
        held = folds(donors, templates, trials, settings.repeats, rng)
    contest = _Contest(lead, held, closed, metric, settings, {})
    blend, choice = contest.run()
    if choice is None or donors.context is None or not worth:
        return blend, choice
    without = {option: contest.run(option)[1] for option in donors.context.options}
    return blend, replace(choice, without={o: c.error for o, c in without.items() if c})


@dataclass(frozen=True)
class _Contest:
    lead: Member
    held: list[tuple[Ints, Trials]]
    closed: bool
    metric: Metric
    settings: Settings
    known: dict[str, tuple[Tuned, Floats]]  # the fills that no context would change

    def run(self, without: str | None = None) -> tuple[Blend, Choice | None]:
        blend = self._candidates(_without(self.lead.method.donors, without))
        if len({row for _, some in self.held for row in some.row.tolist()}) < 2:
            return blend, None
        trials = Trials.concat([some for _, some in self.held])
        workers = self.settings.workers.quiet()
        repeats, kinds = [], []
        for left, some in self.held:
            rest = blend.with_donors(blend.donors.take(left), workers)
            queries, kind = rest.informed(_without(some.queries, without), workers)
            repeats.append((rest, queries))
            kinds.append(kind)

        def fill(index: int) -> tuple[Member, Floats]:
            """The member at its best point, and its fills of the trials."""
            member = blend.members[index]
            if member.name in WITH_CONTEXT or member.name not in self.known:
                tuned, pieces = member.tuned, []
                grid = tuned.grid if index else tuned.grid.only(tuned.pooled)
                for rest, queries in repeats:
                    found = rest.members[index].method.estimate(queries, grid, workers)
                    pieces.append(place(queries, found))
                fills = np.hstack(pieces)
                scores = trials.errors(self.metric, fills).mean(axis=1)
                best = int(lowest(scores))
                tuned = Tuned(grid, scores, best) if index else tuned
                self.known[member.name] = tuned, fills[best]
            tuned, fills = self.known[member.name]
            return replace(member, tuned=tuned), fills

        every = range(len(blend.members))
        tried = self.settings.workers.serial().map(fill, every, "choosing")
        members = tuple(member for member, _ in tried)
        fills = np.array([own for _, own in tried])
        kind, weights = np.concatenate(kinds), blend.weights.copy()
        scale, alone = Scale(blend.donors.has_zero), trials.errors(self.metric, fills)
        names = [member.name for member in members]
        for own in np.unique(kind).tolist():
            rows = np.flatnonzero(kind == own)
            weights[own] = _by_error(names, alone[:, rows], trials.row[rows], own)
            caution = CAUTION * (own == PARTS_ONLY)
            weights[own] = self._weights(
                trials[rows], fills[:, rows], scale, weights[own], caution
            )
        blended = trials.rescaled(mix(fills, weights[kind].T, scale))
        choice = Choice(
            tuple(names),
            alone.mean(axis=1),
            np.array([mean_and_error(gap, trials.row)[1] for gap in alone - alone[0]]),
            weights[kind].mean(axis=0),
            float(trials.errors(self.metric, blended).mean()),
            worse_than_median(trials, blended, blend.donors),
        )
        return Blend(members, weights, blend.context), choice

    def _candidates(self, donors: Table) -> Blend:
        """With the weights to use where cross-validation cannot tell."""
        lead, seed = self.lead, self.settings.seed
        kinds, context = RIVALS if self.settings.method == "auto" else {}, None
        if donors.context is not None:
            context = Expectation.fit(donors, self.closed)
            donors = context.of(donors, self.settings.workers)
            tells = context.model.tells
            kinds = WITH_CONTEXT if tells else kinds | {"context": local.Expected}
        members = [replace(lead, method=type(lead.method)(donors, seed))]
        for name, kind in kinds.items():
            given = JSD_GRID if name == "jsd" else {}
            grid = kind.grid(given, has_zero=donors.has_zero)
            if name in WITH_CONTEXT:
                grid = lead.tuned.grid.only(lead.tuned.pooled)
            if not (kind.needs_logs and donors.has_zero):
                members.append(Member(name, kind(donors, seed), Tuned.untuned(grid)))
        weights = np.zeros((len(KINDS), len(members)))
        weights[:, 0] = 1
        if context is not None:
            weights[CONTEXT_ONLY] = [member.name == "context" for member in members]
        return Blend(tuple(members), weights, context)

    def _weights(
        self,
        trials: Trials,
        fills: Floats,
        scale: Scale,
        default: Floats,
        caution: float,
    ) -> Floats:
        """Add the member that helps most, a share at a time; then shrink."""

        def errors(weights: Floats) -> Floats:
            mixed = mix(fills, weights[..., None], scale)
            return trials.errors(self.metric, trials.rescaled(mixed))

        shares, members = np.zeros(len(default)), np.eye(len(default))
        for _ in range(SHARES):
            shares[lowest(errors(shares + members).mean(axis=1))] += 1
        gain, error = mean_and_error(errors(default) - errors(shares), trials.row)
        lead = np.nan_to_num(gain / (error + 1e-300)) - caution
        trust = np.interp(lead, STANDARD_ERRORS, [0, 1])
        return _rounded(trust * shares / SHARES + (1 - trust) * default)


def _without(rows: Rows, option: str | None) -> Rows:
    if not rows.context or not option:
        return rows
    return replace(rows, context=rows.context.without(option))


def _by_error(names: list[str], errors: Floats, row: Ints, kind: int) -> Floats:
    """From each member's error in each trial. A rival that clearly loses gets none."""
    prior = np.array([PRIOR_WEIGHTS.get(name, 1.0) for name in names])
    gap, error = np.transpose([mean_and_error(e, row) for e in errors - errors[0]])
    out = (prior < 1) & (gap > CLEAR_LOSS * error)
    if kind == PARTS_ONLY:
        out |= [name in WITH_CONTEXT for name in names]
    means = np.where(out, np.inf, errors.mean(axis=1) + 1e-300)
    sharpness = SHARPNESS / (2 if prior.min() < 1 else 1)
    return _rounded(prior * (means.min() / means) ** sharpness)


def _rounded(weights: Floats) -> Floats:
    """Closed, and without the members that are too slight to be worth their time."""
    weights = weights * (weights >= weights.sum() / (2 * SHARES))
    return weights / weights.sum()
