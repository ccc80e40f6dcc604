"""The interface that every imputation method implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.queries import Donors, Estimate, Queries
from pdcomp.core.workers import Workers

# Given positions among the queries and their estimate, the error of each. The arrays
# of the estimate may have leading axes, which the errors keep.
Judge: TypeAlias = Callable[[Ints, Estimate], Floats]


class Method(ABC):
    """Learns from donors; estimates each query on its own, whatever the others are."""

    default_k: ClassVar[tuple[int, ...]]  # the grid for k=None; one value is not tuned
    takes_alpha: ClassVar[bool] = False
    needs_logs: ClassVar[bool] = False  # if so, it never meets a zero

    def __init__(self, donors: Donors, workers: Workers, seed: int) -> None:
        self.donors = donors
        self.workers = workers
        self.seed = seed

    @abstractmethod
    def estimate(
        self, queries: Queries, k: int, alpha: float, *, record: bool = False
    ) -> Estimate:
        """Estimate the targets; with ``record``, also say who donated."""

    def score(self, queries: Queries, ks: Ints, alphas: Floats, judge: Judge) -> Floats:
        """Return the errors over a grid, as (alpha, k, query)."""
        everyone = np.arange(len(queries))
        return np.array(
            [
                [judge(everyone, self.estimate(queries, k, alpha)) for k in ks]
                for alpha in alphas
            ]
        )
