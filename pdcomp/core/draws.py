"""Multiple imputation: a hot deck of near donors, centred on the method's estimate.

docs/uncertainty.md gives the formulas.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdcomp.core import decks
from pdcomp.core.arrays import Bools, Floats, Ints, row_sums, slices
from pdcomp.core.decks import DECK
from pdcomp.core.imputer import Imputer, estimate_tuned
from pdcomp.core.methods import METHODS
from pdcomp.core.queries import Estimate, Queries
from pdcomp.core.simplex import close
from pdcomp.core.totals import place, target_mass
from pdcomp.core.trials import Design

LEAST_DECK = 5  # with fewer, the draws understate the uncertainty
# A range read from a finite number of draws, and closed again, loses about 2 points.
COVERAGE = 0.92
CALIBRATION_ROWS = 400
CALIBRATION_REPEATS = 8
PRIOR_CELLS = 50  # the stretch of all parts together counts as this many cells of each
STRETCH_RANGE = (0.05, 3.0)
BLOCK_CELLS = 2**17


@dataclass(frozen=True)
class Scale:
    """Where deviations are added: logs, or square roots if the table has zeros."""

    roots: bool

    def forward(self, values: Floats) -> Floats:
        return np.sqrt(values) if self.roots else np.log(np.maximum(values, 1e-300))

    def back(self, values: Floats) -> Floats:
        return np.maximum(values, 0) ** 2 if self.roots else np.exp(values)


class Calibration(NamedTuple):
    pull: float  # how far a deck moves toward the method's estimate, from 0 to 1
    stretch: Floats  # by part


def draw_queries(
    imputer: Imputer,
    queries: Queries,
    estimate: Estimate,
    rng: np.random.Generator,
    out: Floats,
    cells: Ints,
) -> Bools:
    """Write draws of the targets to ``out[:, cells]``; return who had few donors."""
    if not len(queries):
        return np.zeros(0, dtype=bool)
    scale, workers = Scale(roots=imputer.has_zero), imputer.settings.workers
    donors = imputer.pool.donors
    size = decks.usual_size(queries, donors)
    fit = _calibrate(imputer, queries, scale, size, rng)
    deck, counts = decks.deal(imputer.method, queries, size, rng)
    # A Bayesian bootstrap of the donors, which all the rows of a draw share.
    distinct, member = np.unique(deck, return_inverse=True)
    member = member.reshape(deck.shape)
    weights = rng.standard_exponential((len(distinct), len(out)), dtype=np.float32)
    chance = rng.random((len(queries), len(out)), dtype=np.float32)
    jitter = rng.standard_normal(chance.shape) if queries.noise.any() else None
    ends = np.concatenate([[0], np.cumsum(np.count_nonzero(queries.target, axis=1))])

    def draw(run: slice) -> None:
        block, found = queries.take(run), estimate.take(np.arange(run.start, run.stop))
        cards = decks.cards(block, donors, deck[run], size)
        cards = _recentred(cards, block, found, scale, fit)
        picked = _pick(weights, member[run], chance[run])
        query, part = np.nonzero(block.target)
        masses = row_sums(cards)
        values = close(cards)[query[:, None], picked[query], part[:, None]]
        mass = np.take_along_axis(masses, picked, axis=1).T
        if jitter is not None:
            block = replace(block, mass=block.mass + block.noise * jitter[run].T)
        mass = target_mass(block, mass, found.variance)
        out[:, cells[ends[run.start] : ends[run.stop]]] = values.T * mass[:, query]

    step = BLOCK_CELLS // max(len(out) * 8, DECK * queries.values.shape[1])
    workers.map(draw, slices(len(queries), step), "drawing")
    return counts < LEAST_DECK


def _pick(weights: Floats, member: Ints, chance: Floats) -> Ints:
    """(query, draw): a place in the deck, with probability as its donor's weight."""
    reached = weights[member.T]
    for card in range(1, DECK):
        reached[card] += reached[card - 1]
    return (reached[:-1] < chance * reached[-1]).sum(axis=0, dtype=np.int8)


def _centre(queries: Queries, estimate: Estimate) -> Floats:
    """The estimate on the cards' footing: a noisy total has not been weighed in."""
    unweighed = (queries.noise > 0) & (row_sums(queries.known) > 0)
    mass = np.where(unweighed, np.nan, queries.mass)
    centre = place(replace(queries, mass=mass, noise=0 * queries.noise), estimate)
    return np.nan_to_num(centre)


def _recentred(
    cards: Floats, queries: Queries, estimate: Estimate, scale: Scale, fit: Calibration
) -> Floats:
    """Move the deck toward the estimate, and stretch it.

    A part that is zero on some card stays as the donors have it: to move its other
    cards would bias its mean.
    """
    centre = _centre(queries, estimate)[:, None]
    scaled = scale.forward(cards)
    mean = scaled.mean(axis=1, keepdims=True)
    scaled -= mean
    mean += fit.pull * (scale.forward(centre) - mean)
    moved = scale.back(mean + scaled * fit.stretch)
    # Widening a skewed deck would raise its mean, and so bias pooled estimates.
    unwidened = scale.back(mean + scaled * np.minimum(fit.stretch, 1))
    moved *= unwidened.sum(axis=1, keepdims=True) / (
        moved.sum(axis=1, keepdims=True) + 1e-300
    )
    moved = np.where(cards.all(axis=1, keepdims=True), moved, cards)
    # A card must still have somewhere to put a remainder.
    empty = (row_sums(moved) == 0) & queries.has_room[:, None]
    if empty.any():
        spare = np.where(row_sums(cards)[..., None] > 0, cards, centre)
        moved[empty] = spare[empty]
    return moved


def _calibrate(
    imputer: Imputer,
    templates: Queries,
    scale: Scale,
    size: float | None,
    rng: np.random.Generator,
) -> Calibration:
    """Fit the pull and the stretch to hidden cells of the donors."""
    width = templates.values.shape[1]
    trials = list(_trials(imputer, templates, scale, size, rng))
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
    imputer: Imputer,
    templates: Queries,
    scale: Scale,
    size: float | None,
    rng: np.random.Generator,
) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
    """By hidden cell: its part; then its truth, its estimate and its deck's 5% and 95%
    points, each less the deck's mean.
    """
    pool, seed = imputer.pool, imputer.settings.seed
    if len(pool.donors) < 2 * LEAST_DECK:
        return
    design = Design.choose(pool, templates, None, CALIBRATION_ROWS, CALIBRATION_REPEATS)
    chosen = rng.integers(len(templates), size=design.trials)
    workers = imputer.settings.workers.quiet()
    for split in design.splits(pool, templates, chosen, rng):
        donors, queries = split.donors, split.queries
        method = METHODS[imputer.method_name](donors, workers, seed)
        estimate = estimate_tuned(method.estimate, queries, imputer.tuned)
        deck, _ = decks.deal(method, queries, size, rng)
        cards = decks.cards(queries, donors, deck, size)
        truth, scored = split.truth(np.arange(len(queries)))
        query, part = np.nonzero(scored & cards.all(axis=1))
        cards = np.sort(scale.forward(cards[query, :, part]), axis=1)
        mean = cards.mean(axis=1)
        yield (
            part,
            scale.forward(truth[query, part]) - mean,
            scale.forward(_centre(queries, estimate)[query, part]) - mean,
            cards[:, 1] - mean,
            cards[:, -2] - mean,
        )
