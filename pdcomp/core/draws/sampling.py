"""Draw from a hot deck of near donors, centred on the method's fill."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, slices
from pdcomp.core.blend import Blend
from pdcomp.core.constraints.meeting import place
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.draws.donors import LEAST_POOL, POOL, Pools
from pdcomp.core.draws.spread import Spread
from pdcomp.core.simplex import PartScales
from pdcomp.core.validation.hiding import Trials, folds, leave_one_out
from pdcomp.core.workers import Workers

TRIALS = 400
BLOCK_CELLS = 2**17


def draw_targets(
    blend: Blend,
    queries: Queries,
    estimate: Estimate,
    m: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Floats, Bools]:
    """(draw, cell) for the targets' cells, query by query; and who had few donors."""
    if not len(queries):
        return np.zeros((m, 0)), np.zeros(0, dtype=bool)
    pools = Pools(blend.donors, queries)
    spread = _calibrated(blend, queries, pools, rng, workers.quiet())
    pool, counts = pools.of(queries, rng, workers)
    fills = np.nan_to_num(place(queries, estimate))
    # A Bayesian bootstrap of the donors, which all the rows of a draw share.
    distinct, member = np.unique(pool, return_inverse=True)
    member = member.reshape(pool.shape)
    weights = rng.standard_exponential((len(distinct), m), dtype=np.float32)
    chance = rng.random((len(queries), m), dtype=np.float32)

    def draw(run: slice) -> Floats:
        block = queries.take(run)
        values = spread.values(block, fills[run], pools.donations(block, pool[run]))
        picked = _pick(weights, member[run], chance[run])
        query, part = np.nonzero(block.target)
        return values[query[:, None], picked[query], part[:, None]].T

    step = BLOCK_CELLS // max(8 * m, POOL * queries.values.shape[1])
    draws = workers.map(draw, slices(len(queries), step), "drawing")
    return np.hstack(draws), counts < LEAST_POOL


def _pick(weights: Floats, member: Ints, chance: Floats) -> Ints:
    """(query, draw): a place in the pool, with probability as its donor's weight."""
    reached = weights[member.T]
    for rank in range(1, POOL):
        reached[rank] += reached[rank - 1]
    return (reached[:-1] < chance * reached[-1]).sum(axis=0, dtype=np.int8)


def _calibrated(
    blend: Blend,
    templates: Queries,
    pools: Pools,
    rng: np.random.Generator,
    workers: Workers,
) -> Spread:
    """The spread that covers hidden cells of the donors."""
    donors = blend.donors
    # A part that is never zero must not be drawn so.
    spread = Spread.of_donors(PartScales(np.any(donors.zeros, axis=0)))
    if len(donors) < 2 * LEAST_POOL:
        return spread
    if blend.context is None:
        chosen = rng.integers(len(templates), size=min(TRIALS, 8 * len(donors)))
        repeats = [(blend, leave_one_out(donors, templates, chosen, rng))]
    else:
        held = folds(donors, templates, TRIALS, None, rng)
        repeats = [
            (blend.with_donors(donors.take(left), workers), some) for left, some in held
        ]
    if not sum(len(some) for _, some in repeats):
        return spread
    trials = Trials.concat([some for _, some in repeats])
    fills = np.vstack(
        [place(t.queries, rest.estimate(t.queries, workers)) for rest, t in repeats]
    )
    scored = trials.scored & ~np.isnan(fills)
    if np.count_nonzero(scored) < 2 * LEAST_POOL:
        return spread
    pool, _ = pools.of(trials.queries, rng, workers)
    donations, fills = pools.donations(trials.queries, pool), np.nan_to_num(fills)
    return Spread.fit(spread.scale, trials, fills, donations, scored, len(donors))
