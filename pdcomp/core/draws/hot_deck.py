"""Multiple imputation: a hot deck of near donors, centred on the method's estimate.

docs/uncertainty.md gives the formulas.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums, slices
from pdcomp.core.blend import Blend
from pdcomp.core.constraints.meeting import place, target_amount
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.draws.donors import POOL, donations, donor_pools, usual_size
from pdcomp.core.simplex import Scale, close
from pdcomp.core.validation.hiding import folds
from pdcomp.core.workers import Workers

LEAST_POOL = 5  # with fewer, the draws understate the uncertainty
# A range read from a finite number of draws, and closed again, loses about 2 points.
COVERAGE = 0.92
CALIBRATION_ROWS = 400
CALIBRATION_REPEATS = 8
PRIOR_CELLS = 50  # the stretch of all parts together counts as this many cells of each
STRETCH_RANGE = (0.05, 3.0)
BLOCK_CELLS = 2**17


class Calibration(NamedTuple):
    pull: float  # how far a pool moves toward the method's estimate, from 0 to 1
    stretch: Floats  # by part


def draw_queries(
    blend: Blend,
    workers: Workers,
    queries: Queries,
    estimate: Estimate,
    rng: np.random.Generator,
    out: Floats,
    cells: Ints,
) -> Bools:
    """Write draws of the targets to ``out[:, cells]``; return who had few donors."""
    if not len(queries):
        return np.zeros(0, dtype=bool)
    donors = blend.donors
    scale = Scale(roots=donors.has_zero)
    size = usual_size(queries, donors)
    fit = _calibrate(blend, workers, queries, scale, size, rng)
    pool, counts = donor_pools(blend.members[0].method, queries, size, rng, workers)
    # A Bayesian bootstrap of the donors, which all the rows of a draw share.
    distinct, member = np.unique(pool, return_inverse=True)
    member = member.reshape(pool.shape)
    weights = rng.standard_exponential((len(distinct), len(out)), dtype=np.float32)
    chance = rng.random((len(queries), len(out)), dtype=np.float32)
    jitter = rng.standard_normal(chance.shape) if queries.noise.any() else None
    ends = np.concatenate([[0], np.cumsum(np.count_nonzero(queries.target, axis=1))])

    def draw(run: slice) -> None:
        block, found = queries.take(run), estimate[run]
        given = donations(block, donors, pool[run], size)
        given = _recentred(given, block, found, scale, fit)
        picked = _pick(weights, member[run], chance[run])
        query, part = np.nonzero(block.target)
        amounts = row_sums(given)
        values = close(given)[query[:, None], picked[query], part[:, None]]
        amount = np.take_along_axis(amounts, picked, axis=1).T
        if jitter is not None:
            block = replace(
                block, remainder=block.remainder + block.noise * jitter[run].T
            )
        amount = target_amount(block, amount, found.variance)
        out[:, cells[ends[run.start] : ends[run.stop]]] = values.T * amount[:, query]

    step = BLOCK_CELLS // max(len(out) * 8, POOL * queries.values.shape[1])
    workers.map(draw, slices(len(queries), step), "drawing")
    return counts < LEAST_POOL


def _pick(weights: Floats, member: Ints, chance: Floats) -> Ints:
    """(query, draw): a place in the pool, with probability as its donor's weight."""
    reached = weights[member.T]
    for rank in range(1, POOL):
        reached[rank] += reached[rank - 1]
    return (reached[:-1] < chance * reached[-1]).sum(axis=0, dtype=np.int8)


def _centre(queries: Queries, estimate: Estimate) -> Floats:
    """The estimate on the donations' footing: a noisy total has not been weighed in."""
    unweighed = (queries.noise > 0) & (row_sums(queries.known) > 0)
    amount = np.where(unweighed, np.nan, queries.remainder)
    centre = place(
        replace(queries, remainder=amount, noise=0 * queries.noise), estimate
    )
    return np.nan_to_num(centre)


