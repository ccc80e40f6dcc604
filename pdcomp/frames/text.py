"""The grammar of one cell of a lab table."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from enum import IntEnum, auto
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Kind(IntEnum):
    BLANK = auto()
    MISSING = auto()  # n.a.
    NUMBER = auto()
    LIMIT = auto()  # <0.01
    BELOW = auto()  # bdl: censored, but the cell does not say at what limit
    ABOVE = auto()  # >5000
    UNCLEAR = auto()  # n.d.: not detected, or not determined
    FILLER = auto()  # a dash: as unclear, but common among labels too
    MALFORMED = auto()  # 5 mg/L, <0: a measurement, but no usable one
    LABEL = auto()


class Cell(NamedTuple):
    """What a cell says, before the table's decimal mark is known.

    ``with_point`` and ``with_comma`` are its number under either mark, and NaN
    under a mark with which it cannot be read.
    """

    kind: Kind
    with_point: float = math.nan
    with_comma: float = math.nan
    percent: bool = False
    hours: bool = False  # 8:15, which may also be a time of day

    @property
    def only_number(self) -> float:
        """The number, or NaN if it depends on the decimal mark."""
        if math.isnan(self.with_point):
            return self.with_comma
        differs = self.with_point != self.with_comma and not math.isnan(self.with_comma)
        return math.nan if differs else self.with_point


QUANTITIES = (Kind.NUMBER, Kind.LIMIT, Kind.ABOVE)
_MEASURED = (*QUANTITIES, Kind.BELOW, Kind.UNCLEAR, Kind.MALFORMED)

# Spelled in lower case, without points and spaces.
_MARKERS = {
    word: kind
    for kind, words in {
        Kind.MISSING: "na n/a #n/a <na> nan null missing nm notmeasured notanalysed "
        "notanalyzed notavailable notdetermined :",
        Kind.BELOW: "bdl bld bql blq blod bloq <dl <mdl <rl <ql <ld <lq <lod <loq <lor "
        "<idl <lld notdetected belowdetection belowdetectionlimit",
        Kind.UNCLEAR: "nd n/d nn nb bd lod loq tr trace traces",
        Kind.FILLER: "- -- --- ? * / < none",
    }.items()
    for word in words.split()
}
# Markers that are different words for one limit.
_SAME_LIMIT = {
    word: limit
    for limit, words in {
        "lod": "< true bdl bld blod <dl <mdl <ld <lod <lld notdetected belowdetection "
        "belowdetectionlimit nd n/d nn bd u",
        "loq": "bql blq bloq <ql <lq <loq",
        "lor": "<rl <lor",
    }.items()
    for word in words.split()
}

# Unicode's own NFKC folding would turn ten squared into 102.
_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2008\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", "")
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\uff0d", "-")
    | dict.fromkeys("\u00b4\u02bc\u2018\u2019", "'")
    | dict.fromkeys("\u2264\u2266\u2a7d\uff1c", "<")
    | dict.fromkeys("\u2265\u2267\u2a7e\uff1e", ">")
    | {"\u00d7": "x", "\uff05": "%", "\uff0c": ",", "\uff0e": "."}
    | {chr(0xFF10 + digit): str(digit) for digit in range(10)}
)

_QUANTITY = re.compile(
    r"""'?  # a spreadsheet's mark for a number kept as text
    (?:(?P<bound>[<>])=?\ *)?
    (?P<sign>[-+]?)
    (?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)
    (?:(?:e|\ ?[x*]\ ?10\^)(?P<exponent>[-+]?\d+))?
    \ *(?P<percent>%?)""",
    re.VERBOSE | re.ASCII,
)
_HOURS = re.compile(
    r"'?(?:([<>])=? *)?(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII
)
# A marker with its limit. Without a sign or brackets, "ND 5" could be a sample's name.
_MARKED_LIMITS = (
    re.compile(r"(?P<marker><?[a-z][a-z./ ]*?)[ ,:]*(?:<=?|[=@])(?P<limit>[^<>()]+)"),
    re.compile(
        r"(?P<marker><?[a-z][a-z./ ]*?) *[(\[] *(?:<=?)?(?P<limit>[^<>()]+)[)\]]"
    ),
    re.compile(r"<=?(?P<limit>[^<>()]*[\d%]) *\(?(?P<marker>[a-z][a-z./ ]*)\)?"),
)
_WITH_POINT = re.compile(
    r"(?:\d*|[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?"
)
_WITH_COMMA = re.compile(r"(?:\d*|[1-9]\d{0,2}([. '])\d{3}(?:\1\d{3})*)(?:,\d+)?")
_DROP_GROUPING_WITH_POINT = str.maketrans("", "", ", '")
_DROP_GROUPING_WITH_COMMA = str.maketrans(",", ".", ". '")
_ANNOTATED = re.compile(
    r"(?:[<>]=? *)?-?[\d.,]*\d *"
    r"(?:\*+|\u2030|(?:\u00b1|\+/-).+|pp[mbt]|wt\.? ?%|[mnu\u03bc]?(?:g|mol|eq)/\w+)"
    r"|[<>]=? *[\d.,]*\d ?[a-z]|[\d.,]*\d (?:u|j|uj)|e ?\d*\.\d+"
    r"|[$\u00a3\u20ac] ?\d[\d., ]*|\d[\d., ]*[$\u00a3\u20ac]"
    r"|[\d.,]+ ?x ?10\S+"
)
# Leading zeros, or more digits than a float holds.
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")

# Of so many cells, so many that are not blank are read. That tells a majority, and
# takes the same time in any table.
_SCANNED = 512
_SAMPLED = 48


def tidy(text: str) -> str:
    """The text in lower case, trimmed, with plain spaces and signs."""
    return (text if text.isascii() else text.translate(_PLAIN_SIGNS)).strip().casefold()


def text_or_number(value: Any) -> str | float:
    """Reduce whatever an object column may hold to text or a float."""
    if isinstance(value, str):
        return value
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return float(value)
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)


def read_cell(value: str | float) -> Cell:
    if not isinstance(value, str):
        if math.isnan(value):
            return Cell(Kind.BLANK)
        return Cell(Kind.NUMBER, value, value)
    text = tidy(value)
    if not text:
        return Cell(Kind.BLANK)
    if quantity := _QUANTITY.fullmatch(text):
        return _read_quantity(quantity)
    if marker := _MARKERS.get(_word(text) or "-"):
        return Cell(marker)
    if ":" in text and (time := _HOURS.fullmatch(text)):
        return _read_hours(time)
    for pattern in _MARKED_LIMITS:
        marked = pattern.fullmatch(text)
        if marked and _says_below(_word(marked["marker"])):
            limit = _QUANTITY.fullmatch("<" + marked["limit"].strip())
            if limit:
                return _read_quantity(limit)
            if any(map(str.isdigit, marked["limit"])):
                return Cell(Kind.MALFORMED)
    return Cell(Kind.MALFORMED if _ANNOTATED.fullmatch(text) else Kind.LABEL)


def limit_named(marker: str | float) -> str:
    """Which limit a marker speaks of. A zero or a blank stands for not detected."""
    word = _word(tidy(str(marker)))
    if word in ("", "nan") or read_cell(marker).only_number == 0:
        return "lod"
    return _SAME_LIMIT.get(word, word)


def mostly_numbers(column: pd.Series[Any]) -> bool:
    """Whether a text column holds measurements, judged by an evenly spread sample.

    Limits and markers such as ``"bdl"`` count as measurements, blanks and
    ``"n.a."`` do not count at all, and dates, times and zero-padded ids are labels.
    """
    scanned = np.asarray(column.array.take(_spread(len(column), _SCANNED)), object)
    empty = [isinstance(value, str) and not value for value in scanned]
    values = sample(scanned[~pd.isna(scanned) & np.logical_not(empty)])
    kinds = Counter(Kind.LABEL if c.hours else c.kind for c in map(read_cell, values))
    return mostly_measured(kinds) and not are_identifiers(values)


def sample(values: np.ndarray[Any, Any]) -> list[str | float]:
    return [text_or_number(value) for value in values[_spread(len(values), _SAMPLED)]]


def mostly_measured(kinds: Counter[Kind]) -> bool:
    return sum(kinds[kind] for kind in _MEASURED) > kinds[Kind.LABEL]


def are_identifiers(values: Iterable[str | float]) -> bool:
    """Whether the numbers are bare digits, of which a float would lose some."""
    found = False
    for value in values:
        text = value.strip() if isinstance(value, str) else ""
        if text.isdigit():
            found = found or bool(_IDENTIFIER.fullmatch(text))
        elif read_cell(value).kind in (*QUANTITIES, Kind.BELOW):
            return False
    return found


def _read_quantity(quantity: re.Match[str]) -> Cell:
    bound, sign, digits, exponent, percent = quantity.groups()
    scale = f"e{exponent}" if exponent else ""
    with_point = with_comma = math.nan
    # Nobody groups thousands in front of an exponent, so 1,234e-3 is not ambiguous.
    if _WITH_POINT.fullmatch(digits) and not (scale and "," in digits):
        with_point = float(sign + digits.translate(_DROP_GROUPING_WITH_POINT) + scale)
    if _WITH_COMMA.fullmatch(digits) and not (scale and "." in digits):
        with_comma = float(sign + digits.translate(_DROP_GROUPING_WITH_COMMA) + scale)
    number = with_comma if math.isnan(with_point) else with_point
    if math.isnan(number):
        return Cell(Kind.MALFORMED if bound else Kind.LABEL)
    cell = Cell(Kind.NUMBER, with_point, with_comma, bool(percent))
    return _bounded(bound, number, cell)


def _read_hours(time: re.Match[str]) -> Cell:
    bound, hours, minutes, seconds = time.groups()
    number = (3600 * int(hours) + 60 * int(minutes) + float(seconds or 0)) / 3600
    return _bounded(bound, number, Cell(Kind.NUMBER, number, number, hours=True))


def _bounded(bound: str | None, number: float, cell: Cell) -> Cell:
    if math.isinf(number) or (bound and number < 0) or (bound == "<" and number == 0):
        return Cell(Kind.MALFORMED)
    if not bound:
        return cell
    return cell._replace(kind=Kind.LIMIT if bound == "<" else Kind.ABOVE)


def _word(text: str) -> str:
    return text.replace(".", "").replace(" ", "")


def _says_below(word: str) -> bool:
    return word in _SAME_LIMIT or f"<{word}" in _SAME_LIMIT or word == "<idl"


def _spread(length: int, most: int) -> np.ndarray[Any, Any]:
    return np.linspace(0, length - 1, min(length, most)).round().astype(np.intp)
