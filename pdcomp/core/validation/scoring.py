"""The one loop of cross-validation: predict hidden cells, and score the predictions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, slices
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.distances import MAX_JSD, METRICS, Metric
from pdcomp.core.workers import Workers

FAILED = 10.0  # an Aitchison distance beyond that of any real fill
# Scored at once. The temporaries of a whole grid would need fresh pages each time,
# which made tuning a third slower.
CACHE_CELLS = 2**15


@dataclass(frozen=True)
class Hidden(ByRow):
    """Rows whose truth is known, with some cells hidden."""

    row: Ints  # of the table that they come from
    truth: Floats
    scored: Bools  # the hidden cells that were measured

    def errors(self, metric: Metric, fills: Floats) -> Floats:
        each = fills.reshape(-1, *self.truth.shape) if fills.size else fills[None]
        errors = np.empty(each.shape[:-1])
        for run in slices(len(each), CACHE_CELLS // max(1, self.truth.size)):
            whole = np.where(self.scored, each[run], self.truth)
            errors[run] = METRICS[metric](whole, self.truth)
        errors = errors.reshape(fills.shape[:-1])
        # Where nothing gave the fill a scale, it counts as a bad one.
        worst = MAX_JSD if metric == "jsd" else FAILED
        return np.where(np.isnan(errors), worst, errors)


H = TypeVar("H", bound=Hidden)
# Fills some hidden rows without seeing their truth: (candidate, row, part).
Predictor: TypeAlias = Callable[[H], Floats]


@dataclass(frozen=True)
class HeldOut(Generic[H]):
    hidden: H
    fills: Floats  # (candidate, row, part)
    errors: Floats  # (candidate, row)


def cross_validate(
    tasks: Sequence[tuple[Predictor[H], H]],
    workers: Workers,
    label: str,
    metric: Metric | None = None,
    *,
    best_only: bool = False,
) -> HeldOut[H]:
    """Run each predictor on its hidden rows, and join what they found.

    Without a ``metric`` the errors are empty. ``best_only`` keeps the fills of each
    task's best candidate alone, as those of a whole grid would take too much room.
    """

    def run(task: tuple[Predictor[H], H]) -> tuple[Floats, Floats]:
        predict, hidden = task
        fills = predict(hidden)
        if metric is None:
            return fills, np.zeros((len(fills), 0))
        errors = hidden.errors(metric, fills)
        return fills[[lowest(errors.sum(axis=1))]] if best_only else fills, errors

    fills, errors = zip(*workers.map(run, tasks, label), strict=True)
    hidden = tasks[0][1].concat([some for _, some in tasks])
    return HeldOut(hidden, np.concatenate(fills, axis=1), np.hstack(errors))


def lowest(scores: Floats) -> Ints:
    """The first minimum on the last axis; rounding error does not break a tie."""
    least = scores.min(axis=-1, keepdims=True)
    return np.argmax(scores <= least * (1 + 1e-9) + 1e-14, axis=-1)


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
