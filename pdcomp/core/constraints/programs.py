"""Linear programs on sums of cells, solved by SciPy's HiGHS."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pdcomp.core.arrays import Floats, Ints, places_by_label
from pdcomp.core.models.calibration import Cells, Matrix, Sums

BATCH = 3000  # cells; smaller programs cost more to set up, and larger ones to solve
# The largest sum is scaled to this, so that HiGHS' tolerance of 1e-7 hardly counts.
SCALED_TO = 2.0**20
WHOLE = 1e-6  # HiGHS' own tolerance for a whole number
# Of branch and bound. Sums that cross only two ways need none, as their matrix is
# totally unimodular; for others, this bounds the time.
MOST_NODES = 200


class Give(NamedTuple):
    """Ways in which sums may be missed, an entry each."""

    of: Ints  # which sum
    sign: Floats  # 1 if the cells may exceed it, -1 if they may fall short
    most: Floats
    cost: Floats  # a unit

    @classmethod
    def either_way(cls, of: Ints, most: Floats | float, cost: Floats | float) -> Give:
        ones = np.ones(len(of))
        return cls.joined(
            *(cls(of, s * ones, most * ones, cost * ones) for s in (1, -1))
        )

    @classmethod
    def joined(cls, *ways: Give) -> Give:
        return cls(*map(np.concatenate, zip(*ways, strict=True)))

    def among(self, sums: Ints) -> Give:
        """Those of some sums, which are in rising order, numbered as they come."""
        kept = np.isin(self.of, sums)
        return Give(sums.searchsorted(self.of[kept]), *(a[kept] for a in self[1:]))

    def beside(self, weights: Matrix) -> Matrix:
        places = self.of, np.arange(len(self.of))
        own = sparse.csr_array((-self.sign, places), (weights.shape[0], len(self.of)))
        return sparse.csr_array(sparse.hstack([weights, own]))


def nearest_cells(cells: Cells, sums: Sums, give: Give) -> Floats:
    """Cells within their bounds that miss the sums at the least cost.

    Elastic programming (Chinneck 2008, "Feasibility and Infeasibility in
    Optimization"): minimise ``cost @ miss`` subject to ``A x - sign * miss = b``.
    Only the sums of the result mean something: most cells lie at a bound.
    """
    result = cells.start.copy()
    for which in _batches(sums):
        some, held = sums.take(which)
        own, ways = cells.take(held), give.among(which)
        scale = _scale(some)
        low = np.append(own.low, np.zeros(len(ways.of))) * scale
        high = np.append(own.high, ways.most) * scale
        wanted = some.values * scale
        found = milp(
            np.append(np.zeros(len(held)), ways.cost),
            constraints=LinearConstraint(ways.beside(some.weights), wanted, wanted),
            bounds=Bounds(low, high),
        )
        if found.x is not None:
            result[held] = (found.x[: len(held)] / scale).clip(own.low, own.high)
    return result


def least_change(cells: Cells, sums: Sums) -> Floats:
    """Meet sums that can be met, by the least change: ``min sum |x - start|``."""
    result = cells.start.copy()
    for which in _batches(sums):
        some, held = sums.take(which)
        (start, low, high, _), scale = cells.take(held), _scale(some)
        wanted = (some.values - some.weights @ start) * scale
        both = sparse.csr_array(sparse.hstack([some.weights, -some.weights]))
        found = milp(
            np.ones(2 * len(held)),
            constraints=LinearConstraint(both, wanted, wanted),
            bounds=Bounds(0, np.append(high - start, start - low) * scale),
        )
        if found.x is not None:
            up, down = found.x.reshape(2, -1) / scale
            result[held] = (start + up - down).clip(low, high)
    return result


def controlled_rounding(x: Floats, cost: Floats, sums: Sums, give: Give) -> Floats:
    """Round each cell down or up so that the sums, which are whole, still hold.

    Cox and Ernst (1982), "Controlled rounding", INFOR 20, 423-432: with z = 1 for a
    cell that goes up, minimise ``cost @ z`` subject to ``A (floor(x) + z) = b``.
    A sum gives way only where no such z is found.
    """
    down = np.floor(x + WHOLE)
    loose = x - down > WHOLE
    result = down + (loose & (cost < 0))
    wanted = sums.values - sums.weights @ down
    off = np.abs(sums.weights @ result - sums.values) > 0.5
    open_ = np.flatnonzero(sums.with_blocks(off))
    for batch in _batches(sums.take(open_)[0]):
        some, held = sums.take(which := open_[batch])
        facts = some.weights, wanted[which], cost[held], loose[held] * 1.0
        if (up := _rounded(*facts, give.among(which))) is not None:
            result[held] = down[held] + up
    return result


def _rounded(
    weights: Matrix, wanted: Floats, cost: Floats, most: Floats, give: Give
) -> Floats | None:
    """First without asking for whole numbers, which mostly come of themselves."""
    costs, count = np.append(cost, give.cost), len(cost)
    rule = LinearConstraint(give.beside(weights), wanted, wanted)
    within = Bounds(0, np.append(most, give.most))
    found = milp(costs, constraints=rule, bounds=within).x
    if found is not None and np.abs(found - found.round()).max() > WHOLE:
        whole = (np.arange(len(costs)) < count).astype(int)
        found = milp(
            costs,
            constraints=rule,
            bounds=within,
            integrality=whole,
            options={"node_limit": MOST_NODES, "mip_rel_gap": 0.02},
        ).x
    return None if found is None else found[:count].round()


def _scale(sums: Sums) -> float:
    """A power of two, which leaves whole numbers exact."""
    return float(SCALED_TO / 2.0 ** np.frexp(np.abs(sums.values).max())[1])


def _batches(sums: Sums) -> Iterator[Ints]:
    """The sums of a few whole blocks at a time."""
    sizes = np.bincount(sums.block, np.diff(sums.weights.indptr))
    batch = (np.cumsum(sizes) // BATCH).astype(int)[sums.block]
    if len(batch):
        yield from places_by_label(batch)
