"""What a table's cells sum to down its columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.models.calibration import Matrix

# Standard deviations. Rounding puts a sum further off once in two million times.
ROUNDING_REACH = 5


@dataclass(frozen=True)
class Margins:
    """``weights @ values.ravel() == left``, an equation a margin, in the gaps alone."""

    weights: Matrix  # (K, n * D)
    left: Floats  # what the observed cells leave of each
    size: Floats  # the margin itself, or their sum if that is more
    rounding: Floats  # the standard deviation of what rounding adds to it
    usual: Floats  # (D,) the mean of each part's observed cells
    remoteness: Floats  # (n, D) of each gap from its series' observed cells
    bound: Bools  # (n,) the rows with a gap in some margin
    alone: Bools  # (n,) empty rows, each of whose cells is the only such in a margin

    def of_rows(self, rows: Ints) -> Margins:
        """The same equations in some rows, which must hold all the gaps."""
        width = len(self.usual)
        cells = (rows[:, None] * width + np.arange(width)).ravel()
        return replace(self, weights=self.weights[:, cells])

    def excess(self, values: Floats) -> Floats:
        """How far the gaps exceed each; NaN if one of them is still open."""
        return self.weights @ values.ravel() - self.left

    def broken(self, values: Floats) -> Bools:
        """Those that are missed by more than rounding explains."""
        return np.abs(self.excess(values)) > ROUNDING_REACH * self.rounding

    def as_met_by(self, values: Floats) -> Margins:
        """Without those that these fills break, and the others as they have them."""
        left = self.left + np.nan_to_num(self.excess(values))
        return replace(self, left=np.where(self.broken(values), np.nan, left))
