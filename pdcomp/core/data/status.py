"""What happened to a row, and what was noticed about a table."""

from __future__ import annotations

from enum import Enum, IntFlag, auto


class Status(IntFlag):
    """The special rules that a row took; none for an ordinary fill."""

    # Filled
    SUBTRACTED = auto()
    NO_ROOM = auto()
    BY_REMAINDER = auto()
    ALL_DONORS_TIE = auto()
    FURTHER_DONORS = auto()
    INCOMPLETE_DONORS = auto()
    CENSORED = auto()
    FROM_CONTEXT = auto()
    FROM_MARGINS = auto()
    ZERO_REPLACED = auto()
    # Filled, with a warning
    ROUNDING_EXCESS = auto()
    OVER_TOTAL = auto()
    UNDER_TOTAL = auto()
    NEAR_AVERAGE = auto()
    FAR_BELOW_TOTAL = auto()
    FAR_ABOVE_DONORS = auto()
    SUBTOTAL_CONFLICT = auto()
    NO_TOTAL = auto()
    WHOLE_TABLE = auto()
    FEW_DONORS = auto()
    EVEN_SPLIT = auto()
    LIMIT_CONFLICT = auto()
    LIMIT_RULE = auto()
    LIMIT_UNLIKELY = auto()
    AT_TOTAL = auto()
    OUT_OF_RANGE = auto()
    NO_WHOLE_NUMBERS = auto()
    # Nothing to fill
    ALL_ZERO = auto()
    # Left with a gap, as was asked
    LEFT_OPEN = auto()
    # Left with a gap
    UNFILLED_EMPTY = auto()
    UNFILLED_OVER_TOTAL = auto()
    UNFILLED_CONTRADICTION = auto()
    UNFILLED_NO_SCALE = auto()
    UNFILLED_NO_DONORS = auto()
    UNFILLED_NEVER_OBSERVED = auto()


UNFILLED = Status(sum(flag for flag in Status if "UNFILLED" in str(flag.name)))


class Note(Enum):
    """Something about the whole table that the caller should hear."""

    TOO_FEW_FOR_TOTAL = auto()
    ALREADY_CLOSED = auto()
    ALL_AT_TOTAL = auto()
    OTHER_UNITS = auto()
    OUTLYING_SUMS = auto()
    TOTAL_DISAGREES = auto()
    REFERENCE_DISAGREES = auto()
    REFERENCE_NOT_MODELLED = auto()
    INCOMPLETE_DONORS = auto()
    GROUP_COULD_LEND = auto()
    NOT_TUNED = auto()
    WORSE_THAN_MEDIAN = auto()  # about parts, not rows
    SUMS_MOVED = auto()  # the same
