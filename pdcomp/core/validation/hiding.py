"""Hide a table's own patterns of gaps in rows whose truth is known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pdcomp.core.arrays import (
    Bools,
    Floats,
    Ints,
    distinct_rows,
    ranges,
    row_dots,
    row_sums,
    run_lengths,
)
from pdcomp.core.constraints.total import Total
from pdcomp.core.context.order import natural_order
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import NOISE_REACH, Queries
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.distances import MAX_JSD, METRICS, Metric
from pdcomp.core.simplex import close

MOST_HELD = 0.25  # of the donors, in one repeat
MOST_REPEATS = 8
RETRIES = 3
FAILED = 10.0  # an Aitchison distance


def random_gaps(shape: tuple[int, ...], hidden: int, rng: np.random.Generator) -> Bools:
    """So many parts of each row, but not all."""
    return rng.random(shape).argsort(axis=1) < np.clip(hidden, 1, shape[1] - 1)


def random_templates(donors: Table, total: Total, rng: np.random.Generator) -> Queries:
    """Stand-ins for a table without gaps: rows that lack 30% of their parts."""
    rows = donors.take(rng.integers(len(donors), size=min(200, -(-len(donors) // 10))))
    shape = rows.values.shape
    gaps = random_gaps(shape, max(2, round(0.3 * shape[1])), rng)
    totals = rows.sums if total.kind == "exact" else total.value
    damaged = Table.of(np.where(gaps, np.nan, rows.values))
    return Queries.plain(damaged, totals, total.noise)


@dataclass(frozen=True)
class Trials(ByRow):
    """Donors that have become queries."""

    row: Ints  # the donor behind each
    template: Ints  # the real query whose pattern it copies
    queries: Queries
    truth: Floats
    scored: Bools  # the hidden cells that were measured

    def errors(self, metric: Metric, fills: Floats) -> Floats:
        errors = METRICS[metric](np.where(self.scored, fills, self.truth), self.truth)
        # Where nothing gave the fill a scale, it counts as a bad one.
        worst = MAX_JSD if metric == "jsd" else FAILED
        return np.where(np.isnan(errors), worst, errors)

    def rescaled(self, fills: Floats) -> Floats:
        """The fills, scaled to the remainder where that is exact."""
        queries, fills = self.queries, fills * self.queries.target
        exact = (queries.noise == 0) & ~np.isnan(queries.remainder)
        scaled = close(fills) * queries.remainder[:, None]
        return np.where(exact[:, None], scaled, fills)


def eligible_rows(donors: Table, templates: Queries) -> Ints:
    """The donors of the groups that have gaps."""
    in_play = np.flatnonzero(np.isin(donors.group, templates.group))
    grouped = (templates.group != WHOLE_TABLE).all() and len(in_play) > 1
    return in_play if grouped else np.arange(len(donors))


def leave_one_out(
    donors: Table, templates: Queries, chosen: Ints, rng: np.random.Generator
) -> Trials:
    """Hide the chosen templates' gaps. All donors stay, as none donates to itself."""
    rows = eligible_rows(donors, templates)
    if donors.measured is not None:  # those that could never be scored take no turn
        useful = donors.measured[rows] @ np.any(templates.target, axis=0)
        rows = rows[useful] if useful.any() else rows
    rows = np.resize(rng.permutation(rows), len(chosen))
    row = _lenders(donors, templates.target[chosen], rows, rng)
    return _trials(donors, donors, row, templates, chosen)


