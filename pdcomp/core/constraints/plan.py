"""The rules that every method shares: which gaps need donors, and which ones.

A plan fills what arithmetic settles, sets aside what nothing can, and poses the
rest as queries. Given a method's estimate for those, it completes the rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums, slices
from pdcomp.core.constraints.meeting import place
from pdcomp.core.constraints.subtotals import Equations, equations
from pdcomp.core.constraints.total import MOST_ROUNDING, Total, rounding_excess
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.simplex import close

FAR_BELOW = 5  # times
FAR_ABOVE = 3
LEAST_TYPICAL = 30  # donors, to show how large a part can be


class Plan:
    """For some rows with gaps. Once made, it does not change."""

    def __init__(
        self,
        gaps: Table,
        total: Total,
        counts: DonorCounts | None,
        fallback: bool = True,
    ) -> None:
        """Without ``counts``, every query is taken to have donors."""
        self.values = gaps.values.copy()
        self.totals = total.by_row(gaps)
        self.status = np.zeros(len(gaps), dtype=np.int64)
        self._typical = None if counts is None else counts.typical
        sections, usual = equations(gaps), np.ones(gaps.values.shape[1])
        if gaps.subtotals is not None:
            self.status[sections.contradicted.any(axis=1)] = (
                Status.UNFILLED_CONTRADICTION
            )
            usual = usual if self._typical is None else self._shares.mean(axis=0) + 1e-9
        self.queries, self.row = _pose(gaps, self.totals, total.noise, sections, usual)
        if gaps.subtotals is not None:
            self._check_subtotals(total)
        self._check_totals(total)
        if self._typical is not None:
            self._check_units()
            self._check_room(total)
            self._check_shortfall(total)
        self._do_arithmetic(total)
        self._available = np.zeros(len(self.queries), dtype=int)
        if counts is not None:
            self._find_donors(counts, fallback)

    def finish(self, estimate: Estimate, enough: Ints | int = 0) -> tuple[Floats, Ints]:
        """The completed rows and their statuses, given how many donors are enough."""
        queries, values, status = self.queries, self.values.copy(), self.status.copy()
        filled = place(queries, estimate)
        amount, known = row_sums(filled), row_sums(queries.known)
        flags = {
            Status.FEW_DONORS: self._available < enough,
            Status.FURTHER_DONORS: estimate.reached,
            Status.EVEN_SPLIT: (row_sums(estimate.shares) == 0) & (amount > 0),
            Status.UNFILLED_NO_SCALE: np.isnan(amount),
        }
        if queries.context is None:
            flags[Status.BY_REMAINDER] = queries.compares_remainder
            flags[Status.ALL_DONORS_TIE] = (
                queries.shapeless & ~queries.compares_remainder
            )
        unbounded = np.isnan(queries.remainder)
        if self._typical is not None and unbounded.any():
            sums = np.sort(row_sums(self._typical))
            largest = sums[-1 - len(sums) // 100]  # a mistyped row must not decide
            blown_up = (known <= largest) & (amount > FAR_ABOVE * largest)
            flags[Status.FAR_ABOVE_DONORS] = unbounded & blown_up
        for flag, which in flags.items():
            status[self.row[which]] |= flag.value
        status[self.row[np.isnan(amount)]] &= ~Status.FROM_CONTEXT.value
        query, part = np.nonzero(queries.target)
        values[self.row[query], part] = filled[query, part]
        return values, status

    @cached_property
    def _shares(self) -> Floats:
        """The typical donors, closed."""
        assert self._typical is not None
        return close(self._typical)

    def _flag(self, which: Bools, status: Status) -> None:
        """Mark the rows of some queries."""
        if np.count_nonzero(which):
            self.status[self.row[which]] |= status.value

    def _drop(self, which: Bools) -> None:
        if which.any():
            self.queries, self.row = self.queries.take(~which), self.row[~which]

    def _check_subtotals(self, total: Total) -> None:
        """A row whose gaps all lie in aggregates has none left to meet its total."""
        queries, totals = self.queries, self.totals[self.row]
        allowed = np.fmax(total.leeway(totals), MOST_ROUNDING * totals)
        off = np.abs(row_sums(queries.known) - totals) > allowed
        self._flag(off & np.all(queries.covered, axis=1), Status.SUBTOTAL_CONFLICT)

    def _check_totals(self, total: Total) -> None:
        """Deal with empty rows, and rows that exceed their total or lack one."""
        queries, totals = self.queries, self.totals[self.row]
        remainder, unfilled = queries.remainder, ~np.any(queries.covered, axis=1)
        placed = np.zeros(len(queries), dtype=bool)
        if queries.context is not None and unfilled.any():
            scaled = ~np.isnan(remainder) | queries.context.has_entity
            placed = unfilled & queries.context.has_any & scaled
            self._flag(placed, Status.FROM_CONTEXT)
            unfilled &= ~placed
        self._flag(unfilled, Status.UNFILLED_EMPTY)
        if total.given:
            self._flag(np.isnan(remainder) & ~unfilled, Status.NO_TOTAL)
        over = remainder < -total.leeway(totals)
        if over.any() and total.given:
            slight = over.copy()
            allowed = rounding_excess(queries.known[over], totals[over])
            slight[over] = -remainder[over] <= allowed * (1 + 1e-6)
            self._flag(slight, Status.ROUNDING_EXCESS)
            self._flag(over & ~slight, Status.UNFILLED_OVER_TOTAL)
            unfilled |= over & ~slight
        elif over.any():
            self._flag(over, Status.OVER_TOTAL)
            remainder[over], queries.noise[over] = np.nan, 0
            self.totals[self.row[over]] = np.nan
        no_scale = (
            np.isnan(remainder) & (row_sums(queries.known) == 0) & ~(unfilled | placed)
        )
        self._flag(no_scale, Status.UNFILLED_NO_SCALE)
        self._drop(unfilled | no_scale)

    def _check_units(self) -> None:
        """Flag a row of proportions among percentages, whose remainder is absurd."""
        known, totals = row_sums(self.queries.known), self.totals[self.row]
        low = (known > 0) & (known <= totals / 100)
        which = low.nonzero()[0]
        for run in slices(len(which), 1000):
            rows = which[run]
            least = (self.queries.covered[rows] @ self._shares.T).min(axis=1)
            low[rows] = FAR_BELOW * known[rows] < least * totals[rows]
        self._flag(low, Status.FAR_BELOW_TOTAL)

    def _check_room(self, total: Total) -> None:
        """Flag a row at its total although its gaps take room in every donor."""
        queries, totals = self.queries, self.totals[self.row]
        leeway = total.leeway(totals)
        full = (np.abs(queries.remainder) <= leeway) & ~queries.splits_aggregate
        which = full.nonzero()[0]
        for run in slices(len(which), 1000):
            shares = queries.target[which[run]] @ self._shares.T
            least = shares.min(axis=1) > 2 * (leeway / totals)[which[run]]
            full[which[run]] = least & (shares.mean(axis=1) > MOST_ROUNDING)
        self._flag(full, Status.AT_TOTAL)

    def _check_shortfall(self, total: Total) -> None:
        """A poor analysis has a low sum, which must not be made up by trace parts."""
        if not total.noise or len(self._shares) < LEAST_TYPICAL:
            return
        queries, reach = self.queries, total.leeway(total.value)
        short = (reach < queries.remainder) & (queries.remainder < FAR_ABOVE * reach)
        which = np.flatnonzero(short & ~queries.splits_aggregate)
        # Not the very most, as an incomplete donor may be such a row itself.
        theirs = np.sort(queries.target[which] @ self._shares.T, axis=1)
        most = total.value * theirs[:, -2 - len(self._shares) // 100]
        which = which[queries.remainder[which] > FAR_ABOVE * most]
        self.status[self.row[which]] |= Status.UNDER_TOTAL.value
        queries.remainder[which], queries.noise[which] = np.nan, 0
        self.totals[self.row[which]] = np.nan

    def _do_arithmetic(self, total: Total) -> None:
        queries = self.queries
        exact = ~np.isnan(queries.remainder) & (queries.noise == 0)
        leeway = total.leeway(self.totals[self.row])
        no_room = exact & (
            queries.remainder <= np.where(queries.splits_aggregate, 0, leeway)
        )
        single = exact & ~no_room & (queries.target.sum(axis=1) == 1)
        settled = no_room | single
        if settled.any():
            self._flag(no_room, Status.NO_ROOM)
            self._flag(single, Status.SUBTRACTED)
            query, part = np.nonzero(queries.target & settled[:, None])
            amount = np.where(single, queries.remainder, 0.0)
            self.values[self.row[query], part] = amount[query]
            self._drop(settled)

    def _find_donors(self, counts: DonorCounts, fallback: bool) -> None:
        homeless = np.zeros(len(self.queries), dtype=bool)
        if self.queries.n_groups is not None:
            target, lent = self.queries.target, counts.lenders(self.queries) > 0
            homeless = (self.queries.group == WHOLE_TABLE) | np.any(
                target & ~lent, axis=1
            )
            self.queries.group[~np.any(target & lent, axis=1)] = WHOLE_TABLE
        available = counts.available(self.queries)
        stranded = (available <= 0) | (homeless & (not fallback))
        self._flag(homeless & ~stranded, Status.WHOLE_TABLE)
        self._flag(stranded, Status.UNFILLED_NO_DONORS)
        self._drop(stranded)
        self._available = available[~stranded]


def _pose(
    gaps: Table, totals: Floats, noise: float, sections: Equations, usual: Floats
) -> tuple[Queries, Ints]:
    """A query for each aggregate and for each row's other gaps, and the row of each.

    Weights are allowed for roughly, by the ``usual`` size of each part; and of two
    aggregates that share a gap, the first counts. `meet` sees to the rest.
    """
    queries = Queries.plain(gaps, totals, noise)
    if gaps.subtotals is None:
        row = np.flatnonzero(queries.target.any(axis=1))
        return queries.take(row), row
    parts = sections.weights > 0
    for later in range(1, parts.shape[1]):
        parts[np.any(parts[:, later, None] & parts[:, :later], axis=(1, 2)), later] = (
            False
        )
    weight = (sections.weights * parts) @ usual / np.maximum(parts @ usual, 1e-300)
    sums = sections.sums / np.where(weight > 0, weight, np.inf)
    targets = np.hstack([(queries.target & ~parts.any(axis=1))[:, None], parts])
    remainders = np.column_stack([queries.remainder - row_sums(sums), sums])
    sound = ~np.any(sections.contradicted, axis=1, keepdims=True)
    row, section = np.nonzero(targets.any(axis=2) & sound)
    posed = replace(
        queries.take(row),
        target=targets[row, section],
        wanted=targets[row, section],
        aggregate_parts=parts[row],
        aggregate_sums=sums[row],
        remainder=remainders[row, section],
        noise=noise * (section == 0),
    )
    return posed, row
