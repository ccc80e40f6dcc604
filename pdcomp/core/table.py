"""A checked table, and the settings of an imputation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.workers import Workers


@dataclass(frozen=True)
class Table:
    """Parts that are finite and not negative, or NaN, and what goes with each row."""

    values: Floats  # (n, D)
    group: Ints  # (n,) WHOLE_TABLE without groups, or for a missing label
    n_groups: int | None = None  # None if there is no grouping
    totals: Floats | None = None  # (n,) given by row; NaN where unknown
    limits: Floats | None = None  # (n, D) of the censored cells; NaN elsewhere
    aggregates: Bools | None = None  # (L, D) the parts of each aggregate
    subtotals: Floats | None = None  # (n, L) what its missing parts sum to, or NaN
    eps: float = float(np.finfo(float).eps)  # the precision the parts were stored in

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints) -> Table:
        by_row = ("values", "group", "totals", "limits", "subtotals")
        arrays = {name: getattr(self, name) for name in by_row}
        taken = {name: a.take(rows, 0) for name, a in arrays.items() if a is not None}
        return replace(self, **taken)

    def take_parts(self, parts: Bools) -> Table:
        by_part = ("values", "limits", "aggregates")
        arrays = {name: getattr(self, name) for name in by_part}
        taken = {
            name: a.compress(parts, 1) for name, a in arrays.items() if a is not None
        }
        return replace(self, **taken)

    @cached_property
    def sums(self) -> Floats:
        """NaN for an incomplete row."""
        return row_sums(self.values)

    @cached_property
    def complete(self) -> Ints:
        """The rows that can donate: complete, and not all zero."""
        return np.flatnonzero(self.sums > 0)

    @cached_property
    def incomplete(self) -> Ints:
        return np.flatnonzero(np.isnan(self.sums))

    @cached_property
    def has_zero(self) -> bool:
        return bool(self.zeros.any())

    @property
    def zeros(self) -> Bools:
        """The zeros, except in rows that hold nothing else."""
        zeros = self.values == 0
        zeros[self.sums == 0] = False
        return zeros

    @cached_property
    def slack(self) -> float:
        """The relative rounding error of a row's sum."""
        return 2 * self.eps + self.values.shape[1] * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Settings:
    """Checked options. ``ks`` and ``alphas`` are None for the method's own grid."""

    method: str = "jsd"
    ks: tuple[int, ...] | None = None
    alphas: tuple[float, ...] | None = None
    adaptive: bool = True
    total: float | Literal["auto", "by row"] | None = "auto"
    donors: Literal["auto", "complete", "all"] = "auto"
    fallback: bool = True
    repeats: int | None = None
    min_pattern_rows: int = 5
    seed: int = 0
    workers: Workers = field(default_factory=Workers)
