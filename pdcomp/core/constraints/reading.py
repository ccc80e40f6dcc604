"""Work out which total to use, from the settings and the complete rows' sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, median, row_dots, row_sums, strided
from pdcomp.core.constraints.left_out import below_little
from pdcomp.core.constraints.rounding import MOST_ROUNDING, significant_digits
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Table
from pdcomp.core.simplex import close

EXACT = 1e-9  # sums that agree to this share one total; the rest is a float's error
# Sums with a larger coefficient of variation have none. Rounded percentages and
# chemical analyses stay under 2%; amounts that were never closed vary by tens.
NOISY = 0.04
LEAST_NOISY_ROWS = 5  # fewer sums agree that well by chance too often
DISAGREES = 0.02  # of a given total: an analysis of 98 to 102% counts as sound
# Tables whose parts differ by more than this factor are in other units, which differ by
# 10 at the least.
SAME_UNITS = 5.0
SAMPLE = 2000  # rows, which give a mean to about 2% of its spread
# The share of the sums that shows how far they usually scatter. Up to a tenth can then
# be mistyped without widening the fence.
USUAL = 0.9
STRAYS = 0.05  # of the rows; a total that was read well is missed by fewer


class Reading(NamedTuple):
    total: Total
    notes: dict[Note, Ints]  # each with the rows of the table that it is about


class SumSummary(NamedTuple):
    """What a total is read from. The summaries of a table's pieces can be merged."""

    size: int = 0
    low: float = np.inf
    high: float = -np.inf
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    @classmethod
    def of(cls, sums: Floats) -> SumSummary:
        if not len(sums):
            return cls()
        mean = float(sums.sum()) / len(sums)
        squares = float(np.square(sums - mean).sum())
        return cls(len(sums), float(sums.min()), float(sums.max()), mean, squares)

    @classmethod
    def merge(cls, pieces: Sequence[SumSummary]) -> SumSummary:
        size, low, high, means, squares = np.array(pieces).T
        if not size.any():
            return cls()
        mean = float(np.average(means, weights=size))
        spread = float(np.sum(squares + size * (means - mean) ** 2))
        return cls(int(size.sum()), float(low.min()), float(high.max()), mean, spread)

    def total(self, slack: float, n_outliers: int) -> Total | None:
        """The total that the sums show, or None if they are too few."""
        if self.size < 2:
            return None
        low, high = self.low, self.high
        if _agree(low, high, slack):
            value = _roundest((low + high) / 2, (high - low) / 2 + slack * high)
            return Total(value, slack=slack + (high - low) / value)
        if self.size + n_outliers < LEAST_NOISY_ROWS:
            return None
        noise = float(np.sqrt(self.squares / (self.size - 1)))
        return Total() if noise > NOISY * self.mean else Total(self.mean, noise, slack)


class Fence(NamedTuple):
    """Sets a few mistyped rows aside, lest they hide the total of all the others."""

    centre: float = 0.0
    reach: float = np.inf

    @classmethod
    def of(cls, sums: Floats, slack: float) -> Fence:
        if len(sums) < LEAST_NOISY_ROWS or _agree(sums.min(), sums.max(), slack):
            return cls()
        centre, last = float(median(sums)), len(sums) - 1
        usual = float(np.sort(np.abs(sums - centre))[int(USUAL * last)])
        # Ten times the usual miss is beyond any scatter, even with heavy tails.
        return cls(centre, max(10 * usual, 4 * MOST_ROUNDING * centre))


