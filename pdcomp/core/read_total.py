"""Work out which total to use, from the settings and the complete rows' sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_dots
from pdcomp.core.simplex import close
from pdcomp.core.status import Note
from pdcomp.core.table import Settings, Table
from pdcomp.core.totals import MOST_ROUNDING, Total

EXACT = 1e-9  # sums that agree to this share one total
NOISY = 0.04  # sums with a larger coefficient of variation have none
LEAST_NOISY_ROWS = 5
DISAGREES = 0.02  # of a given total
SAME_UNITS = 5.0  # tables whose parts differ by more than this factor are in others
SAMPLE = 2000


class Reading(NamedTuple):
    total: Total
    notes: dict[Note, Ints]  # each with the rows of the table that it is about


def read_total(table: Table, reference: Table | None, settings: Settings) -> Reading:
    if settings.total is None:
        return Reading(Total(), {})
    if settings.total != "auto":
        value = np.nan if isinstance(settings.total, str) else settings.total
        return _check_given(table, Total(value, slack=table.slack, given=True))
    total, strays = from_sums(table.sums[table.complete], table.slack)
    notes = {Note.STRAY_SUMS: table.complete[strays]} if strays.any() else {}
    source = table
    if total is None and reference is not None:
        source = reference
        slack = max(table.slack, reference.slack)
        total, _ = from_sums(reference.sums[reference.complete], slack)
        if total and total.kind != "unknown" and not same_units(table, reference):
            return Reading(Total(), {Note.OTHER_UNITS: table.incomplete})
    if total is None:
        return Reading(Total(), {Note.TOO_FEW_FOR_TOTAL: table.complete})
    if total.kind != "unknown" and _no_room_left(table, source, total):
        return Reading(Total(), {Note.ALREADY_CLOSED: table.incomplete})
    return Reading(total, notes)


def closing_total(table: Table) -> float:
    """What ``close`` divides an incomplete row by; NaN for its own observed sum."""
    return read_total(table, None, Settings()).total.value


def from_sums(sums: Floats, slack: float) -> tuple[Total | None, Bools]:
    """The total that sums show, or None if too few, and the strays set aside."""
    nobody = strays = np.zeros(len(sums), dtype=bool)
    if len(sums) < 2:
        return None, nobody
    tolerance = max(EXACT, 2 * slack)
    low, high = float(sums.min()), float(sums.max())
    if high - low > tolerance * high:
        if len(sums) < LEAST_NOISY_ROWS:
            return None, nobody
        # A few mistyped rows must not hide a total that all the others share.
        centre = np.median(sums)
        gaps = np.abs(sums - centre)
        usual = np.quantile(gaps, 0.9, method="lower")
        strays = gaps > max(10 * usual, 4 * MOST_ROUNDING * centre)
        sums = sums[~strays]
        low, high = float(sums.min()), float(sums.max())
    if high - low <= tolerance * high:
        value = _roundest((low + high) / 2, (high - low) / 2 + slack * high)
        return Total(value, slack=slack + (high - low) / value), strays
    value, noise = float(sums.mean()), float(sums.std(ddof=1))
    if noise > NOISY * value:
        return Total(), nobody
    return Total(value, noise, slack), strays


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


def _check_given(table: Table, total: Total) -> Reading:
    totals = total.by_row(table)[table.complete]
    off = np.abs(table.sums[table.complete] - totals) > DISAGREES * totals
    notes = {}
    if 2 * np.count_nonzero(off) > np.count_nonzero(~np.isnan(totals)):
        notes[Note.TOTAL_DISAGREES] = table.complete[off]
    if len(table.incomplete) > 1 and _no_room_left(table, table, total):
        notes[Note.ALL_AT_TOTAL] = table.incomplete
    return Reading(total, notes)


def _no_room_left(table: Table, source: Table, total: Total) -> bool:
    """Whether all incomplete rows reach the total, as if closed without the gaps."""
    if table.subtotals is not None or not len(source.complete):
        return False
    gaps = table.take(_sample(table.incomplete))
    known, totals = np.nansum(gaps.values, axis=1), total.by_row(gaps)
    closable = known > 0
    leeway = total.leeway(totals)
    if not closable.any() or not (np.abs(known - totals) <= leeway)[closable].all():
        return False
    # Trace parts hide within a noisy total, and parts that are always 0 need no room.
    centre = close(source.values[_sample(source.complete)]).mean(axis=0)
    usual = row_dots(np.isnan(gaps.values), centre) * totals
    return bool(np.mean((usual > leeway)[closable]) >= (0.5 if total.noise else 1e-9))


def _sample(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // SAMPLE]


def _roundest(value: float, within: float) -> float:
    """The shortest decimal near a value: 1 rather than 0.9999999999999999."""
    shorter = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(number for number in shorter if abs(number - value) <= within)
