"""How unsure each fill is beside the others, which decides how far a margin moves it.

    variance  ~  fill^POWER * a b / (a + b)

The first factor is Taylor's law (Taylor 1961, "Aggregation, variance and the mean",
Nature 189, 732-735). The second is the variance of a random walk that was seen a steps
before and b steps after (a Brownian bridge). This is far cheaper than the variance of
the draws.
"""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.data.table import Table

# 1 would be raking, and 2 an error in proportion. On nine published tables, 1.5 and 2
# had 2% and 1% more error.
POWER = 1.75
FURTHEST = 10  # steps; beyond, a fill rests on the row's other parts, not on its series
SPREAD = 0.3  # of an average fill; it only weighs fills against bounds and noisy totals


def remoteness(table: Table) -> Floats:
    """``a b / (a + b)`` for each gap, in its entity's times; 1 without a time."""
    gaps, context = np.isnan(table.values), table.context
    result = np.ones(gaps.shape)
    if context is None or not context.time.shape[1]:
        return result
    labels = np.column_stack([context.entity, np.zeros(len(table), dtype=int)])
    entity = np.unique(labels, return_inverse=True, axis=0)[1].ravel()
    when = np.unique(context.time[:, 0], return_inverse=True)[1]
    step = np.unique(entity * len(when) + when, return_inverse=True)[1]
    step += entity * 2**32  # so that another entity's rows are out of reach
    for part, own in enumerate(gaps.T):
        seen, at = np.r_[-np.inf, np.sort(step[~own]), np.inf], step[own]
        before = at - seen[seen.searchsorted(at, "right") - 1]
        after = seen[seen.searchsorted(at)] - at
        precision = 1 / np.maximum(before, 1) + 1 / np.maximum(after, 1)
        result[own, part] = 1 / np.maximum(precision, 1 / FURTHEST)
    return result


def variances(sizes: Floats, remote: Floats | float, gaps: Bools) -> Floats:
    """Of fills of these sizes, which are positive."""
    mean = sizes[gaps].mean()
    relative = (sizes / mean) ** POWER * remote
    return (SPREAD * mean) ** 2 * relative / relative[gaps].mean()
