"""Meet a published table's sums across and down at once, in whole numbers if asked.

The rows' equations (`meeting.RowProblem`) and the margins are one calibration. Where
they cannot all hold, a linear program finds the nearest sums that can. If rounding does
not explain the difference, the most doubtful margin is set aside and the others are
tried again: the serial elimination of gross errors in data reconciliation (Narasimhan
and Jordache 2000, "Data Reconciliation and Gross Error Detection").
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.constraints.meeting import RowProblem
from pdcomp.core.constraints.programs import (
    WHOLE,
    Give,
    controlled_rounding,
    least_change,
    nearest_cells,
)
from pdcomp.core.data.margins import ROUNDING_REACH, Margins
from pdcomp.core.models.calibration import Cells, Matrix, Sums, calibrate

EXACT = 1e-13  # of a margin: the error of adding up a long column of floats
# A miss costs more with each of these standard deviations of rounding that it passes,
# so that margins share a mismatch, much as by least squares.
TIERS = (1, 2, ROUNDING_REACH)
# What a unit's miss costs beyond rounding. Each kind gives way long before the next.
MARGIN_COST, TOTAL_COST, SUBTOTAL_COST = 10, 1e3, 1e4
# The chance that rounding alone is taken for a conflict: about as small as that of one
# margin passing ROUNDING_REACH.
FALSE_ALARM = 1e-6
UNMISSED = 0.01  # standard deviations of rounding: the solver's own error is less
# A cell may end at a bound once it has gone all but this share of the way. With less,
# the solver's equations are too nearly singular there; with more, cells that have
# room would end at 0.
OVERHANG = 1e-3


@dataclass(frozen=True)
class Balance:
    """The rows' sums, and after them the margins, in blocks that hang together."""

    cells: Cells
    sums: Sums
    row: Ints  # of each sum; -1 for a margin
    cost: Floats  # of missing it by a unit
    rounding: Floats  # its standard deviation, for a margin
    whole: bool  # the sums must stay whole numbers

    @classmethod
    def of(
        cls, problem: RowProblem, margins: Margins | None, *, whole: bool
    ) -> Balance:
        sums, count = problem.sums, len(problem.cells.start)
        cost = np.where(problem.is_total, TOTAL_COST, SUBTOTAL_COST)
        if margins is None:
            return cls(problem.cells, sums, sums.block, cost, 0 * cost, whole)
        down = margins.weights[:, np.flatnonzero(np.isnan(problem.rows.values))]
        used = (np.diff(down.indptr) > 0) & ~np.isnan(margins.left)
        down, none = down[used], np.zeros(np.count_nonzero(used), dtype=int)
        layout = down.data, down.indices, down.indptr  # a noisy total adds cells
        down = sparse.csr_array(layout, (len(none), count))
        weights = sparse.csr_array(sparse.vstack([sums.weights, down]))
        corners: Any = [[None, weights], [weights.T, None]]
        graph: Matrix = sparse.block_array(corners, format="csr")
        joined = Sums(
            weights,
            np.append(sums.values, margins.left[used]),
            np.append(sums.tolerance, EXACT * margins.size[used]),
            connected_components(graph, directed=False)[1][: weights.shape[0]],
        )
        return cls(
            problem.cells,
            joined,
            np.append(sums.block, none - 1),
            np.append(cost, none + MARGIN_COST),
            np.append(0 * cost, margins.rounding[used]),
            whole,
        )

    @property
    def is_total(self) -> Bools:
        return self.cost == TOTAL_COST

    def solved(self) -> tuple[Floats, Balance]:
        """The cells, and the sums that they meet in place of those that were asked."""
        x, met = calibrate(self.cells, self.sums)
        if met.all():
            return x, self
        some, held = self._take(~met)
        kept, attained = some._attainable()
        sums = replace(some.only(kept).sums, values=attained[kept])
        found, reached = calibrate(some.cells, sums, OVERHANG)
        rest, moved = sums.take(~reached)
        near = some.cells._replace(start=found).take(moved)
        found[moved] = least_change(near, rest)
        x[held] = found
        values, met[~met] = self.sums.values.copy(), kept
        values[met] = (self.sums.weights @ x)[met]
        return x, replace(self, sums=replace(self.sums, values=values)).only(met)

    def rounded(self, x: Floats, cost: Floats) -> Floats:
        """Whole numbers next to x, given what it costs to round each cell up."""
        down = np.floor(self.sums.values + WHOLE)
        between = np.flatnonzero(self.sums.values - down > WHOLE)  # either end will do
        ones = np.ones(len(between))
        give = Give.joined(
            Give(between, ones, ones, 0 * ones),
            Give.either_way(np.arange(len(down)), np.inf, self.cost),
        )
        return controlled_rounding(x, cost, replace(self.sums, values=down), give)

    def _attainable(self) -> tuple[Bools, Floats]:
        """Which sums to keep, and values within rounding of them that can all hold."""
        sums, is_margin = self.sums, self.row < 0
        spread = np.sqrt(sums.weights.power(2) @ self.cells.variance)
        surprise = (sums.values - sums.weights @ self.cells.start) / (spread + 1e-300)
        nearest, kept = self.cells.start.copy(), np.ones(len(spread), dtype=bool)
        open_ = kept.copy()
        while open_.any():
            some, held = self._take(open_)
            give = some._give(surprise[open_], spread[open_])
            nearest[held] = nearest_cells(some.cells, some.sums, give)
            miss = (sums.values - sums.weights @ nearest) * (open_ & is_margin)
            scores = miss / np.maximum(self.rounding, 1e-300)
            wrong = np.abs(scores) > ROUNDING_REACH * (1 + WHOLE)
            # Many margins together can hide what none of them could alone.
            missed = np.abs(scores) > UNMISSED
            squares = np.bincount(sums.block, np.where(wrong, 0, scores) ** 2)
            limit = chdtri(np.bincount(sums.block, missed).clip(1), FALSE_ALARM)
            hidden = (squares > np.fmax(limit, ROUNDING_REACH**2 + 1))[sums.block]
            doubted = np.flatnonzero(missed & hidden & ~sums.with_blocks(wrong))
            doubted = doubted[np.argsort(-(np.sign(miss) * surprise)[doubted])]
            wrong[doubted[np.unique(sums.block[doubted], return_index=True)[1]]] = True
            kept &= ~wrong
            open_ = kept & sums.with_blocks(wrong)
        return kept, sums.weights @ nearest

    def _give(self, surprise: Floats, spread: Floats) -> Give:
        """Rounding goes first to the margins whose cells are least sure, and a gross
        error to the margin that the fills are furthest from.
        """
        rows, margins = np.flatnonzero(self.row >= 0), np.flatnonzero(self.row < 0)
        rank = np.argsort(np.argsort(-spread[margins])) / max(len(margins), 1)
        ways = [Give.either_way(rows, np.inf, self.cost[rows])]
        edges = np.outer([0, *TIERS], self.rounding[margins])
        # With whole limits the program's solution is whole, if sums cross two ways.
        edges = np.floor(edges) if self.whole else edges
        for tier, width in enumerate(np.diff(edges, axis=0)):
            # The same to a tenth, so that the least miss in all comes first.
            cost = 1 + (tier + rank) / (10 * len(TIERS))
            ways.append(Give.either_way(margins, width, cost))
        gross = Give.either_way(margins, np.inf, MARGIN_COST)
        against = np.maximum(-gross.sign * surprise[gross.of], 0)
        ways.append(gross._replace(cost=gross.cost * (1 + 1 / (1 + against))))
        return Give.joined(*ways)

    def _take(self, which: Bools) -> tuple[Balance, Ints]:
        sums, held = self.sums.take(which)
        return replace(self.only(which), cells=self.cells.take(held), sums=sums), held

    def only(self, which: Bools) -> Balance:
        """Some of the sums, over the same cells."""
        sums = Sums(*(field[which] for field in vars(self.sums).values()))
        rest = self.row[which], self.cost[which], self.rounding[which]
        return Balance(self.cells, sums, *rest, self.whole)