class Evidence(NamedTuple):
    """What the complete rows say of the total. That of a table's pieces adds up."""

    agreeing: SumSummary
    odd: Ints  # the other rows: outliers, or those that miss a given total

    @classmethod
    def of(
        cls, table: Table, settings: Settings, fence: Fence | None = None
    ) -> Evidence:
        """For a piece of a table, ``fence`` is that of the whole."""
        rows = table.complete
        if settings.total is None or settings.total == "auto":
            sums = table.sums[rows]
            centre, reach = fence or Fence.of(sums, table.slack)
            odd = np.abs(sums - centre) > reach
        else:
            totals = _given(table, settings.total).by_row(table)
            rows = rows[~np.isnan(totals[rows])]
            sums = table.sums[rows]
            odd = np.abs(sums - totals[rows]) > DISAGREES * totals[rows]
        return cls(SumSummary.of(sums[~odd]), rows[odd])

    def total(self, slack: float) -> Total | None:
        return self.agreeing.total(slack, len(self.odd))

    @property
    def mostly_odd(self) -> bool:
        return len(self.odd) > self.agreeing.size


def read_total(
    table: Table,
    reference: Table | None,
    settings: Settings,
    evidence: Evidence | None = None,
) -> Reading:
    """With the ``evidence`` of a whole table, a sample of its rows will do."""
    total, notes = _read(table, reference, settings, evidence)
    if table.upper is not None:
        total = replace(total, digits=significant_digits(table.values))
    return Reading(total, notes)


def _read(
    table: Table, reference: Table | None, settings: Settings, evidence: Evidence | None
) -> Reading:
    if settings.total is None:
        return Reading(Total(), {})
    evidence = evidence or Evidence.of(table, settings)
    if settings.total != "auto":
        total = _given(table, settings.total)
        return Reading(total, _doubts(table, reference, settings, total, evidence))
    source, found = table, evidence.total(table.slack)
    if found is not None or reference is None:
        found = _with_non_detects(table, evidence, found)
    outlying = found is not None and found.kind != "unknown" and len(evidence.odd)
    notes = {Note.OUTLYING_SUMS: evidence.odd} if outlying else {}
    if found is None and reference is not None:
        source = reference
        slack = max(table.slack, reference.slack)
        found = Evidence.of(reference, settings).total(slack)
        if found and found.kind != "unknown" and not _fits(table, reference, found):
            return Reading(Total(), {Note.OTHER_UNITS: table.incomplete})
    if found is None:
        if _share_a_sum(table):
            doubt = _needs_room(table.take(_sample(table.incomplete))).any()
            notes = {Note.ALREADY_CLOSED: table.incomplete} if doubt else {}
            return Reading(Total(), notes)
        return Reading(Total(), {Note.TOO_FEW_FOR_TOTAL: table.complete})
    if found.kind != "unknown" and _no_room_left(table, source, found):
        return Reading(Total(), {Note.ALREADY_CLOSED: table.incomplete})
    return Reading(found, notes)


def _with_non_detects(
    table: Table, evidence: Evidence, found: Total | None
) -> Total | None:
    """The total, read also from the rows that lack only small non-detects.

    Where those are the most, the complete rows are few and seldom typical. They
    decide alone if they are exact, or if the others fall short of them by what the
    non-detects can hold: such sums counted the cells.
    """
    complete = evidence.agreeing
    if table.upper is None or (found is not None and found.kind == "unknown"):
        return found
    rows = table.take(_sample(table.incomplete))
    rows = rows.take(~_needs_room(rows))
    if len(rows) <= complete.size or len(rows) < LEAST_NOISY_ROWS:
        return found
    sums = row_sums(np.fmax(rows.values, 0))
    if found is not None:
        assert rows.upper is not None
        room, leeway = found.value - sums, found.leeway(found.value)
        most = row_sums(np.fmax(rows.upper, 0))
        fit = np.mean((room < -leeway) | (room > most + leeway)) <= STRAYS
        short = room.mean() > leeway / np.sqrt(complete.size)
        exact = not found.noise and (fit or complete.size >= LEAST_NOISY_ROWS)
        if exact or (fit and short):
            return found
    centre, reach = Fence.of(sums, table.slack)
    odd = np.abs(sums - centre) > reach
    both = SumSummary.merge([complete, SumSummary.of(sums[~odd])])
    return both.total(table.slack, len(evidence.odd) + int(odd.sum()))


def _agree(low: float, high: float, slack: float) -> bool:
    return high - low <= max(EXACT, 2 * slack) * high


