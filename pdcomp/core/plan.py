"""The rules that every method shares: which gaps need donors, and which ones.

A plan fills what arithmetic settles, sets aside what nothing can, and poses the
rest as queries. Given a method's estimate for those, it completes the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums, slices
from pdcomp.core.queries import NO_DONOR, WHOLE_TABLE, Estimate, Queries
from pdcomp.core.simplex import close
from pdcomp.core.status import Status
from pdcomp.core.table import Table
from pdcomp.core.totals import MOST_ROUNDING, Total, place, rounding_excess

FAR_BELOW = 5  # times
FAR_ABOVE = 3
TYPICAL = 500  # donors that are enough to say what is usual


@dataclass(frozen=True)
class Supply:
    """What the donors offer, by group. The last row is the whole table's."""

    count: Ints
    seen: Bools | None = None  # the parts observed at least once, if not all are
    typical: Floats | None = None  # some of the donors, if there are enough

    @classmethod
    def of(cls, group: Ints, n_groups: int | None, real: Bools | None = None) -> Supply:
        grouped = group != WHOLE_TABLE
        count = np.bincount(group[grouped], minlength=(n_groups or 0) + 1)
        count[WHOLE_TABLE] = len(group)
        if real is None:
            return cls(count)
        seen = np.zeros((len(count), real.shape[1]), dtype=bool)
        row, part = np.nonzero(real)
        seen[group[row], part] = seen[WHOLE_TABLE, part] = True
        return cls(count, seen)

    def with_typical(self, donors: Floats) -> Supply:
        some = donors[:: 1 + len(donors) // TYPICAL]
        return replace(self, typical=some) if len(some) > 1 else self

    def available(self, queries: Queries) -> Ints:
        """How many donors each query may use."""
        count = self.count[queries.group] - (queries.own != NO_DONOR)
        if self.seen is None:
            return count
        return count * ~(queries.target & ~self.seen[queries.group]).any(axis=1)


class Plan:
    """For the incomplete rows of a table."""

    def __init__(
        self,
        table: Table,
        total: Total,
        supply: Supply,
        *,
        fallback: bool,
        own: Ints | None = None,
    ) -> None:
        self.rows = table.incomplete
        gaps = table.take(self.rows)
        self.values = gaps.values.copy()
        self.totals = total.by_row(gaps)
        self.status = np.zeros(len(gaps), dtype=np.int64)
        self.queries, self.row = _pose(gaps, self.totals, total.noise)
        if own is not None:
            self.queries = replace(self.queries, own=own[self.rows[self.row]])
        self._typical = supply.typical
        if gaps.subtotals is not None:
            self._check_subtotals(total)
        self._check_totals(total)
        if supply.typical is not None:
            self._check_units(supply.typical)
        self._do_arithmetic(total)
        self._find_donors(supply, fallback, grouped=table.n_groups is not None)

    def finish(self, estimate: Estimate, k: Ints | None = None) -> None:
        """Complete the rows; with ``k``, flag those that had fewer donors than that."""
        queries = self.queries
        filled = place(queries, estimate)
        mass = row_sums(filled)
        if k is not None:
            self.flag(self.available < k, Status.FEW_DONORS)
        self.flag(estimate.reached, Status.FURTHER_DONORS)
        void = (row_sums(estimate.shares) == 0) & (mass > 0)
        self.flag(void, Status.EVEN_SPLIT)
        self.flag(np.isnan(mass), Status.UNFILLED_NO_SCALE)
        self.flag(queries.compares_remainder, Status.BY_REMAINDER)
        self.flag(
            queries.shapeless & ~queries.compares_remainder, Status.ALL_DONORS_TIE
        )
        unbounded = np.isnan(queries.mass)
        if self._typical is not None and unbounded.any():
            largest, known = row_sums(self._typical).max(), row_sums(queries.known)
            blown_up = (known <= largest) & (mass > FAR_ABOVE * np.fmax(largest, known))
            self.flag(unbounded & blown_up, Status.FAR_ABOVE_DONORS)
        self._write(queries.target, filled)

    def flag(self, which: Bools, status: Status) -> None:
        """Mark the rows of some queries."""
        if np.count_nonzero(which):
            self.status[self.row[which]] |= status.value

    def _write(self, cells: Bools, values: Floats) -> None:
        query, part = np.nonzero(cells)
        self.values[self.row[query], part] = values[query, part]

    def _drop(self, which: Bools) -> None:
        if which.any():
            self.queries, self.row = self.queries.take(~which), self.row[~which]

    def _check_subtotals(self, total: Total) -> None:
        """A row whose gaps all lie in aggregates has none left to meet its total."""
        queries, totals = self.queries, self.totals[self.row]
        allowed = np.fmax(total.leeway(totals), MOST_ROUNDING * totals)
        off = np.abs(row_sums(queries.known) - totals) > allowed
        self.flag(off & np.all(queries.covered, axis=1), Status.SUBTOTAL_CONFLICT)

    def _check_totals(self, total: Total) -> None:
        """Deal with empty rows, and rows that exceed their total or lack one."""
        queries, totals = self.queries, self.totals[self.row]
        unfilled = ~np.any(queries.covered, axis=1)
        self.flag(unfilled, Status.UNFILLED_EMPTY)
        if total.given:
            self.flag(np.isnan(queries.mass) & ~unfilled, Status.NO_TOTAL)
        over = queries.mass < -total.leeway(totals)
        if over.any():
            if total.given:
                slight = over.copy()
                allowed = rounding_excess(queries.known[over], totals[over])
                slight[over] = -queries.mass[over] <= allowed * (1 + 1e-6)
                self.flag(slight, Status.ROUNDING_EXCESS)
                self.flag(over & ~slight, Status.UNFILLED_OVER_TOTAL)
                unfilled |= over & ~slight
            else:
                self.flag(over, Status.OVER_TOTAL)
                queries.mass[over], queries.noise[over] = np.nan, 0
                self.totals[self.row[over]] = np.nan
        no_scale = np.isnan(queries.mass) & (row_sums(queries.known) == 0) & ~unfilled
        self.flag(no_scale, Status.UNFILLED_NO_SCALE)
        self._drop(unfilled | no_scale)

    def _check_units(self, typical: Floats) -> None:
        """Flag a row of proportions among percentages, whose remainder is absurd."""
        known, totals = row_sums(self.queries.known), self.totals[self.row]
        low = (known > 0) & (known <= totals / 100)
        which = low.nonzero()[0]
        for run in slices(len(which), 1000):
            rows = which[run]
            least = (self.queries.covered[rows] @ close(typical).T).min(axis=1)
            low[rows] = FAR_BELOW * known[rows] < least * totals[rows]
        self.flag(low, Status.FAR_BELOW_TOTAL)

    def _do_arithmetic(self, total: Total) -> None:
        queries = self.queries
        exact = ~np.isnan(queries.mass) & (queries.noise == 0)
        leeway = np.where(queries.is_lump, 0, total.leeway(self.totals[self.row]))
        no_room = exact & (queries.mass <= leeway)
        single = exact & ~no_room & (queries.target.sum(axis=1) == 1)
        settled = no_room | single
        if settled.any():
            self.flag(no_room, Status.NO_ROOM)
            self.flag(single, Status.SUBTRACTED)
            mass = np.where(single, queries.mass, 0.0)[:, None]
            self._write(
                queries.target & settled[:, None], np.where(queries.target, mass, 0.0)
            )
            self._drop(settled)

    def _find_donors(self, supply: Supply, fallback: bool, *, grouped: bool) -> None:
        homeless = np.zeros(len(self.queries), dtype=bool)
        if grouped:
            homeless = self.queries.group == WHOLE_TABLE
            homeless |= supply.available(self.queries) <= 0
            self.queries.group[homeless] = WHOLE_TABLE
        available = supply.available(self.queries)
        stranded = (available <= 0) | (homeless & (not fallback))
        self.flag(homeless & ~stranded, Status.WHOLE_TABLE)
        self.flag(stranded, Status.UNFILLED_NO_DONORS)
        self._drop(stranded)
        self.available = available[~stranded]


def _pose(gaps: Table, totals: Floats, noise: float) -> tuple[Queries, Ints]:
    """A query for each lump and for each row's other gaps, and the row of each."""
    queries = replace(
        Queries.plain(gaps.values, totals),
        group=gaps.group.copy(),
        noise=np.full(len(gaps), noise),
    )
    if gaps.aggregates is None or gaps.subtotals is None:
        return queries, np.arange(len(gaps))
    lumps = (
        gaps.aggregates & queries.target[:, None] & ~np.isnan(gaps.subtotals)[..., None]
    )
    subtotals = np.where(lumps.any(axis=2), gaps.subtotals, 0)
    others = queries.target & ~lumps.any(axis=1)
    targets = np.concatenate([others[:, None], lumps], axis=1)
    masses = np.column_stack([queries.mass - row_sums(subtotals), subtotals])
    row, section = np.nonzero(targets.any(axis=2))
    posed = replace(
        queries.take(row),
        target=targets[row, section],
        lumps=lumps[row],
        subtotals=subtotals[row],
        mass=masses[row, section],
        noise=noise * (section == 0),
    )
    return posed, row
