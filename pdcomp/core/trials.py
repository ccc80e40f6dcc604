"""Repeated leave-N-out: hide the table's patterns in donors, whose truth is known."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows, row_dots, row_sums
from pdcomp.core.distances import MAX_JSD, METRICS, Metric
from pdcomp.core.donors import Pool
from pdcomp.core.queries import (
    NO_DONOR,
    NOISE_REACH,
    WHOLE_TABLE,
    Donors,
    Estimate,
    Queries,
)
from pdcomp.core.totals import Total, place

MOST_HELD = 0.25  # of the donors, in one repeat


@dataclass(frozen=True)
class Split:
    """One repeat: some donors are held out, and become queries."""

    pool: Pool
    held: Ints
    row: Ints  # the donor behind each query
    template: Ints  # the real query whose pattern each one copies
    queries: Queries

    @property
    def donors(self) -> Donors:
        kept = np.ones(len(self.pool.donors), dtype=bool)
        kept[self.held] = False
        return self.pool.donors.take(kept)

    def truth(self, positions: Ints) -> tuple[Floats, Bools]:
        """The true rows, and which of their cells are there to be scored."""
        rows = self.row[positions]
        scored = self.queries.target[positions]
        if self.pool.real is not None:
            scored = scored & self.pool.real[rows]
        return self.pool.donors.values[rows], scored

    def errors(self, metric: Metric, positions: Ints, estimate: Estimate) -> Floats:
        truth, scored = self.truth(positions)
        filled = np.where(scored, place(self.queries.take(positions), estimate), truth)
        errors = METRICS[metric](filled, truth)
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
        pool: Pool,
        templates: Queries,
        repeats: int | None,
        budget: int,
        most_repeats: int,
    ) -> Design:
        eligible = np.arange(len(pool.donors))
        if (templates.group != WHOLE_TABLE).all():
            in_play = np.flatnonzero(np.isin(pool.donors.group, templates.group))
            eligible = in_play if len(in_play) > 1 else eligible
        most = max(1, min(budget, int(MOST_HELD * len(eligible))))
        held = min(len(templates), most)
        if repeats is not None:
            return cls(eligible, held, repeats, held * repeats)
        # Holding out a twentieth changes little, and spares many repeats.
        held = min(most, max(held, -(-len(eligible) // most_repeats)))
        repeats = min(most_repeats, -(-budget // held))
        patterns = len(distinct_rows(templates.target)[0])
        return cls(eligible, held, repeats, min(budget, held * repeats * patterns))

    def splits(
        self, pool: Pool, templates: Queries, chosen: Ints, rng: np.random.Generator
    ) -> list[Split]:
        """Deal the chosen templates among the repeats; donors take turns to be held."""
        splits = []
        queue = self.eligible[:0]
        for template in np.array_split(rng.permutation(chosen), self.repeats):
            if len(queue) < self.held:
                queue = rng.permutation(self.eligible)
            held, queue = queue[: self.held], queue[self.held :]
            split = _split(pool, held, templates, template)
            if len(split.row):
                splits.append(split)
        return splits


def random_templates(pool: Pool, total: Total, rng: np.random.Generator) -> Queries:
    """Stand-ins for a table without gaps: rows that lack 30% of their parts."""
    count, width = min(200, -(-len(pool.donors) // 10)), pool.donors.values.shape[1]
    values = pool.donors.values[rng.integers(len(pool.donors), size=count)]
    hidden = min(width - 1, max(2, round(0.3 * width)))
    totals = row_sums(values) if total.kind == "exact" else total.value
    values[rng.random(values.shape).argsort(axis=1) < hidden] = np.nan
    return replace(Queries.plain(values, totals), noise=np.full(count, total.noise))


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


def _split(pool: Pool, held: Ints, templates: Queries, template: Ints) -> Split:
    like = templates.take(template)
    row = np.resize(held, len(template))
    truth = pool.donors.values[row]
    exact = row_dots(truth, like.target)
    noise = like.noise
    if noise.any():
        # In the donors' units, which a reference table need not share with the rows.
        noisy, usual = noise > 0, row_sums(pool.donors.values).mean()
        noise = noise * usual / np.where(noisy, like.mass + row_sums(like.known), 1)
        reach = NOISE_REACH * noise
        exact += np.clip(usual - row_sums(truth), -reach, reach)
    group = pool.donors.group[row]
    gone = np.bincount(pool.donors.group[held] + 1, minlength=len(pool.supply.count))
    alone = pool.supply.count[group] <= gone[group + 1]
    queries = replace(
        like,
        values=np.where(like.observed, truth, np.nan),
        subtotals=row_dots(like.lumps, truth[:, None]),
        mass=np.where(np.isnan(like.mass), np.nan, exact),
        noise=noise,
        group=np.where(alone | (like.group == WHOLE_TABLE), WHOLE_TABLE, group),
        own=np.full(len(row), NO_DONOR),
    )
    # As in a plan: no donor is asked where there is no room, or no scale.
    asked = (queries.mass > 0) | (
        (row_sums(queries.known) > 0) & ((queries.mass != 0) | (queries.noise > 0))
    )
    return Split(pool, held, row[asked], template[asked], queries.take(asked))
