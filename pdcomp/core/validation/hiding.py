"""Hide cells whose truth is known, as the table's own gaps lie.

The gaps' patterns are copied to other rows. Where gaps come in clumps, the rows are
hidden in blocks of the same size, or by whole entities: block cross-validation.

Roberts, D. R. et al. (2017). Cross-validation strategies for data with temporal,
spatial, hierarchical, or phylogenetic structure. Ecography 40, 913-929.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import (
    Bools,
    Ints,
    distinct_rows,
    row_dots,
    row_sums,
    run_starts,
)
from pdcomp.core.constraints.total import Total
from pdcomp.core.context.order import natural_order
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import NOISE_REACH, Queries
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.methods.lending import by_gap
from pdcomp.core.simplex import close
from pdcomp.core.validation.clumps import Clumps
from pdcomp.core.validation.scoring import Hidden

MOST_HELD = 0.25  # of the donors at once; with fewer left, errors are overstated
MOST_REPEATS = 8  # each is a new fit, and keeps 7 donors in 8
RETRIES = 3  # to find a row that measured what is to be hidden
# Incomplete donors are asked once for each gap, at the cost of a trial each time. More
# gaps of one row tell less than another row does, so a trial scores at most so many.
MOST_ASKS = 12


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
class Trials(Hidden):
    """Donors that have become queries."""

    template: Ints  # the real query whose pattern it copies
    queries: Queries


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
    return trials_of(donors, donors, row, templates, chosen)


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
        clumps, masks = Clumps.of(templates, donors), []
        for turn in islice(turns(donors, eligible, clumps, held, rng), repeats):
            # A large block is held out whole, but a sample of it is enough to score.
            some = np.sort(rng.permutation(len(turn.row))[:held])
            masks.append((turn.row, turn.row[some], turn.template[some]))
    else:
        chosen = rng.integers(len(templates), size=trials) if chosen is None else chosen
        dealt = np.array_split(rng.permutation(chosen), repeats)
        singles, masks = turns(donors, eligible, None, held, rng), []
        for some, turn in zip(dealt, singles, strict=False):
            hidden = templates.target[some], np.resize(turn.row, len(some))
            masks.append((turn.row, _lenders(donors, *hidden, rng), some))
    result: list[tuple[Ints, Trials]] = []
    for rows, row, template in masks:
        left = np.delete(np.arange(len(donors)), rows)
        if len(found := trials_of(donors, donors.take(left), row, templates, template)):
            result.append((left, found))
    return result


def held_out(rows: int, wanted: int) -> int:
    return max(1, min(wanted, int(MOST_HELD * rows)))


class Turn(NamedTuple):
    """Rows that are held out together."""

    row: Ints
    template: Ints  # the gap whose clump its block copies
    block: Ints


def turns(
    table: Table, rows: Ints, clumps: Clumps | None, held: int, rng: np.random.Generator
) -> Iterator[Turn]:
    """About ``held`` of the rows at a time; none comes again before all have been."""
    while True:
        dealt = deal(table, rows, clumps, held, rng)
        yield from dealt[: max(1, len(dealt) - (len(dealt[-1].row) < held))]


def deal(
    table: Table, rows: Ints, clumps: Clumps | None, held: int, rng: np.random.Generator
) -> list[Turn]:
    """Cut the rows into blocks, and deal those out so that neighbours come apart."""
    template: Ints = np.zeros(len(rows), int)
    block: Ints = np.arange(len(rows))
    if clumps is None or table.context is None:
        rows = rng.permutation(rows)
    else:  # row order has no say
        rows = rows[natural_order(table.take(rows))]
        template, block = _blocks(table.take(rows), clumps, rng)
    hands, count = -(-len(rows) // held), block[-1] + 1
    hand = rng.random((-(-count // hands), hands)).argsort(axis=1).ravel()
    order = np.lexsort((block, hand[block]))
    starts = np.flatnonzero(run_starts(block[order]))
    cuts = starts[run_starts(starts // held)][1:]
    return [Turn(rows[i], template[i], block[i]) for i in np.split(order, cuts)]


def _blocks(rows: Table, clumps: Clumps, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """For rows in their natural order: the template of each, and its block."""
    assert rows.context is not None
    whole, size = np.asarray(clumps.whole.any(axis=1)), clumps.size.max(axis=1)
    size = size.clip(max=max(1, int(MOST_HELD * len(rows))))
    ranked = np.lexsort(clumps.label.T)
    # A clump has a template for each of its rows, so a long one must not come oftener.
    chance = close(np.where(whole, 1e-12, 1 / size)[ranked])
    runs = rng.choice(ranked, len(rows), p=chance)
    block = np.searchsorted(np.cumsum(size[runs]), np.arange(len(rows)), side="right")
    template = runs[block]
    if whole.any():
        entity = np.cumsum(run_starts(rows.context.entity[:, 0])) - 1
        own = rng.choice(ranked, entity[-1] + 1)[entity]
        template = np.where(whole[own], own, template)
        block = np.where(whole[own], -1 - entity, block)
    return template, np.cumsum(run_starts(block)) - 1


def _lenders(
    donors: Table, target: Bools, rows: Ints, rng: np.random.Generator
) -> Ints:
    """The rows; or for one that measured little of its target, a better one of them."""
    if donors.measured is None or not len(rows):
        return rows
    tried = np.column_stack([rows, rng.choice(rows, (len(rows), RETRIES))])
    measured = (donors.measured[tried] & target[:, None]).sum(axis=2)
    return tried[np.arange(len(rows)), measured.argmax(axis=1)]


def trials_of(
    donors: Table, left: Table, row: Ints, templates: Queries, template: Ints
) -> Trials:
    """Give each row of the donors its template's gaps, to be filled from ``left``."""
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
    trials = Trials(row, rows.values, scored, template, queries)
    return trials[asked & np.any(scored, axis=1)]


def without_own_gaps(trials: Trials, templates: Queries) -> Trials:
    """A donor's own gaps are not scored. Unless they share a remainder with those that
    are, they need no fill.
    """
    queries = trials.queries
    shared = ~np.isnan(queries.remainder)[:, None]
    target = queries.target & (templates.target[trials.template] | shared)
    return replace(trials, queries=replace(queries, target=target, wanted=target))


def thinned(trials: Trials, lenders: DonorCounts, rng: np.random.Generator) -> Trials:
    """With at most `MOST_ASKS` gaps to fill. The others stay hidden all the same."""
    queries = trials.queries
    many = by_gap(queries, lenders) & (queries.target.sum(axis=1) > MOST_ASKS)
    if not many.any():
        return trials
    lots = np.where(trials.scored, rng.random(trials.scored.shape), np.inf)
    last = np.partition(lots, MOST_ASKS - 1, axis=1)[:, MOST_ASKS - 1, None]
    scored = trials.scored & ((lots <= last) | ~many[:, None])
    target = np.where(many[:, None], scored, queries.target)
    # What a known remainder is off by, through a noisy total, stays in it.
    off = queries.remainder - row_dots(trials.truth, queries.target)
    remainder = row_dots(trials.truth, target) + off
    queries = replace(queries, target=target, wanted=target, remainder=remainder)
    return replace(trials, scored=scored, queries=queries)