def _share_a_sum(table: Table) -> bool:
    """Whether incomplete rows look closed, where no total can be read to check them."""
    gaps = table.values[_sample(table.incomplete)]
    sums = np.concatenate([np.nansum(gaps, axis=1), table.sums[table.complete]])
    sums = sums[sums > 0]
    if len(sums) < 2 or not len(gaps) or table.subtotals is not None:
        return False
    return bool(np.ptp(sums) <= max(EXACT, 2 * table.slack) * sums[0])


def same_units(table: Table, reference: Table) -> bool:
    """Whether the parts are of about the same size in both tables."""
    means = []
    for rows in (table.values, reference.values):
        rows = _sample(rows)
        seen = np.count_nonzero(~np.isnan(rows), axis=0)
        means.append(np.nansum(rows, axis=0) / np.where(seen, seen, np.nan))
    shared = ~np.isnan(means[0] + means[1])
    ours, theirs = (mean[shared].sum() for mean in means)
    return bool(ours == 0 or theirs / SAME_UNITS <= ours <= theirs * SAME_UNITS)


def _given(table: Table, total: float | str) -> Total:
    value = np.nan if isinstance(total, str) else total
    return Total(value, slack=table.slack, given=True)


def _fits(table: Table, reference: Table, total: Total) -> bool:
    """Whether the reference's total can be the table's too."""
    off = np.abs(table.sums[table.complete] - total.value)
    allowed = max(DISAGREES * total.value, total.leeway(total.value))
    return same_units(table, reference) and not (off > allowed).any()


def _doubts(
    table: Table,
    reference: Table | None,
    settings: Settings,
    total: Total,
    ours: Evidence,
) -> dict[Note, Ints]:
    """What speaks against a given total."""
    notes = {Note.TOTAL_DISAGREES: ours.odd} if ours.mostly_odd else {}
    compared = ours.agreeing.size + len(ours.odd)
    if reference is not None and not compared and total.value > 0:
        theirs = Evidence.of(reference, settings)
        if theirs.mostly_odd and same_units(table, reference):
            notes[Note.REFERENCE_DISAGREES] = theirs.odd
    source = table if reference is None else reference
    # One row at the total is no sign of anything in a table that has zeros.
    if _no_room_left(table, source, total) and (
        len(table.incomplete) > 1 or source.values[_sample(source.complete)].all()
    ):
        notes[Note.ALL_AT_TOTAL] = table.incomplete
    return notes


def _no_room_left(table: Table, source: Table, total: Total) -> bool:
    """Whether all incomplete rows reach the total, as if closed without the gaps."""
    if table.subtotals is not None:
        return False
    if total.value > 0 and len(table.incomplete):  # the first row mostly settles it
        known = np.fmax(table.values[table.incomplete[0]], 0).sum()
        if known and abs(known - total.value) > total.leeway(total.value):
            return False
    gaps = table.take(_sample(table.incomplete))
    known, totals = np.nansum(gaps.values, axis=1), total.by_row(gaps)
    closable = known > 0
    leeway = total.leeway(totals)
    if not (np.abs(known - totals) <= leeway)[closable].all():
        return False
    if not (closable := closable & _needs_room(gaps)).any():
        return False
    if not len(source.complete):
        return True
    # Trace parts hide within a noisy total, and parts that are always 0 need no room.
    centre = close(source.values[_sample(source.complete)]).mean(axis=0)
    usual = row_dots(np.isnan(gaps.values), centre) * totals
    return bool(np.mean((usual > leeway)[closable]) >= (0.5 if total.noise else 1e-9))


def _needs_room(rows: Table) -> Bools:
    """A row that lacks only non-detects is often closed without them."""
    return np.asarray(np.any(np.isnan(rows.values) & ~below_little(rows), axis=1))


def _sample(rows: np.ndarray) -> np.ndarray:
    return strided(rows, SAMPLE)


def _roundest(value: float, within: float) -> float:
    """The shortest decimal near a value: 1 rather than 0.9999999999999999."""
    shorter = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(number for number in shorter if abs(number - value) <= within)
