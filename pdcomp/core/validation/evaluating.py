"""The paper's simulation study: hide known cells, impute them, measure the error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.blend import Blend
from pdcomp.core.constraints.reading import read_total
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Table
from pdcomp.core.distances import METRICS, Metric
from pdcomp.core.engine import Fitted, fit
from pdcomp.core.methods.censored.model import CensoredModel
from pdcomp.core.validation.hiding import MOST_HELD, in_runs, random_gaps, take_turns
from pdcomp.core.validation.tuning import Tuned
from pdcomp.core.workers import one_blas_thread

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
    gaps = table.take(table.incomplete)
    missing = np.isnan(gaps.values)
    patterns = missing & ~gaps.censored
    usable = np.any(patterns, axis=1)
    usable &= ~np.all(missing, axis=1) | (table.context is not None)
    gaps, patterns = gaps.take(usable), patterns[usable]
    own = part_share is None and len(patterns) > 0
    if row_share is not None:
        held = round(row_share * len(complete))
    elif own:
        held = min(len(patterns), int(MOST_HELD * len(complete)))
        held = max(held, min(len(complete) // 10, SCORED_ROWS // MOST_REPEATS))
    else:
        held = round(0.1 * len(complete))
    held = int(np.clip(held, 1, len(complete) - 1))
    # A single gap is mostly a subtraction, which tests no method.
    hidden = int(part_share * width + 1e-9) if part_share else max(2, width // 2)

    def cells() -> Bools:
        if own:
            return patterns[rng.integers(len(patterns), size=held)]
        return random_gaps((held, width), hidden, rng)

    repeats = repeats or min(MOST_REPEATS, -(-SCORED_ROWS // held))
    if own and table.context is not None:
        runs = islice(in_runs(table.take(complete), gaps, held, rng), repeats)
        return [Mask(complete[rows], patterns[template]) for rows, template in runs]
    turns = take_turns(complete, held, rng)
    return [Mask(np.sort(next(turns)), cells()) for _ in range(repeats)]


def evaluate(
    table: Table, hidden: Sequence[Mask], settings: Settings, metric: Metric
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
            means = np.where(mask.cells, np.nanmean(values, axis=0), values[mask.rows])
            return means, perf_counter() - start, {}
        fitted = fit(damaged, inner)
        filled = fitted.fill(damaged)
        seconds = perf_counter() - start
        rows = np.searchsorted(filled.rows, mask.rows)
        statuses.append(filled.status[rows])
        notes.update({**fitted.notes, **notes})
        by_k = dict(_over_k(fitted, damaged.take(mask.rows)))
        return filled.values[rows], seconds, by_k

    runs = settings.workers.serial().map(run, hidden, name)
    fills, seconds, by_k = zip(*runs, strict=True)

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


@one_blas_thread()
def censoring(
    table: Table, settings: Settings, quantile: float
) -> dict[str, tuple[Floats, float]]:
    """Censor the lowest detected values: of the parts that have limits, or else of all.

    For each way to fill them, the fills of those cells, NaN elsewhere, and the seconds.
    """
    none = np.full(table.values.shape, np.nan)
    upper, lower = (none if a is None else a for a in (table.upper, table.lower))
    detected, limited = table.values > 0, np.any(upper > 0, axis=0)
    limit = np.zeros(len(limited))
    for part in np.flatnonzero(np.any(detected, axis=0) & (limited | ~limited.any())):
        limit[part] = np.quantile(table.values[detected[:, part], part], quantile)
    hidden = detected & (table.values < limit)
    if not hidden.any():
        return {}
    values = np.where(hidden, np.nan, table.values)
    upper = np.where(hidden, limit, upper)
    rows = replace(table, values=values, upper=upper, lower=lower)
    total, found = read_total(rows, None, settings).total, {}
    tables = {"censored": rows}
    if rows.context is not None:
        tables["censored, no context"] = replace(rows, context=None)
    for name, some in tables.items():
        start = perf_counter()
        fills, _ = CensoredModel.fit(some).fill(some, total)
        found[name] = np.where(hidden, fills, np.nan), perf_counter() - start
    for share in (0.65, 0.5):
        found[f"{share} x limit"] = np.where(hidden, share * limit, np.nan), 0.0
    return found


def _over_k(fitted: Fitted, rows: Table) -> Iterator[tuple[int, Floats]]:
    """The fills at each k of the grid, with the other parameters as tuned."""
    grid, pooled = fitted.tuned.grid, fitted.tuned.pooled
    ks = grid.axes["k"]
    if fitted.choice is None and len(ks) > 1:
        for point, k in enumerate(ks, pooled - pooled % len(ks)):
            member = replace(fitted.lead, tuned=Tuned.untuned(grid.only(point)))
            fixed = replace(fitted, blend=Blend((member,)))
            yield int(k), fixed.fill(rows).values
