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
from pdcomp.core.constraints.rounding import MOST_ROUNDING, rounding_excess
from pdcomp.core.constraints.subtotals import equations
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.simplex import close

# Times the most extreme of the typical donors. These only decide on a warning, and are
# wide enough that clean tables raise none; a slip of units is 100 times.
FAR_BELOW, FAR_ABOVE = 5, 3
LEAST_TYPICAL = 30  # donors; fewer cannot show how large a part can be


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
        self.queries = Queries.plain(gaps, self.totals, total.noise)
        self.row: Ints = np.arange(len(gaps))
        if gaps.subtotals is not None:
            self._split_by_aggregate(total.noise)
        # The queries that no rule has settled yet. Each rule applies only to those.
        self._open = np.any(self.queries.target, axis=1)
        known = row_sums(self.queries.known)
        leeway = total.leeway(self.totals[self.row])
        if gaps.subtotals is not None:
            self._check_subtotals(known, leeway)
        self._check_totals(total, known, leeway)
        if self._typical is not None:
            self._check_units(known)
            self._check_room(leeway)
            self._check_shortfall(total)
        self._do_arithmetic(leeway)
        available = np.zeros(len(self.row), dtype=int)
        if counts is not None:
            available = self._find_donors(counts, fallback)
        self._available = available[self._open]
        if len(self._available) < len(self.row):
            self.queries, self.row = self.queries.take(self._open), self.row[self._open]

    def finish(self, estimate: Estimate, enough: Ints | int = 0) -> tuple[Floats, Ints]:
        """The completed rows and their statuses, given how many donors are enough."""
        queries, values, status = self.queries, self.values.copy(), self.status.copy()
        filled = place(queries, estimate)
        amount = row_sums(filled)
        no_scale, unbounded = np.isnan(amount), np.isnan(queries.remainder)
        flags = {
            Status.FEW_DONORS: self._available < enough,
            Status.FURTHER_DONORS: estimate.reached,
            Status.EVEN_SPLIT: (row_sums(estimate.shares) == 0) & (amount > 0),
            Status.UNFILLED_NO_SCALE: no_scale,
        }
        if queries.context is not None:
            status[self.row[no_scale]] &= ~Status.FROM_CONTEXT.value
        elif np.count_nonzero(shapeless := queries.shapeless):
            flags[Status.BY_REMAINDER] = queries.compares_remainder
            flags[Status.ALL_DONORS_TIE] = shapeless & ~queries.compares_remainder
        if self._typical is not None and np.count_nonzero(unbounded):
            sums = np.sort(row_sums(self._typical))
            largest = sums[-1 - len(sums) // 100]  # a mistyped row must not decide
            usual = unbounded & (row_sums(queries.known) <= largest)
            flags[Status.FAR_ABOVE_DONORS] = usual & (amount > FAR_ABOVE * largest)
        for flag, which in flags.items():
            if np.count_nonzero(which):
                status[self.row[which]] |= flag.value
        query, part = np.nonzero(queries.target)
        values[self.row[query], part] = filled[query, part]
        return values, status

    @cached_property
    def _shares(self) -> Floats:
        """The typical donors, closed."""
        assert self._typical is not None
        return close(self._typical)

    def _flag(self, which: Bools, status: Status, *, settles: bool = False) -> None:
        """Mark the rows of some queries."""
        if np.count_nonzero(which):
            self.status[self.row[which & self._open]] |= status.value
            if settles:
                self._open &= ~which

    def _forget_total(self, which: Bools, status: Status) -> None:
        self._flag(which, status)
        self.queries.remainder[which], self.queries.noise[which] = np.nan, 0
        self.totals[self.row[which & self._open]] = np.nan

    def _split_by_aggregate(self, noise: float) -> None:
        """Pose a query for each aggregate, and one for each row's other gaps.

        Weights are allowed for roughly, by the usual size of each part; and of two
        aggregates that share a gap, the first counts. `meet` sees to the rest.
        """
        queries, usual = self.queries, np.ones(self.values.shape[1])
        if self._typical is not None:
            usual = self._shares.mean(axis=0) + 1e-9
        weights, sums, contradicted = equations(queries)
        unsound = np.any(contradicted, axis=1)
        self.status[unsound] = Status.UNFILLED_CONTRADICTION
        parts = weights > 0
        for later in range(1, parts.shape[1]):
            overlaps = np.any(parts[:, later, None] & parts[:, :later], axis=(1, 2))
            parts[overlaps, later] = False
        weight = (weights * parts) @ usual / np.maximum(parts @ usual, 1e-300)
        sums = sums / np.where(weight > 0, weight, np.inf)
        targets = np.hstack([(queries.target & ~parts.any(axis=1))[:, None], parts])
        remainders = np.column_stack([queries.remainder - row_sums(sums), sums])
        self.row, section = np.nonzero(targets.any(axis=2) & ~unsound[:, None])
        self.queries = replace(
            queries.take(self.row),
            target=targets[self.row, section],
            wanted=targets[self.row, section],
            aggregate_parts=parts[self.row],
            aggregate_sums=sums[self.row],
            remainder=remainders[self.row, section],
            noise=noise * (section == 0),
        )

    def _check_subtotals(self, known: Floats, leeway: Floats) -> None:
        """A row whose gaps all lie in aggregates has none left to meet its total."""
        totals = self.totals[self.row]
        off = np.abs(known - totals) > np.fmax(leeway, MOST_ROUNDING * totals)
        off &= np.all(self.queries.covered, axis=1)
        allowed = rounding_excess(self.queries.known[off], totals[off])
        off[off] = np.abs(known - totals)[off] > allowed
        self._flag(off, Status.SUBTOTAL_CONFLICT)

    def _check_totals(self, total: Total, known: Floats, leeway: Floats) -> None:
        """Deal with empty rows, and rows that exceed their total or lack one."""
        queries, remainder = self.queries, self.queries.remainder
        nothing, placed = known == 0, np.zeros(len(known), dtype=bool)
        if np.count_nonzero(nothing):
            empty = ~np.any(queries.covered, axis=1)
            if (context := queries.context) is not None:
                scaled = ~np.isnan(remainder) | context.has_neighbours
                placed = empty & context.has_any & scaled
            self._flag(placed, Status.FROM_CONTEXT)
            if queries.margins is not None:  # a row that was suppressed whole
                bound = queries.margins.bound[queries.position] & ~np.isnan(remainder)
                self._flag(empty & bound & ~placed, Status.FROM_MARGINS)
                # Without a total no donor can help, and it takes what they leave.
                alone = queries.margins.alone[queries.position] & ~bound & ~placed
                self._flag(empty & alone, Status.FROM_MARGINS, settles=True)
                placed |= empty & bound
            self._flag(empty & ~placed, Status.UNFILLED_EMPTY, settles=True)
        if total.given:
            self._flag(np.isnan(remainder), Status.NO_TOTAL)
        any_over = np.count_nonzero(over := remainder < -leeway)
        if any_over and total.given:
            slight = over.copy()
            allowed = rounding_excess(queries.known[over], self.totals[self.row[over]])
            slight[over] = -remainder[over] <= allowed * (1 + 1e-6)
            self._flag(slight, Status.ROUNDING_EXCESS)
            self._flag(over & ~slight, Status.UNFILLED_OVER_TOTAL, settles=True)
        elif any_over:
            self._forget_total(over, Status.OVER_TOTAL)
        no_scale = nothing & np.isnan(remainder) & ~placed
        self._flag(no_scale, Status.UNFILLED_NO_SCALE, settles=True)

    def _check_units(self, known: Floats) -> None:
        """Flag a row of proportions among percentages, whose remainder is absurd."""
        totals = self.totals[self.row]
        # Proportions sum to at most a hundredth of what percentages do.
        low = (known > 0) & (known <= totals / 100)
        for rows in _blocks(low):
            least = (self.queries.covered[rows] @ self._shares.T).min(axis=1)
            low[rows] = FAR_BELOW * known[rows] < least * totals[rows]
        self._flag(low, Status.FAR_BELOW_TOTAL)

    def _check_room(self, leeway: Floats) -> None:
        """Flag a row at its total although its gaps take room in every donor, and
        more than rounding could hide.
        """
        full = np.abs(self.queries.remainder) <= leeway
        if self.queries.subtotals is not None:
            full &= ~self.queries.splits_aggregate
        for rows in _blocks(full & self._open):
            shares = self.queries.target[rows] @ self._shares.T
            totals = self.totals[self.row[rows]]
            hidden = rounding_excess(self.queries.known[rows], totals)
            least = shares.min(axis=1) * totals > 2 * np.maximum(leeway[rows], hidden)
            full[rows] = least & (shares.mean(axis=1) > MOST_ROUNDING)
        self._flag(full, Status.AT_TOTAL)

    def _check_shortfall(self, total: Total) -> None:
        """A poor analysis has a low sum, which must not be made up by trace parts."""
        if not total.noise or len(self._shares) < LEAST_TYPICAL:
            return
        queries, reach = self.queries, total.leeway(total.value)
        short = (reach < queries.remainder) & (queries.remainder < FAR_ABOVE * reach)
        short &= ~queries.splits_aggregate
        for rows in _blocks(short):
            # Not the very most, as an incomplete donor may be such a row itself.
            theirs = np.sort(queries.target[rows] @ self._shares.T, axis=1)
            most = total.value * theirs[:, -2 - len(self._shares) // 100]
            short[rows] = queries.remainder[rows] > FAR_ABOVE * most
        self._forget_total(short, Status.UNDER_TOTAL)

    def _do_arithmetic(self, leeway: Floats) -> None:
        queries, remainder = self.queries, self.queries.remainder
        single = queries.target.sum(axis=1) == 1
        if not np.count_nonzero(single | (remainder <= np.fmax(leeway, 0))):
            return
        exact = self._open & ~np.isnan(remainder) & (queries.noise == 0)
        no_room = exact & (remainder <= np.where(queries.splits_aggregate, 0, leeway))
        single &= exact & ~no_room
        self._flag(no_room, Status.NO_ROOM, settles=True)
        self._flag(single, Status.SUBTRACTED, settles=True)
        query, part = np.nonzero(queries.target & (no_room | single)[:, None])
        self.values[self.row[query], part] = np.where(single, remainder, 0.0)[query]

    def _find_donors(self, counts: DonorCounts, fallback: bool) -> Ints:
        """How many each query has, in its group or else in the whole table."""
        queries, homeless = self.queries, np.zeros(len(self.row), dtype=bool)
        if queries.n_groups is not None:
            target, lent = queries.target, counts.lenders(queries) > 0
            homeless = (queries.group == WHOLE_TABLE) | np.any(target & ~lent, axis=1)
            group = np.where(np.any(target & lent, axis=1), queries.group, WHOLE_TABLE)
            self.queries = replace(queries, group=group)
        available = counts.available(self.queries)
        stranded = available <= 0 if fallback else (available <= 0) | homeless
        self._flag(stranded, Status.UNFILLED_NO_DONORS, settles=True)
        self._flag(homeless, Status.WHOLE_TABLE)
        return available


def _blocks(which: Bools) -> list[Ints]:
    """The true places, few enough at a time to compare with every typical donor."""
    places = which.nonzero()[0]
    return [places[run] for run in slices(len(places), 1000)]
