"""Hide a table's own patterns of gaps in rows whose truth is known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows, row_dots, row_sums
from pdcomp.core.constraints.meeting import place
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import NOISE_REACH, Estimate, Queries
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.distances import MAX_JSD, METRICS, Metric

MOST_HELD = 0.25  # of the donors, in one repeat


def random_gaps(shape: tuple[int, ...], hidden: int, rng: np.random.Generator) -> Bools:
    """So many parts of each row, but not all."""
    return rng.random(shape).argsort(axis=1) < np.clip(hidden, 1, shape[1] - 1)


def random_templates(donors: Table, total: Total, rng: np.random.Generator) -> Queries:
    """Stand-ins for a table without gaps: rows that lack 30% of their parts."""
    rows = donors.take(rng.integers(len(donors), size=min(200, -(-len(donors) // 10))))
    shape = rows.values.shape
    gaps = random_gaps(shape, max(2, round(0.3 * shape[1])), rng)
    totals = rows.sums if total.kind == "exact" else total.value
    return Queries.plain(
        Table.of(np.where(gaps, np.nan, rows.values)), totals, total.noise
    )


def take_turns(rows: Ints, held: int, rng: np.random.Generator) -> Iterator[Ints]:
    """The rows to hold out in each repeat; none comes again before all have been."""
    while True:
        queue = rng.permutation(rows)
        yield from queue[: len(rows) - len(rows) % held].reshape(-1, held)


@dataclass(frozen=True)
class Split:
    """One repeat: some donors are held out, and become queries."""

    donors: Table  # those that are left
    row: Ints  # the donor behind each query
    template: Ints  # the real query whose pattern each one copies
    queries: Queries
    truth: Floats
    scored: Bools  # the hidden cells that were measured

    def errors(self, metric: Metric, estimate: Estimate, rows: slice) -> Floats:
        truth, filled = self.truth[rows], place(self.queries.take(rows), estimate)
        errors = METRICS[metric](np.where(self.scored[rows], filled, truth), truth)
        return np.where(np.isnan(errors), MAX_JSD, errors)  # nothing gave it a scale


@dataclass(frozen=True)
class Design:
    """How many rows to hold out, how often, and how many patterns to hide in each."""

    eligible: Ints
    held: int
    repeats: int
    trials: int

    @classmethod
    def choose(
        cls,
        donors: Table,
        templates: Queries,
        repeats: int | None,
        budget: int,
        most: int,
    ) -> Design:
        """For about ``budget`` trials in at ``most`` so many repeats, unless given."""
        eligible = np.arange(len(donors))
        if (templates.group != WHOLE_TABLE).all():
            in_play = np.flatnonzero(np.isin(donors.group, templates.group))
            eligible = in_play if len(in_play) > 1 else eligible
        most_held = max(1, min(budget, int(MOST_HELD * len(eligible))))
        held = min(len(templates), most_held)
        if repeats is not None:
            return cls(eligible, held, repeats, held * repeats)
        # Holding out a twentieth changes little, and spares many repeats.
        held = min(most_held, max(held, -(-len(eligible) // most)))
        repeats = min(most, -(-budget // held))
        patterns = len(distinct_rows(templates.target)[0])
        return cls(eligible, held, repeats, min(budget, held * repeats * patterns))

    def splits(
        self, donors: Table, templates: Queries, chosen: Ints, rng: np.random.Generator
    ) -> list[Split]:
        """Deal the chosen templates among the repeats."""
        dealt = np.array_split(rng.permutation(chosen), self.repeats)
        turns = zip(dealt, take_turns(self.eligible, self.held, rng), strict=False)
        splits = [_split(donors, held, templates, some) for some, held in turns]
        return [split for split in splits if len(split.row)]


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


def _split(donors: Table, held: Ints, templates: Queries, template: Ints) -> Split:
    like, row = templates.take(template), np.resize(held, len(template))
    rows, left = donors.take(row), donors.take(~np.isin(np.arange(len(donors)), held))
    exact, noise = row_dots(rows.values, like.target), like.noise
    if noise.any():
        # In the donors' units, which a reference table need not share with the rows.
        usual = donors.sums.mean()
        noise = (
            noise
            * usual
            / np.where(noise > 0, like.remainder + row_sums(like.known), 1)
        )
        exact += np.clip(usual - rows.sums, -NOISE_REACH * noise, NOISE_REACH * noise)
    damaged = replace(rows, values=np.where(like.observed, rows.values, np.nan))
    queries = replace(
        Queries.plain(damaged, np.nan),
        target=like.target,
        wanted=like.target,
        aggregate_parts=like.aggregate_parts,
        aggregate_sums=row_dots(like.aggregate_parts, rows.values[:, None]),
        remainder=np.where(np.isnan(like.remainder), np.nan, exact),
        noise=noise,
    )
    alone = DonorCounts.of(left).available(queries) <= 0
    queries.group[alone | (like.group == WHOLE_TABLE)] = WHOLE_TABLE
    scored = like.target if rows.measured is None else like.target & rows.measured
    # As in a plan: no donor is asked where there is no room, or no scale.
    asked = (queries.remainder > 0) | (
        (row_sums(queries.known) > 0) & ((queries.remainder != 0) | (noise > 0))
    )
    queries, truth = queries.take(asked), rows.values[asked]
    return Split(left, row[asked], template[asked], queries, truth, scored[asked])
