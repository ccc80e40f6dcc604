"""The method's held-out fills of the donors, from which the draws learn its errors."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, slices
from pdcomp.core.blend import Blend
from pdcomp.core.constraints.meeting import place
from pdcomp.core.data.queries import Queries
from pdcomp.core.validation.clumps import Clumps
from pdcomp.core.validation.hiding import (
    MOST_REPEATS,
    Trials,
    deal,
    eligible_rows,
    trials_of,
)
from pdcomp.core.validation.scoring import Predictor, cross_validate
from pdcomp.core.validation.tuning import BLOCK_TRIALS
from pdcomp.core.workers import Workers

# With so many donors for each of a part's gaps, using no more of them widens the
# interval of the gaps' mean by a tenth at most.
DONORS_PER_GAP = 4
LEAST_DONORS = 400  # eight pools, so that a pool's donors are alike
MOST_CELLS = 2**21  # of the trials' parts, which bounds time and memory
TRIED = 8  # templates for each trial; one of so many has about the right gaps
LEAST_BLOCKS = 40  # about a pool's worth, since the rows of a block err alike


class Errors(NamedTuple):
    trials: Trials
    fills: Floats
    block: Ints  # trials of one block were hidden together


def held_out(
    blend: Blend,
    templates: Queries,
    cells: Bools,
    clumps: Clumps,
    rng: np.random.Generator,
    workers: Workers,
) -> Errors | None:
    """Hide each part that has ``cells`` once in each of enough donors, in the company
    of a real gap's other gaps and in blocks like its clump.
    """
    donors = blend.donors
    rows = eligible_rows(donors, templates)
    if len(rows) < 2:
        return None
    held = len(rows) if blend.context is None else -(-len(rows) // MOST_REPEATS)
    dealt = deal(donors, rows, None if blend.context is None else clumps, held, rng)
    turn, block = np.zeros((2, len(donors)), dtype=int)
    for number, some in enumerate(dealt):
        turn[some.row], block[some.row] = number, some.block
    # Each turn is a new fit, so take the donors from as few as have blocks enough.
    together = -(-LEAST_BLOCKS * len(dealt) // (block.max() + 1))
    rows = rows[np.lexsort((rng.random(len(rows)), turn[rows] // together))]
    row, template = _covering(donors.lendable[rows], cells, rng)
    row = rows[row]

    def tasks_of(number: int) -> list[tuple[Predictor[Trials], Trials]]:
        rest, own = blend, turn[row] == number
        if blend.context is not None:  # else no row donates to itself anyway
            left = np.delete(np.arange(len(donors)), dealt[number].row)
            if not len(left):
                return []
            rest = blend.with_donors(donors.take(left), Workers())
        found = trials_of(donors, rest.donors, row[own], templates, template[own])
        runs = slices(len(found), BLOCK_TRIALS)
        return [(partial(_fills, rest), found[run]) for run in runs]

    by_turn = workers.map(tasks_of, np.unique(turn[row]).tolist(), "holding out")
    tasks = [task for some in by_turn for task in some]
    if not tasks:
        return None
    scores = cross_validate(tasks, workers, "learning the errors")
    return Errors(scores.hidden, scores.fills[0], block[scores.hidden.row])


def _fills(blend: Blend, trials: Trials) -> Floats:
    return place(trials.queries, blend.estimate(trials.queries, Workers()))[None]


def _covering(
    measured: Bools, cells: Bools, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Pairs of a row and a template that hide each part in its first rows."""
    counts, width = cells.sum(axis=0), cells.shape[1]
    wanted = np.maximum(DONORS_PER_GAP * counts, LEAST_DONORS) * (counts > 0)
    wanted = wanted.clip(max=MOST_CELLS // width**2 + LEAST_DONORS)
    open_ = measured & (np.cumsum(measured, axis=0) <= wanted)
    by_part, first = np.nonzero(cells.T)[1], np.cumsum(counts) - counts
    pairs, row = [np.zeros((2, 0), dtype=int)], np.flatnonzero(open_.any(axis=1))
    room = MOST_CELLS // width
    while len(row) and room > 0:
        part = np.argmax(open_[row] * (1 + rng.random((len(row), width))), axis=1)
        tried = by_part[
            first[part] + rng.integers(counts[part], size=(TRIED, len(row)))
        ]
        # A donor's own gaps add to the template's, which would make trials too hard.
        excess = np.sum(cells[tried] | ~measured[row], 2) - cells[tried[0]].sum(axis=1)
        template = tried[np.abs(excess).argmin(axis=0), np.arange(len(row))]
        pairs.append(np.array([row, template]))
        open_[row] &= ~cells[template]
        room, row = room - len(row), row[open_[row].any(axis=1)]
    rows, templates = np.hstack(pairs)
    return rows, templates
