"""Put into words what the engine did, and warn or raise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Ints
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.status import UNFILLED, Note, Status
from pdcomp.core.data.table import Table
from pdcomp.errors import CompositionError
from pdcomp.frames import messages
from pdcomp.frames.messages import listing

ORDINARY = "imputed"

RowLabels: TypeAlias = "Sequence[Any] | pd.Index[Any]"
# The rows that took each rule; under (rule, part), those in which a part took it.
Flagged: TypeAlias = "Mapping[Any, RowLabels]"

_CAUSES = (
    "The likely causes are a column that is not a part (parts=), one in another unit "
    "(scale=), or a subtotal (aggregates=)"
)
_WARNINGS = {
    Status.UNFILLED_EMPTY: (
        "left unfilled, as every part is missing; entity=, time= or coordinates= can "
        "fill such a row, and so can covariates= if its total is known"
    ),
    Status.UNFILLED_CONTRADICTION: (
        "left unfilled, as the observed cells or the bounds contradict an aggregate; "
        "look for a mistyped cell, or a member that aggregates= lacks"
    ),
    Status.UNFILLED_OVER_TOTAL: (
        "left unfilled, as the observed parts already exceed the total; check total=, "
        "or pass total=None"
    ),
    Status.UNFILLED_NO_SCALE: (
        "left unfilled, as without a total nothing gives the gaps a scale; total= does"
    ),
    Status.UNFILLED_NO_DONORS: (
        "left unfilled for want of donors; donors='all', fallback=True or a "
        "reference= gives some"
    ),
    Status.UNFILLED_NEVER_OBSERVED: (
        "left with gaps in parts that no donor has; a reference= that has them helps"
    ),
    Status.ALL_ZERO: (
        "all zero, so left as is and not used as a donor; drop such rows, or make "
        "them NaN if they were not measured"
    ),
    Status.ROUNDING_EXCESS: (
        "over the total by no more than rounding, so filled with 0; total=None "
        "estimates such gaps instead"
    ),
    Status.OVER_TOTAL: (
        "already over the total, so filled as if it were unknown; look for a mistyped "
        "cell, or pass total=None if the rows share no total"
    ),
    Status.NEAR_AVERAGE: (
        "empty, with an entity that no donor has or context that tells nothing, so "
        "the fills are little more than the table's average; where= leaves such rows "
        "open"
    ),
    Status.UNDER_TOTAL: (
        "short of the total by far more than any donor has in the gaps, so filled as "
        "if it were unknown; a number for total= gives the gaps the whole remainder"
    ),
    Status.FAR_BELOW_TOTAL: (
        "filled up to the total, but with far smaller observed parts than the donors "
        "have, as if in other units; convert those rows, or pass total=None"
    ),
    Status.FAR_ABOVE_DONORS: (
        "far larger than the donors once filled, as the observed parts are too small "
        "to give a scale; total= or method='local' may do better"
    ),
    Status.SUBTOTAL_CONFLICT: (
        "off the total, as the observed parts and the aggregates do not add up to it; "
        "the aggregates were kept. Check total= and aggregates="
    ),
    Status.NO_TOTAL: (
        "without a total, so filled as if it were unknown; total= is NaN there"
    ),
    Status.WHOLE_TABLE: (
        "without a group, or in one without donors, so filled from the whole table; "
        "fallback=False leaves such rows unfilled"
    ),
    Status.FEW_DONORS: (
        "filled from fewer donors than were wanted; donors='all', a reference= or "
        "larger groups in by= give more"
    ),
    Status.EVEN_SPLIT: (
        "split evenly, as every donor is zero in the missing parts; check the total, "
        "or pass a reference= in which they occur"
    ),
    Status.LIMIT_CONFLICT: (
        "unable to meet both the total or a subtotal and the limits; the limits were "
        "kept. Check those rows' sums, and that any limits= or lower= are in each "
        "column's own unit"
    ),
    Status.LIMIT_RULE: (
        "censored in a part with too few detected values to model, so filled by "
        "rule: near 0.65 times an upper limit, or 1.5 times a lower one. Leave "
        "that part out of parts=, or pass a reference= in which it was detected"
    ),
    Status.LIMIT_UNLIKELY: (
        "filled within the part's bound, although the other parts put the gap far "
        "beyond it; if it was not measured, mark the censored cells with parse instead"
    ),
    Status.AT_TOTAL: (
        "at the total already, so the gaps got next to nothing, as in no other row. If "
        "they are zeros, say so with fillna(0); if the row was closed without them, "
        "impute it with total=None and close it again"
    ),
    Status.NO_WHOLE_NUMBERS: (
        "rounded so that a sum is off by a unit or two, as no whole numbers next to "
        "the fills were found that meet all sums; integers=False meets them"
    ),
    Status.OUT_OF_RANGE: (
        "filled far outside the range of {parts}. " + _CAUSES + "; or a mistyped cell"
    ),
}

_NOTES = {
    Note.TOO_FEW_FOR_TOTAL: (
        "Too few rows are complete ({n}) to tell whether they share a total, so it was "
        "treated as unknown. total=1, total=100 or total=None settles it."
    ),
    Note.ALREADY_CLOSED: (
        "The incomplete rows all reach the total already, as if closed without their "
        "gaps, so it was treated as unknown: close the result again. If the gaps are "
        "true zeros, these fills are wrong: use fillna(0) instead."
    ),
    Note.ALL_AT_TOTAL: (
        "The incomplete rows all reach the given total already, so every gap without "
        "a bound became 0, as by fillna(0). If they were closed without their gaps, "
        "pass total=None and close the result."
    ),
    Note.OTHER_UNITS: (
        "The reference seems to be in other units than the table, so the total was "
        "treated as unknown. total= settles it."
    ),
    Note.OUTLYING_SUMS: (
        "The sums of {rows} are far from the total that the others share. Look "
        "for a mistyped cell, or pass total=None if the rows share no total."
    ),
    Note.TOTAL_DISAGREES: (
        "Most complete rows do not sum to the given total: {rows}. The gaps received "
        "the whole remainder all the same. If the parts are not the whole, or are in "
        "other units, pass total='auto'."
    ),
    Note.REFERENCE_DISAGREES: (
        "Most of the reference's complete rows ({n}) do not sum to the given total. "
        "The gaps received the whole remainder all the same: check total= and parts=."
    ),
    Note.REFERENCE_NOT_MODELLED: (
        "The reference seems to be in other units than the table, so the censored "
        "cells were modelled without it. Convert it to the table's units."
    ),
    Note.INCOMPLETE_DONORS: (
        "Few rows are complete ({n}), so incomplete rows donated as well. donors='all' "
        "or donors='complete' settles it."
    ),
    Note.GROUP_COULD_LEND: (
        "For {n} of the rows whose group has no complete row, other rows of that group "
        "observed what they lack. donors='all' lets those lend it."
    ),
    Note.WORSE_THAN_MEDIAN: (
        "In cells hidden as a test, the fills of {parts} were clearly worse than the "
        "column's median. " + _CAUSES + ". If none applies, try method='auto'."
    ),
    Note.SUMS_MOVED: (
        "In cells hidden as a test, the fills of {parts} did not add up to the truth, "
        "by enough to move the column's sum over 5%. Each fill is the typical value "
        "for its cell: for sums and averages, pass estimate='mean'."
    ),
    Note.NOT_TUNED: (
        "There are too few donors ({n}) to tune on, so the grid's middle k and largest "
        "alpha were used. Give k= and alpha= yourself, or more donors by reference=."
    ),
}


class RowStatus(NamedTuple):
    """The incomplete and the all-zero rows, by position, and what each one took."""

    rows: Ints
    status: Ints

    @classmethod
    def of(cls, table: Table, filled: Filled) -> RowStatus:
        if not len(zero := (table.sums == 0).nonzero()[0]):
            return cls(filled.rows, filled.status)
        rows = np.append(filled.rows, zero)
        status = np.append(filled.status, np.full(len(zero), Status.ALL_ZERO.value))
        order = np.argsort(rows)
        return cls(rows[order], status[order])

    def names(self) -> list[str]:
        distinct, which = np.unique(self.status, return_inverse=True)
        names = [
            ", ".join(str(flag.name).lower() for flag in Status(int(code))) or ORDINARY
            for code in distinct
        ]
        return [names[position] for position in which]

    def flagged(self, index: pd.Index[Any]) -> dict[Any, RowLabels]:
        """For each rule that merits a warning, the labels of the rows that took it."""
        taken = Status(int(np.bitwise_or.reduce(self.status, initial=0)))
        warned = [flag for flag in taken if flag in _WARNINGS]
        return {flag: index[self.rows[self.status & flag.value > 0]] for flag in warned}


def word_statuses(
    flagged: Flagged, errors: str, parts: RowLabels = (), unseen: Bools | None = None
) -> list[str]:
    """A line for each rule that merits a warning; raise instead if asked to."""
    if not flagged:
        return []
    far = [parts[key[1]] for key in sorted(k for k in flagged if isinstance(k, tuple))]
    lines = {
        flag: f"{messages.rows(flagged[flag])}: {text.format(parts=listing(far))}."
        for flag, text in _WARNINGS.items()
        if flag in flagged
    }
    for flag in (Status.UNFILLED_NEVER_OBSERVED, Status.UNFILLED_NO_DONORS):
        if flag in lines and unseen is not None and unseen.any():
            lines[flag] += (
                " No donor has "
                f"{listing([parts[i] for i in np.flatnonzero(unseen).tolist()])}: if "
                "that is not a part, leave it out of parts=. A single such part can "
                "be found by subtraction from a given total=."
            )
            break
    failures = [line for flag, line in lines.items() if flag & UNFILLED]
    if errors == "raise" and failures:
        raise CompositionError("\n".join([*failures, "errors='warn' fills the rest."]))
    return list(lines.values())


def that_matter(notes: Mapping[Note, Ints], gaps: int, asked: int) -> dict[Note, Ints]:
    """The notes that bear on a fill in which so many rows had gaps and asked."""
    on_donors = Note.INCOMPLETE_DONORS, Note.NOT_TUNED, Note.GROUP_COULD_LEND
    return {n: rows for n, rows in notes.items() if (asked if n in on_donors else gaps)}


def table_notes(
    notes: Mapping[Note, Ints], index: pd.Index[Any], parts: pd.Index[Any]
) -> list[str]:
    def labels(note: Note, which: Ints) -> RowLabels:
        # Some notes only count their rows, which may then be a reference's.
        if "{parts}" in _NOTES[note]:
            return parts[which]
        return index[which] if "{rows}" in _NOTES[note] else range(len(which))

    return [word_note(note, labels(note, which)) for note, which in notes.items()]


def word_note(note: Note, rows: RowLabels) -> str:
    text = _NOTES[note]
    return text.format(n=len(rows), rows=messages.rows(rows), parts=listing(rows))


def describe_total(total: Total) -> str:
    if total.kind == "unknown":
        return "unknown"
    if total.kind == "noisy":
        return f"noisy, {total.value:.6g} ± {total.noise:.2g}, from the complete rows"
    if np.isnan(total.value):
        return "exact, given by row"
    source = "given" if total.given else "from the complete rows"
    return f"exact, {total.value:.10g}, {source}"
