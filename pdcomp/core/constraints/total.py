"""A table's total, and how much it leaves for a row's missing parts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from pdcomp.core.arrays import Floats
from pdcomp.core.data.queries import NOISE_REACH
from pdcomp.core.data.table import Table

Kind: TypeAlias = Literal["exact", "noisy", "unknown"]
Totals = TypeVar("Totals", Floats, float)


@dataclass(frozen=True)
class Total:
    """What the rows sum to."""

    value: float = np.nan  # NaN if unknown, or if it differs by row
    noise: float = 0.0  # the standard deviation of a noisy total
    slack: float = 0.0  # relative error of an exact total
    given: bool = False  # by the caller, who then vouches for it
    digits: int = 0  # the significant ones of the cells that add up to it; 0 if many

    @property
    def kind(self) -> Kind:
        if math.isnan(self.value) and not self.given:
            return "unknown"
        return "noisy" if self.noise else "exact"

    def by_row(self, table: Table) -> Floats:
        if self.given and table.totals is not None:
            return table.totals.copy()
        return np.full(len(table), self.value)

    def leeway(self, totals: Totals) -> Totals:
        """How far a row's sum may lie from its total."""
        return NOISE_REACH * self.noise + self.slack * totals
