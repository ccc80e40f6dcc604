"""Draw the gaps of rows that have been filled once, or take the mean of their draws."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, slices
from pdcomp.core.constraints.meeting import place
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.queries import Estimate
from pdcomp.core.data.rows import Rows
from pdcomp.core.data.status import Status
from pdcomp.core.draws.predictive import Predictive
from pdcomp.core.methods.censored.model import CensoredModel
from pdcomp.core.stages.estimate import Estimator, Pending
from pdcomp.core.stages.meet import reconciled

EVEN_DRAWS = 50  # for a mean: one for each residual that a gap can take
BLOCK_CELLS = 2**18  # reconciled at once, which bounds the memory


def draws(
    rows: Rows,
    pending: Pending,
    found: Estimate,
    estimator: Estimator,
    censoring: CensoredModel | None,
    total: Total,
    m: int | None,
) -> tuple[Rows, Floats]:
    """(draw, gap), row by row. Without ``m``, even draws that are made for a mean."""
    given, plan, settings = rows.given, pending.plan, estimator.settings
    gaps, count = np.isnan(given.values), m or EVEN_DRAWS
    cell = np.cumsum(gaps).reshape(gaps.shape) - 1
    drawn = np.tile(rows.values[gaps], (count, 1))
    status = np.zeros(len(given), dtype=np.int64)
    if len(queries := plan.queries):
        how = settings.seed, settings.workers
        model = Predictive.fit(estimator.blend, queries, place(queries, found), *how)
        query, part = np.nonzero(queries.target)
        own = cell[:, estimator.seen][plan.row[query], part]
        drawn[:, own] = model.draw(count, *how, even=m is None)
        status[plan.row[model.unsure]] = Status.FEW_DONORS.value
    censored = np.asarray(np.any(given.censored, axis=1))
    if censoring is not None and censored.any():
        rng = np.random.default_rng([settings.seed, 4]) if m else None
        theirs = censoring.draw(given.take(censored), total, count, rng)
        theirs, own = theirs[:, gaps[censored]], cell[gaps & censored[:, None]]
        drawn[:, own] = np.where(np.isnan(theirs), drawn[:, own], theirs)
    drawn[:, np.isnan(rows.values[gaps])] = np.nan
    # Cells that were drawn apart must meet their totals together.
    apart = np.flatnonzero(censored | (given.subtotals is not None))
    own = cell[apart][gaps[apart]]
    for run in slices(
        count * bool(len(apart)), BLOCK_CELLS // max(1, gaps[apart].size)
    ):
        some = given.take(np.tile(apart, len(drawn[run])))
        values, free = some.values.copy(), np.isnan(some.values)
        values[free] = drawn[run, own].ravel()
        drawn[run, own] = reconciled(some, values, total)[free].reshape(-1, len(own))
    return rows.after(rows.values, status), drawn


def mean(rows: Rows, drawn: Floats) -> Rows:
    """Sums and bounds that hold in every draw hold in their mean."""
    values = rows.values.copy()
    same = np.all(drawn == drawn[0], axis=0)  # these keep their last digit
    values[np.isnan(rows.given.values)] = np.where(same, drawn[0], drawn.mean(axis=0))
    return rows.after(values)
