"""What the user says that a text, a number or a flag stands for."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from pdcomp.frames import text
from pdcomp.frames.checks import is_a
from pdcomp.frames.text import Kind

_Meaning: TypeAlias = str | float | tuple[float, float]
Meaning: TypeAlias = _Meaning | Mapping[Any, _Meaning]

MEANINGS = (
    "'missing' (not measured, or withheld), 'below' (the limit in limits=), a "
    "bound such as '<0.03' or '>500', a pair of bounds, or a number"
)
FLAG_MEANINGS = (
    "'measured' (the value stands), '<' (it is a limit) or '>' (it is a lower bound)"
)
_WORDS = {"missing": Kind.MISSING, "below": Kind.BELOW}
# These speak of the value beside a flag, so they leave the cells of parts alone.
_FLAG_WORDS = {"measured": Kind.NUMBER, "<": Kind.BELOW, ">": Kind.ABOVE}
_MOST_SUGGESTED = 30  # entries; a longer codes= would bury the message


class Reading(NamedTuple):
    """A meaning, in the terms of a sheet."""

    kind: Kind
    value: float = math.nan
    lower: float = math.nan  # of a cell that has a limit too


class Codes(NamedTuple):
    """The codes that hold for one part."""

    given: Mapping[Any, Meaning]
    by_text: dict[str, Reading]
    by_number: dict[float, Reading]
    by_flag: dict[str | float, Reading]

    @classmethod
    def checked(cls, given: Mapping[Any, Meaning], part: Hashable) -> Codes:
        codes = cls(given, {}, {}, {})
        spelled: dict[Any, tuple[Any, Any]] = {}
        for key, meaning in given.items():
            if isinstance(meaning, Mapping):
                if part not in meaning:
                    continue
                meaning = meaning[part]
            code = text.text_or_number(key)
            for_flags = isinstance(meaning, str) and meaning in _FLAG_WORDS
            if isinstance(key, str):
                other, its = spelled.setdefault(
                    (for_flags, spelling(key)), (key, meaning)
                )
                if other != key and its != meaning:
                    raise ValueError(
                        f"codes= gives {other!r} and {key!r} different meanings, but "
                        "codes are read without regard to case or spaces. Rename one "
                        f"in the table first, as with df.replace({key!r}, 'other')."
                    )
            if isinstance(meaning, str) and for_flags:
                codes.by_flag[identity(code)] = Reading(_FLAG_WORDS[meaning])
                continue
            reading = _decoded(meaning)
            if reading is None:
                shown = repr(meaning).replace("Ellipsis", "...")
                raise ValueError(
                    f"codes= gives {key!r} the meaning {shown}. Use {MEANINGS} "
                    f"that is not negative. A flag may also mean {FLAG_MEANINGS}."
                )
            if isinstance(code, str):
                codes.by_text[spelling(code)] = reading
            # "-999" also names the number, in a column that pandas has read.
            if not isinstance(number := identity(code), str):
                codes.by_number[number] = reading
        return codes

    def of_text(self, value: str | float) -> Reading | None:
        if self.by_text and isinstance(value, str):
            return self.by_text.get(spelling(value))
        return None

    def extended(self, entries: Iterable[tuple[Any, Any]]) -> str:
        """A ``codes=`` with more entries. An Ellipsis is for the user to fill in."""
        suggested, rest = dict(self.given), ""
        for added, (key, meaning) in enumerate(entries):
            if added == _MOST_SUGGESTED:
                rest = " and so on"
                break
            if isinstance(known := suggested.get(key), Mapping):
                meaning = {**known, **meaning} if isinstance(meaning, dict) else meaning
            suggested[key] = meaning
        return f"codes={suggested!r}{rest}".replace(": Ellipsis", ": ...")


def _decoded(meaning: Any) -> Reading | None:
    if is_amount(meaning):
        return Reading(Kind.NUMBER, float(meaning))
    if isinstance(meaning, tuple | list) and len(meaning) == 2:
        low, high = meaning
        if is_amount(low) and is_amount(high) and low < high:
            return Reading(Kind.LIMIT, float(high), float(low) or math.nan)
    if not isinstance(meaning, str):
        return None
    if meaning in _WORDS:
        return Reading(_WORDS[meaning])
    # Bounds are written as Python writes numbers, unless only a decimal comma fits.
    cell = text.read_cell(meaning)
    bound = cell.with_point if "." in meaning else cell.only_number
    if cell.kind in (Kind.LIMIT, Kind.ABOVE) and bound >= 0 and not cell.percent:
        return Reading(cell.kind, bound)
    return None


def spelling(code: str) -> str:
    return text.tidy(code).replace(" ", "")


def identity(code: str | float) -> str | float:
    """What the ways to write a code have in common: its number, or its spelling."""
    if not isinstance(code, str):
        return code
    if code in ("inf", "-inf"):
        return float(code)
    cell = text.read_cell(code)
    bare = cell.kind == Kind.NUMBER and not (cell.percent or cell.hours)
    return (
        cell.only_number
        if bare and not math.isnan(cell.only_number)
        else spelling(code)
    )


def is_amount(value: Any) -> bool:
    return is_a(value, Real) and 0 <= value < math.inf
