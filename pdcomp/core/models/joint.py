"""A multivariate normal of full rank for few variables, and of low rank for many."""

from __future__ import annotations

from typing import TypeAlias

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.models.factors import Factors
from pdcomp.core.models.normal import Normal
from pdcomp.core.workers import Workers

Joint: TypeAlias = Normal | Factors

MOST_VARIABLES = 100  # for full rank, whose cost grows with their cube


def fit_joint(
    low: Floats,
    high: Floats,
    group: Ints,
    n_groups: int,
    tolerance: float,
    workers: Workers,
) -> Joint:
    if low.shape[1] > MOST_VARIABLES:
        return Factors.fit(low, high, tolerance, workers)
    return Normal.fit(low, high, group, n_groups, tolerance, workers)
