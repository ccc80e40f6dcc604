"""Notice blanks that stand for zero."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, row_sums
from pdcomp.frames.doubts.sample import ROWS, USUAL_TOTALS, resting_on, some

FEW = 0.25  # of the rows at most are complete: blanks for zeros leave few such
MOST = 0.6  # of the others reach the total: a majority, which real gaps would not leave
CLOSE = 0.005  # of the total, as rounded percentages are


def mean_zero(values: Floats) -> list[str]:
    rows = some(values, 4 * ROWS)
    incomplete = np.isnan(row_sums(rows))
    if np.count_nonzero(incomplete) < max(3, (1 - FEW) * len(rows)):
        return []
    sums = row_sums(np.fmax(rows[incomplete], 0))
    for total in USUAL_TOTALS:
        if np.mean(np.abs(sums / total - 1) <= CLOSE) >= MOST:
            return [
                f"Most incomplete rows sum to {total:g} already. If a blank means "
                "zero, nothing is missing: use fillna(0) on the parts, and not these "
                "fills." + resting_on(len(sums))
            ]
    return []
