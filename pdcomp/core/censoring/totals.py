"""Make censored fills agree with their rows' totals, without crossing a limit."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, Ints

STEPS = 4
LONGEST_STEP = 1.5  # in log odds; the linearisation holds no further


def meet_sums(
    fills: Floats, ceilings: Floats, variances: Floats, counts: Ints, sums: Floats
) -> Floats:
    """Move fills until each row's add up to its sum.

    `fills` is (cells, m), with `counts` consecutive cells to a row, and `sums` is
    (rows, m). `ceilings` and `variances` (of the fills' log odds) are (cells, 1).
    """
    starts = np.cumsum(counts) - counts

    def by_row(cells: Floats) -> Floats:
        return np.add.reduceat(cells, starts, axis=0)

    def by_cell(rows: Floats) -> Floats:
        return np.repeat(rows, counts, axis=0)

    # Condition on the linearised sum: large and uncertain cells move most, so a
    # trace part does not pay for the error of a major one.
    for _ in range(STEPS):
        room = ceilings - fills
        leverage = fills * (room / ceilings)
        rate = variances * (leverage / by_cell(by_row(leverage)))
        length = (sums - by_row(fills)) / by_row(rate * leverage)
        step = np.clip(rate * by_cell(length), -LONGEST_STEP, LONGEST_STEP)
        odds = fills * np.exp(step)
        fills = ceilings * (odds / (odds + room))

    # Close what gap is left by scaling down either the fills or the room above them.
    reached, capacity = by_row(fills), by_row(ceilings)
    fills = fills * by_cell(np.minimum(sums / reached, 1))
    taken = np.clip((sums - reached) / (capacity - reached), 0, 1)
    return fills + (ceilings - fills) * by_cell(taken)