def folds(
    donors: Table,
    templates: Queries,
    trials: int,
    repeats: int | None,
    rng: np.random.Generator,
    chosen: Ints | None = None,
) -> list[tuple[Ints, Trials]]:
    """Repeated leave-N-out: for each repeat the donors that are left, and its trials.

    With ``repeats``, each holds out as many rows as there are templates, if it can.
    """
    eligible = eligible_rows(donors, templates)
    most = len(templates) if repeats else len(eligible) // MOST_REPEATS
    held = held_out(len(eligible), min(trials, most))
    if repeats is None:
        repeats = min(MOST_REPEATS, -(-trials // held))
        patterns = len(distinct_rows(templates.target)[0])
        trials = min(trials, held * repeats * patterns)
    else:
        trials = held * repeats
    if donors.context is not None and chosen is None:
        pairs = islice(in_runs(donors.take(eligible), templates, held, rng), repeats)
        masks = [(eligible[rows], eligible[rows], some) for rows, some in pairs]
    else:
        chosen = rng.integers(len(templates), size=trials) if chosen is None else chosen
        dealt = np.array_split(rng.permutation(chosen), repeats)
        turns, masks = take_turns(eligible, held, rng), []
        for some, rows in zip(dealt, turns, strict=False):
            hidden = templates.target[some], np.resize(rows, len(some))
            masks.append((rows, _lenders(donors, *hidden, rng), some))
    result: list[tuple[Ints, Trials]] = []
    for rows, row, template in masks:
        left = np.delete(np.arange(len(donors)), rows)
        if len(found := _trials(donors, donors.take(left), row, templates, template)):
            result.append((left, found))
    return result


def held_out(rows: int, wanted: int) -> int:
    return max(1, min(wanted, int(MOST_HELD * rows)))


def take_turns(rows: Ints, held: int, rng: np.random.Generator) -> Iterator[Ints]:
    """The rows to hold out in each repeat; none comes again before all have been."""
    while True:
        queue = rng.permutation(rows)
        yield from queue[: len(rows) - len(rows) % held].reshape(-1, held)


def in_runs(
    rows: Table, templates: Table, held: int, rng: np.random.Generator
) -> Iterator[tuple[Ints, Ints]]:
    """For each repeat, rows and their templates. Gaps that follow one another in time
    or space are copied together, to rows that do. Row order has no say.
    """
    order, (ordered, starts) = natural_order(rows), _runs(rows, templates)
    lengths = np.minimum(run_lengths(starts, len(ordered)), held)
    while True:
        run = rng.integers(len(starts), size=held)
        run = run[np.cumsum(lengths[run]) <= held]
        # Spaced out at random, so that no two overlap.
        free = len(rows) - lengths[run].sum()
        first = np.sort(rng.choice(free + 1, len(run), replace=len(run) > free))
        first += np.cumsum(lengths[run]) - lengths[run]
        copied = ordered[ranges(starts[run], lengths[run])]
        yield order[ranges(first, lengths[run])], copied


def _runs(rows: Table, templates: Table) -> tuple[Ints, Ints]:
    """The templates in their natural order, and where in it each run of gaps starts."""
    if templates.context is None or rows.context is None:
        return np.arange(len(templates)), np.arange(len(templates))
    others = rows.take(~np.isin(rows.position, templates.position))
    both = Table.concat(
        [Table.of(t.values, context=t.context) for t in (templates, others)]
    )
    order = natural_order(both)
    assert both.context is not None
    gaps, entity = np.isnan(both.values[order]), both.context.entity[order]
    goes_on = np.any(gaps[1:] & gaps[:-1], axis=1)
    goes_on &= np.all(entity[1:] == entity[:-1], axis=1)
    goes_on &= both.context.options != ["covariates"]
    own = order < len(templates)
    return order[own], np.flatnonzero(np.append(True, ~goes_on)[own])


def _lenders(
    donors: Table, target: Bools, rows: Ints, rng: np.random.Generator
) -> Ints:
    """The rows; or for one that measured little of its target, a better one of them."""
    if donors.measured is None or not len(rows):
        return rows
    tried = np.column_stack([rows, rng.choice(rows, (len(rows), RETRIES))])
    measured = (donors.measured[tried] & target[:, None]).sum(axis=2)
    return tried[np.arange(len(rows)), measured.argmax(axis=1)]


def mean_and_error(errors: Floats, row: Ints) -> tuple[float, float]:
    """The mean and its standard error; a row that is scored twice counts once."""
    known = ~np.isnan(errors)
    if not known.any():
        return np.nan, np.nan
    errors, (distinct, row) = errors[known], np.unique(row[known], return_inverse=True)
    mean, count = errors.mean(), len(distinct)
    if count < 2:
        return float(mean), np.nan
    spread = np.bincount(row, errors - mean).std(ddof=1)
    return float(mean), float(spread * np.sqrt(count) / len(errors))


def _trials(
    donors: Table, left: Table, row: Ints, templates: Queries, template: Ints
) -> Trials:
    like, rows = templates.take(template), donors.take(row)
    # What was filled in a donor is a gap again, since the hidden cells had a say in it.
    measured = rows.lendable
    own_gaps = ~measured & like.observed
    target = like.target | (own_gaps & ~like.splits_aggregate[:, None])
    exact, noise = row_dots(rows.values, target), like.noise
    if noise.any():
        # In the donors' units, which a reference table need not share with the rows.
        usual = donors.sums.mean()
        total = np.where(noise > 0, like.remainder + row_sums(like.known), 1)
        noise = noise * usual / total
        exact += np.clip(usual - rows.sums, -NOISE_REACH * noise, NOISE_REACH * noise)
    values = np.where(like.observed & measured, rows.values, np.nan)
    queries = replace(
        Queries.plain(replace(rows, values=values, measured=None), np.nan),
        target=target,
        wanted=target,
        aggregate_parts=like.aggregate_parts,
        aggregate_sums=row_dots(like.aggregate_parts, rows.values[:, None]),
        remainder=np.where(np.isnan(like.remainder), np.nan, exact),
        noise=noise,
    )
    counts, itself = DonorCounts.of(left), measured * (left is donors)
    alone = np.any(like.target & (counts.lenders(queries) <= itself), axis=1)
    queries.group[alone | (like.group == WHOLE_TABLE)] = WHOLE_TABLE
    # As in a plan: no donor is asked where there is no room, no scale, or no donor.
    scaled = (row_sums(queries.known) > 0) | ~np.any(like.covered, axis=1)
    has_room = (queries.remainder != 0) | (noise > 0)
    asked = (queries.remainder > 0) | (scaled & has_room)
    if counts.by_part is not None:
        asked &= np.all(~target | (counts.by_part[WHOLE_TABLE] > itself), axis=1)
    scored = like.target & measured
    trials = Trials(row, template, queries, rows.values, scored)
    return trials[asked & np.any(scored, axis=1)]
