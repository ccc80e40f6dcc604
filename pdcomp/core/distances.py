"""Distances between compositions. Rows are on the last axis, and broadcast."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from pdcomp.core.arrays import Floats, row_dots, row_sums, slices
from pdcomp.core.simplex import close, log

Metric: TypeAlias = Literal["jsd", "aitchison"]

METRIC_NAMES = {
    "jsd": "Jensen-Shannon divergence",
    "aitchison": "Aitchison distance",
    "log_ratio": "absolute log-ratio",
}
MAX_JSD = 2 * float(np.log(2))
_BELOW_ONE = 1 - 2.0**-53  # the nearest float, so that log1p(-gap) is finite
_BLOCK = 2**16  # cells, so that the work stays in the processor's cache


def closed_jsd(x: Floats, y: Floats) -> Floats:
    """The paper's Jensen-Shannon divergence of closed rows.

    Written in the relative gap, so that near-equal rows lose no digits: the square
    root of the result is good to about 1e-16.
    """
    gap = x - y
    gap /= x + y + 1e-300
    gap.clip(-_BELOW_ONE, _BELOW_ONE, out=gap)
    terms = x * np.log1p(gap)
    terms += y * np.log1p(-gap)
    return row_sums(terms).clip(0, MAX_JSD)


def jsd(x: Floats, y: Floats) -> Floats:
    return closed_jsd(close(x), close(y))


def clr(values: Floats) -> Floats:
    """Centred log-ratios of positive rows."""
    logs = log(values)
    return logs - row_sums(logs)[..., None] / logs.shape[-1]


def aitchison(x: Floats, y: Floats) -> Floats:
    gap = clr(x / y)
    return np.sqrt(row_dots(gap, gap))


METRICS: dict[Metric, Callable[[Floats, Floats], Floats]] = {
    "jsd": jsd,
    "aitchison": aitchison,
}


def scoring_metric(*, has_zero: bool) -> Metric:
    """The paper scores by Aitchison distance, unless a zero rules it out."""
    return "jsd" if has_zero else "aitchison"


def pairwise(x: Floats, y: Floats, metric: Metric) -> Floats:
    """The distance from each row of ``x`` to each row of ``y``."""
    if metric == "aitchison":
        return cdist(clr(x), clr(y))
    x, y = close(x), close(y)
    result = np.empty((len(x), len(y)))
    for columns in slices(len(y), _BLOCK // y.shape[1]):
        for rows in slices(len(x), _BLOCK // y[columns].size):
            result[rows, columns] = closed_jsd(x[rows, None], y[None, columns])
    return result
