"""The paper's simulation study: hide known cells, impute them, measure the error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from time import perf_counter

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.blend import Blend
from pdcomp.core.constraints.reading import read_total
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Table
from pdcomp.core.distances import METRICS, Metric
from pdcomp.core.engine import Fitted, fit
from pdcomp.core.methods import METHODS
from pdcomp.core.methods.censored.model import PLAIN_FRACTION, CensoredModel
from pdcomp.core.validation.clumps import Clumps
from pdcomp.core.validation.hiding import MOST_HELD, random_gaps, turns
from pdcomp.core.validation.scoring import Hidden, cross_validate
from pdcomp.core.validation.tuning import Tuned
from pdcomp.core.workers import one_blas_thread

MEAN = "mean"
SCORED_ROWS = 300  # they tell a mean error to about 6%
MOST_REPEATS = 20  # each is a whole imputation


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
    settings: Settings,
) -> list[Hidden]:
    """Hide the table's own patterns; or, with a ``part_share``, random parts."""
    rng = np.random.default_rng([settings.seed, 2])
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
    clumps = None
    if own and table.context is not None:
        totals = read_total(table, None, settings).total.by_row(gaps)
        clumps = Clumps.of(Queries.plain(gaps, totals), table.take(complete))
    hidden_rows = []
    for turn in islice(turns(table, complete, clumps, held, rng), repeats):
        rows = np.sort(turn.row) if clumps is None else turn.row
        scored = cells() if clumps is None else patterns[turn.template]
        hidden_rows.append(Hidden(rows, table.values[rows], scored))
    return hidden_rows


def evaluate(
    table: Table, hidden: Sequence[Hidden], settings: Settings, metric: Metric
) -> Outcome:
    """Run a method on each mask. It tunes on the damaged table, so sees no truth."""
    inner = replace(settings, workers=settings.workers.quiet())
    statuses: list[Ints] = []
    seconds: list[float] = []
    notes: dict[Note, Ints] = {}
    ks = _ks(settings, has_zero=table.has_zero)

    def predict(some: Hidden) -> Floats:
        """The method's fills, and then those at each k."""
        values = table.values.copy()
        values[some.row] = np.where(some.scored, np.nan, some.truth)
        damaged, start = replace(table, values=values), perf_counter()
        if settings.method == MEAN:
            means = np.where(some.scored, np.nanmean(values, axis=0), some.truth)
            seconds.append(perf_counter() - start)
            statuses.append(np.zeros(len(some), dtype=int))
            return means[None]
        fitted = fit(damaged, inner)
        filled = fitted.fill(damaged)
        seconds.append(perf_counter() - start)
        rows = np.searchsorted(filled.rows, some.row)
        statuses.append(filled.status[rows])
        notes.update({**fitted.notes, **notes})
        by_k = _over_k(fitted, damaged.take(some.row), len(ks))
        return np.array([filled.values[rows], *by_k])

    tasks = [(predict, some) for some in hidden]
    found = cross_validate(tasks, settings.workers.serial(), settings.method)
    truth = found.hidden.truth
    # Rows that stayed unfilled are counted apart, rather than as bad fills.
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = METRICS[metric](found.fills, truth)
    errors[~np.isfinite(errors)] = np.nan
    notes.pop(Note.SUMS_MOVED, None)  # of the hidden cells, which are not the caller's
    return Outcome(
        errors[0],
        np.where(found.hidden.scored, np.abs(found.fills[0] - truth), np.nan),
        dict(zip(ks, errors[1:], strict=True)),
        float(np.mean(seconds)),
        np.concatenate(statuses),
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
    for share in (PLAIN_FRACTION, 0.5):
        found[f"{share} x limit"] = np.where(hidden, share * limit, np.nan), 0.0
    return found


def _ks(settings: Settings, *, has_zero: bool) -> list[int]:
    """The values of k that a method tunes over, if it does."""
    if settings.method not in METHODS:
        return []
    grid = METHODS[settings.method].grid(settings.parameters, has_zero=has_zero)
    return [int(k) for k in ks] if len(ks := grid.axes.get("k", ())) > 1 else []


def _over_k(fitted: Fitted, rows: Table, count: int) -> Iterator[Floats]:
    """The fills at each k, the grid's last axis, with the other parameters as tuned."""
    grid, pooled = fitted.tuned.grid, fitted.tuned.pooled
    for step in range(count):
        point = grid.only(pooled - pooled % count + step)
        member = replace(fitted.lead, tuned=Tuned.untuned(point))
        yield replace(fitted, blend=Blend((member,))).fill(rows).values
