"""The paper's simulation study: hide known cells, impute them, measure the error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.completion import Completion
from pdcomp.core.distances import METRICS, Metric
from pdcomp.core.methods import METHODS
from pdcomp.core.status import Note
from pdcomp.core.table import Settings, Table
from pdcomp.core.trials import MOST_HELD

MEAN = "mean"
SCORED_ROWS = 300
MOST_REPEATS = 20


class Mask(NamedTuple):
    rows: Ints
    cells: Bools  # (rows, D)


@dataclass(frozen=True)
class Outcome:
    """One method's results. Rows that it left unfilled have NaN errors."""

    errors: Floats  # by scored row
    cell_errors: Floats  # (scored row, part) absolute; NaN where not hidden
    errors_by_k: dict[int, Floats]
    seconds: float  # for one imputation, tuning included
    status: Ints  # by scored row
    notes: dict[Note, Ints]  # on the table


def masks(
    table: Table,
    row_share: float | None,
    part_share: float | None,
    repeats: int | None,
    seed: int,
) -> list[Mask]:
    """Hide the table's own patterns; or, with a ``part_share``, random parts."""
    rng = np.random.default_rng([seed, 2])
    complete, width = table.complete, table.values.shape[1]
    patterns = np.isnan(table.values[table.incomplete])
    patterns = patterns[~patterns.all(axis=1)]
    if row_share is not None:
        held = round(row_share * len(complete))
    elif part_share is None and len(patterns):
        held = min(len(patterns), int(MOST_HELD * len(complete)))
        held = max(held, min(len(complete) // 10, SCORED_ROWS // MOST_REPEATS))
    else:
        held = round(0.1 * len(complete))
    held = int(np.clip(held, 1, len(complete) - 1))
    # A single gap is mostly a subtraction, which tests no method.
    hidden = int(part_share * width + 1e-9) if part_share else max(2, width // 2)
    hidden = int(np.clip(hidden, 1, width - 1))

    def cells() -> Bools:
        if part_share is None and len(patterns):
            return patterns[rng.integers(len(patterns), size=held)]
        return rng.random((held, width)).argsort(axis=1) < hidden

    repeats = repeats or min(MOST_REPEATS, -(-SCORED_ROWS // held))
    return [
        Mask(np.sort(rng.choice(complete, held, replace=False)), cells())
        for _ in range(repeats)
    ]


def evaluate(
    table: Table,
    hidden: Sequence[Mask],
    settings: Settings,
    metric: Metric,
) -> Outcome:
    """Run a method on each mask. It tunes on the damaged table, so sees no truth."""
    truth = np.vstack([table.values[mask.rows] for mask in hidden])
    cells = np.vstack([mask.cells for mask in hidden])
    name = settings.method
    inner = replace(settings, workers=settings.workers.quiet())

    statuses: list[Ints] = []
    notes: dict[Note, Ints] = {}

    def run(mask: Mask) -> tuple[Floats, float, dict[int, Floats]]:
        values = table.values.copy()
        values[mask.rows] = np.where(mask.cells, np.nan, values[mask.rows])
        damaged = replace(table, values=values)
        start = perf_counter()
        if name == MEAN:
            return _column_means(values, mask), perf_counter() - start, {}
        completion = Completion(damaged, None, inner)
        filled = completion.fill()
        seconds = perf_counter() - start
        rows = np.searchsorted(filled.rows, mask.rows)
        statuses.append(filled.status[rows])
        notes.update(completion.notes | notes)
        by_k = {k: fills[rows] for k, fills in _over_k(completion)}
        return filled.values[rows], seconds, by_k

    fills, seconds, by_k = zip(
        *settings.workers.serial().map(run, hidden, name), strict=True
    )

    def errors(pieces: Sequence[Floats]) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            result = METRICS[metric](np.vstack(pieces), truth)
        return np.where(np.isfinite(result), result, np.nan)

    ks = sorted(set.intersection(*map(set, by_k)))
    return Outcome(
        errors(fills),
        np.where(cells, np.abs(np.vstack(fills) - truth), np.nan),
        {k: errors([piece[k] for piece in by_k]) for k in ks},
        float(np.mean(seconds)),
        np.concatenate(statuses) if statuses else np.zeros(len(truth), dtype=int),
        notes,
    )


def _column_means(values: Floats, mask: Mask) -> Floats:
    return np.where(mask.cells, np.nanmean(values, axis=0), values[mask.rows])


def _over_k(completion: Completion) -> Iterator[tuple[int, Floats]]:
    """The fills at each k of the grid, with the alpha that tuning chose."""
    imputer = completion.imputer
    tuned = imputer.tuned
    if imputer.settings.method not in METHODS or len(tuned.grid.ks) < 2:
        return
    alpha = tuned.grid.point(np.array([tuned.pooled]))[1]
    for k in tuned.grid.ks:
        plan = imputer.plan(completion.table, learned_from=True)
        estimate = imputer.method.estimate(plan.queries, int(k), float(alpha[0]))
        plan.finish(estimate)
        yield int(k), plan.values