def _recentred(
    given: Floats, queries: Queries, estimate: Estimate, scale: Scale, fit: Calibration
) -> Floats:
    """Move the pool toward the estimate, and stretch it.

    A part that is zero in some donor stays as the donors have it: to move its other
    donations would bias its mean.
    """
    centre = _centre(queries, estimate)[:, None]
    scaled = scale.forward(given)
    mean = scaled.mean(axis=1, keepdims=True)
    scaled -= mean
    mean += fit.pull * (scale.forward(centre) - mean)
    moved = scale.back(mean + scaled * fit.stretch)
    # Widening a skewed pool would raise its mean, and so bias pooled estimates.
    unwidened = scale.back(mean + scaled * np.minimum(fit.stretch, 1))
    moved *= unwidened.sum(axis=1, keepdims=True) / (
        moved.sum(axis=1, keepdims=True) + 1e-300
    )
    moved = np.where(given.all(axis=1, keepdims=True), moved, given)
    # A donation must still have somewhere to put a remainder.
    empty = (row_sums(moved) == 0) & queries.has_room[:, None]
    if empty.any():
        spare = np.where(row_sums(given)[..., None] > 0, given, centre)
        moved[empty] = spare[empty]
    return moved


def _calibrate(
    blend: Blend,
    workers: Workers,
    templates: Queries,
    scale: Scale,
    size: float | None,
    rng: np.random.Generator,
) -> Calibration:
    """Fit the pull and the stretch to hidden cells of the donors."""
    width = templates.values.shape[1]
    trials = list(_trials(blend, workers, templates, scale, size, rng))
    if not sum(len(trial[0]) for trial in trials):
        return Calibration(0.0, np.ones(width))
    part, truth, guess, low, high = map(np.concatenate, zip(*trials, strict=True))
    # Least squares, with weights under which no part or outlier dominates.
    weighted = guess / ((high - low) ** 2 + guess**2 + truth**2 + 1e-300)
    pull = float(np.clip(weighted @ truth / (weighted @ guess + 1e-9), 0, 1))
    miss = truth - pull * guess
    need = np.abs(miss) / np.maximum(np.where(miss < 0, -low, high), 1e-12)

    def log_stretch(cells: Floats) -> float:
        return float(np.log(np.clip(np.quantile(cells, COVERAGE), *STRETCH_RANGE)))

    counts = np.bincount(part, minlength=width)
    own = [log_stretch(need[part == j]) if counts[j] else 0 for j in range(width)]
    logs = (counts * own + PRIOR_CELLS * log_stretch(need)) / (counts + PRIOR_CELLS)
    return Calibration(pull, np.exp(logs))


def _trials(
    blend: Blend,
    workers: Workers,
    templates: Queries,
    scale: Scale,
    size: float | None,
    rng: np.random.Generator,
) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
    """By hidden cell: its part; then its truth, its estimate and its pool's 5% and 95%
    points, each less the pool's mean.
    """
    if len(blend.donors) < 2 * LEAST_POOL:
        return
    for left, split in folds(blend.donors, templates, CALIBRATION_ROWS, None, rng):
        donors, queries = blend.donors.take(left), split.queries
        learner = blend.with_donors(donors, workers)
        estimate = learner.estimate(queries, workers.quiet())
        pool, _ = donor_pools(
            learner.members[0].method, queries, size, rng, workers.quiet()
        )
        given = donations(queries, donors, pool, size)
        truth, scored = split.truth, split.scored
        query, part = np.nonzero(scored & given.all(axis=1))
        given = np.sort(scale.forward(given[query, :, part]), axis=1)
        mean = given.mean(axis=1)
        yield (
            part,
            scale.forward(truth[query, part]) - mean,
            scale.forward(_centre(queries, estimate)[query, part]) - mean,
            given[:, 1] - mean,
            given[:, -2] - mean,
        )
