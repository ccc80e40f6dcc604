"""Turn the columns of a lab table into numbers and detection limits."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.errors import CompositionError
from pdcomp.frames import text
from pdcomp.frames.messages import cells, count, listing, plain, warn
from pdcomp.frames.text import Kind

Mark: TypeAlias = Literal[".", ",", ".,"]
Meaning: TypeAlias = Literal["missing", "below"] | float

_MARKS = (".", ",", ".,")
_USUAL_CODES = (-99.0, -999.0, -9999.0, -99999.0, -999999.0, -99.9, -99.99, -999.9)
_MOST_SUGGESTED_CODES = 30
_MANY_LABELS = 1000


class Parsed(NamedTuple):
    """The numbers and the detection limits of a lab table.

    Attributes
    ----------
    data : DataFrame
        The whole table. Parts are numeric, and NaN where missing or censored.
    limits : DataFrame
        The parts only: the limit of each censored cell, and NaN elsewhere.
    """

    data: pd.DataFrame
    limits: pd.DataFrame

    def __repr__(self) -> str:
        return f"Parsed({self._summary()})"

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<details{state}><summary>{name}</summary>"
            f"{table.to_html(max_rows=10, max_cols=20, escape=True)}</details>"
            for name, table, state in [
                ("data", self.data, " open"),
                ("limits", self.limits, ""),
            ]
        )
        return f"<div><p><b>Parsed</b>: {self._summary()}</p>{tables}</div>"

    def _summary(self) -> str:
        rows, parts = self.limits.shape
        censored = int(self.limits.count().sum())
        return (
            f"{count(rows, 'row')}, {count(parts, 'part')}, "
            f"{count(censored, 'censored cell')}"
        )


def parse(
    frame: pd.DataFrame,
    *,
    parts: Iterable[Hashable] | None = None,
    decimal: Mark | Mapping[Any, Mark] | None = None,
    codes: Mapping[Any, Meaning] | None = None,
    limits: float | Mapping[Any, float] | pd.Series[Any] | None = None,
    negative: Literal["limit", "missing"] | None = None,
    percent: Literal["strip", "fraction"] | None = None,
) -> Parsed:
    """See ``Comp.parse``."""
    _check_choice("negative", negative, ("limit", "missing", None))
    _check_choice("percent", percent, ("strip", "fraction", None))
    meanings = _Codes.checked(codes or {})
    columns = _read_parts(frame, parts, meanings)
    table = _Table.stacked(frame.iloc[:, list(columns)], list(columns.values()))
    findings = _Findings([], [])

    _settle_decimal_marks(table, decimal, meanings, findings)
    _apply_number_codes(table, meanings)
    _settle_negatives(table, negative, meanings, findings)
    _refuse_unread(table, meanings, findings)
    _settle_percent_signs(table, percent, findings)
    _apply_limits(table, limits, findings)
    if findings.errors:
        raise CompositionError("\n".join(findings.errors))
    warn(findings.notes)

    numbers = np.where(table.kinds == Kind.NUMBER, table.values, np.nan)
    data = frame.copy()
    for part, position in enumerate(columns):
        column = _as_column(numbers[:, part], frame.iloc[:, position])
        data.isetitem(position, column)
    censored = np.where(table.kinds == Kind.LIMIT, table.values, np.nan)
    return Parsed(data, pd.DataFrame(censored, frame.index, table.source.columns))


class _Findings(NamedTuple):
    """Collected, so that one message names every option that the table needs."""

    errors: list[str]
    notes: list[str]


class _Codes(NamedTuple):
    given: Mapping[Any, Meaning]
    by_text: dict[str, Meaning]
    by_number: dict[float, Meaning]

    @classmethod
    def checked(cls, given: Mapping[Any, Meaning]) -> _Codes:
        if not isinstance(given, Mapping):
            raise TypeError(
                "codes= must map each code to its meaning, as in "
                f"{{'n.d.': 'below', -999: 'missing'}}, not {given!r}."
            )
        codes = cls(given, {}, {})
        for key, meaning in given.items():
            if not (_is_amount(meaning) or meaning in ("missing", "below")):
                raise ValueError(
                    f"codes= gives {key!r} the meaning {meaning!r}. Use 'missing', "
                    "'below' or a number that is not negative."
                )
            code = text.text_or_number(key)
            if not isinstance(code, str):
                codes.by_number[code] = meaning
                continue
            codes.by_text[_spelling(code)] = meaning
            cell = text.read_cell(code)
            if code in ("inf", "-inf"):
                codes.by_number[float(code)] = meaning
            elif cell.kind == Kind.NUMBER and not cell.percent:
                # "-999" also names the number, in a column that pandas has read.
                readings = {cell.with_point, cell.with_comma}
                numbers = [number for number in readings if not math.isnan(number)]
                if len(numbers) == 1:
                    codes.by_number[numbers[0]] = meaning
        return codes

    def of_text(self, value: str | float) -> Meaning | None:
        if self.by_text and isinstance(value, str):
            return self.by_text.get(_spelling(value))
        return None


class _Column(NamedTuple):
    kinds: Ints
    with_point: Floats
    with_comma: Floats
    percent: Bools
    numeric: Bools  # arrived as a number, not as text
    coded: Bools  # has the meaning that codes= gave it


@dataclass
class _Table:
    """The cells of all parts, as arrays of rows by parts."""

    source: pd.DataFrame
    kinds: Ints
    with_point: Floats
    with_comma: Floats
    percent: Bools
    numeric: Bools
    coded: Bools
    values: Floats

    @classmethod
    def stacked(cls, source: pd.DataFrame, columns: list[_Column]) -> _Table:
        stacked = _Column._make(np.array(one).T for one in zip(*columns, strict=True))
        values = np.where(
            np.isnan(stacked.with_point), stacked.with_comma, stacked.with_point
        )
        return cls(source, *stacked, values)

    def holds(self, *kinds: Kind) -> Bools:
        """The cells of these kinds that no code has claimed."""
        return np.isin(self.kinds, kinds) & ~self.coded

    def name(self, mask: Bools) -> str:
        return cells(self.source, mask)

    def labels(self, chosen: Any) -> list[Any]:
        return list(dict.fromkeys(map(plain, self.source.columns[chosen])))


def _read_parts(
    frame: pd.DataFrame, parts: Iterable[Hashable] | None, codes: _Codes
) -> dict[int, _Column]:
    positions = range(frame.shape[1]) if parts is None else _locate(frame, parts)
    columns = {}
    for position in positions:
        column = frame.iloc[:, position]
        if _is_numeric(column):
            columns[position] = _read_numbers(column, codes)
        elif parts is not None or _is_text(column):
            read = _read_texts(column, codes, unless_labels=parts is None)
            if read is not None:
                columns[position] = read
    if not columns:
        raise CompositionError(
            f"No column to parse among {listing(frame.columns) or 'none'}. Name the "
            "parts with parts=. If the table came from a file, check the sep= and "
            "skiprows= that it was read with."
        )
    return columns


def _locate(frame: pd.DataFrame, parts: Iterable[Hashable]) -> list[int]:
    single = isinstance(parts, str) or not isinstance(parts, Iterable)
    labels: list[Any] = [parts] if single else list(parts)
    return sorted(
        {position for label in labels for position in _find(frame, label, "parts")}
    )


def _find(frame: pd.DataFrame, label: Any, option: str) -> list[int]:
    positions = [i for i, column in enumerate(frame.columns) if _same(column, label)]
    if not positions:
        raise CompositionError(
            f"{option}= names {plain(label)!r}, which is not among "
            f"{listing(frame.columns, 20)}."
        )
    return positions


def _same(label: Any, other: Any) -> bool:
    return label is other or (plain(label) == plain(other)) is True


def _is_numeric(column: pd.Series[Any]) -> bool:
    return types.is_any_real_numeric_dtype(column.dtype)


def _is_text(column: pd.Series[Any]) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return types.is_string_dtype(dtype)


def _floats(column: pd.Series[Any]) -> Floats:
    return column.to_numpy(dtype=float, na_value=np.nan)


def _read_numbers(column: pd.Series[Any], codes: _Codes) -> _Column:
    values = _floats(column)
    blank = np.isnan(values)
    kinds = np.where(blank, Kind.BLANK, Kind.NUMBER).astype(np.int8)
    coded = np.zeros_like(blank)
    if (meaning := codes.of_text("")) is not None:
        coded = blank
        kinds[blank], number = _decode(meaning)
        values = np.where(blank, number, values)
    return _Column(kinds, values, values, np.zeros_like(blank), ~blank, coded)


def _read_texts(
    column: pd.Series[Any], codes: _Codes, unless_labels: bool
) -> _Column | None:
    which, distinct = _distinct(column)
    if unless_labels and len(distinct) > _MANY_LABELS:
        sample = text.sample(np.array(distinct, dtype=object))
        if all(text.read_cell(v).kind in (Kind.LABEL, Kind.BLANK) for v in sample):
            return None

    written = [text.read_cell(value) for value in distinct]
    meanings = [codes.of_text(value) for value in distinct]
    if unless_labels and (
        _are_labels(written, meanings, which) or text.are_identifiers(distinct)
    ):
        return None
    kinds, with_point, with_comma, percent = zip(
        *map(_with_meaning, written, meanings), strict=True
    )
    return _Column(
        np.array(kinds, dtype=np.int8)[which],
        np.array(with_point)[which],
        np.array(with_comma)[which],
        np.array(percent)[which],
        np.array([not isinstance(value, str) for value in distinct])[which],
        np.array([meaning is not None for meaning in meanings])[which],
    )


def _distinct(column: pd.Series[Any]) -> tuple[Ints, list[str | float]]:
    """Which distinct value each cell holds, and those values with a blank last."""
    if column.dtype == object and types.infer_dtype(column) != "string":
        # Hashing would take True for 1, and fail on a list.
        column = pd.Series([text.text_or_number(v) for v in column], dtype=object)
    which, distinct = pd.factorize(column)
    return which, [*map(text.text_or_number, np.asarray(distinct, dtype=object)), ""]


def _with_meaning(cell: text.Cell, meaning: Meaning | None) -> text.Cell:
    if meaning is None:
        return cell
    kind, number = _decode(meaning)
    return text.Cell(kind, number, number)


def _are_labels(
    distinct: list[text.Cell], meanings: list[Meaning | None], which: Ints
) -> bool:
    # A text that codes= explains is one more marker.
    of_distinct = [
        Kind.UNCLEAR if cell.kind == Kind.LABEL and meaning is not None else cell.kind
        for cell, meaning in zip(distinct, meanings, strict=True)
    ]
    sizes = np.bincount(np.array(of_distinct)[which], minlength=max(Kind) + 1)
    kinds = Counter({kind: int(sizes[kind]) for kind in Kind})
    if kinds[Kind.LABEL]:
        return not text.mostly_measured(kinds)
    # Markers alone make a part that was never measured; blanks alone make nothing.
    return kinds[Kind.BLANK] == len(which)


def _settle_decimal_marks(
    table: _Table,
    decimal: Mark | Mapping[Any, Mark] | None,
    codes: _Codes,
    findings: _Findings,
) -> None:
    numbers = table.holds(Kind.NUMBER, Kind.LIMIT)
    # A code such as -99.9 says nothing about how the measurements are written.
    uncoded = numbers & ~np.isin(table.values, list(codes.by_number))
    points = uncoded & np.isnan(table.with_comma)
    commas = uncoded & np.isnan(table.with_point)
    ambiguous = numbers & (
        (table.with_point < table.with_comma) | (table.with_point > table.with_comma)
    )

    marks = _given_marks(table.source, decimal)
    inferred = marks == ""
    has_points, has_commas = points[:, inferred].any(), commas[:, inferred].any()
    if has_points != has_commas:
        marks[inferred] = "." if has_points else ","

    smaller = np.abs(table.with_comma) < np.abs(table.with_point)
    use_comma = ambiguous & ((marks == ",") | ((marks == ".,") & smaller))
    table.values[use_comma] = table.with_comma[use_comma]

    unsettled = ambiguous & (marks == "")
    contrary = (points & (marks == ",")) | (commas & (marks == "."))
    floats = _maybe_thousands(table, uncoded & table.numeric)
    option = _decimal_option(table, marks, points, commas, ambiguous, floats)
    if contrary.any():
        findings.errors.append(
            f"Cells use another decimal mark than decimal= gives: "
            f"{table.name(contrary)}. If they are right as written, pass {option}."
        )
    if has_points and has_commas:
        findings.errors.append(
            f"The table has both decimal points ({table.name(points & inferred)}) and "
            f"decimal commas ({table.name(commas & inferred)}). If they are right as "
            f"written, pass {option}."
        )
    elif unsettled.any():
        choices = (
            [{**decimal, **dict.fromkeys(table.labels(inferred), m)} for m in ".,"]
            if isinstance(decimal, Mapping)
            else [".", ","]
        )
        findings.errors.append(
            f"No cell shows whether the mark in {table.name(unsettled)} is a decimal "
            f"mark or separates thousands. Pass decimal={choices[0]!r} for decimal "
            f"points, or decimal={choices[1]!r} for decimal commas."
        )

    refused = bool(contrary.any() or unsettled.any() or (has_points and has_commas))
    with_commas = marks == ","
    suspects = floats & (refused | with_commas | ((marks == "") & with_commas.any()))
    if suspects.any():
        likely = not _has_decimals(table.values[suspects], 2).all()
        (findings.errors if likely or refused else findings.notes).append(
            "Where commas are decimal marks, numbers that pandas has already read "
            "may be 1,000 times too small, since it takes '1.200' for 1.2: "
            f"{table.name(suspects)}. Read the file with dtype=str."
            + ("" if refused else f" If these numbers are right, pass {option}.")
        )


def _given_marks(
    parts: pd.DataFrame, decimal: Mark | Mapping[Any, Mark] | None
) -> np.ndarray[Any, Any]:
    """Each part's decimal mark, or an empty string where none is given."""
    marks = np.full(parts.shape[1], "", dtype="U2")
    if isinstance(decimal, Mapping):
        for label, mark in decimal.items():
            _check_choice("decimal", mark, _MARKS)
            marks[_find(parts, label, "decimal")] = mark
    elif decimal is not None:
        _check_choice("decimal", decimal, _MARKS)
        marks[:] = decimal
    return marks


def _maybe_thousands(table: _Table, numeric: Bools) -> Bools:
    """The floats that may have been thousands with a point, such as 1.234.

    A part is cleared by any number that such text cannot give: 0.5, 1234.5, 1.2345.
    """
    suspects = np.zeros_like(numeric)
    for part in np.flatnonzero(numeric.any(axis=0)).tolist():
        rows = np.flatnonzero(numeric[:, part])
        sizes = np.abs(table.values[rows, part])
        whole = _has_decimals(sizes, 0)
        fits = (sizes >= 1) & (sizes < 1000) & _has_decimals(sizes, 3)
        if not (whole | fits).all():
            continue
        column = table.source.iloc[:, part]
        # Without a gap, pandas makes floats of whole numbers only for "2.000".
        if whole.all() and types.is_float_dtype(column) and not column.hasnans:
            whole = ~fits
        suspects[rows[~whole], part] = True
    return suspects


def _has_decimals(numbers: Floats, most: int) -> Bools:
    bounded = numbers.clip(-1e15, 1e15)  # rounding overflows near the largest float
    return np.isclose(bounded, bounded.round(most), rtol=1e-7, atol=0)


def _decimal_option(
    table: _Table,
    marks: np.ndarray[Any, Any],
    points: Bools,
    commas: Bools,
    ambiguous: Bools,
    floats: Bools,
) -> str:
    """The ``decimal=`` under which every part is read as it is written."""
    if not ambiguous.any():
        return "decimal='.,'"
    by_part: dict[Any, str] = {}
    for part, label in enumerate(table.source.columns):
        mark = "." * bool((points[:, part] | floats[:, part]).any())
        mark += "," * bool(commas[:, part].any())
        if not mark and ambiguous[:, part].any():
            mark = str(marks[part]) or ".,"
        if mark and by_part.setdefault(plain(label), mark) != mark:
            by_part[plain(label)] = ".,"
    option = f"decimal={by_part!r}"
    both = np.array([by_part.get(label) == ".," for label in table.source.columns])
    if (ambiguous & both).any():
        option += f" (which sees decimals in {table.name(ambiguous & both)})"
    return option


def _apply_number_codes(table: _Table, codes: _Codes) -> None:
    for code, meaning in codes.by_number.items():
        matches = table.holds(Kind.NUMBER) & _equals(table, code)
        table.kinds[matches], table.values[matches] = _decode(meaning)
        table.coded[matches] = True
    table.kinds[table.holds(Kind.NUMBER) & np.isinf(table.values)] = Kind.MALFORMED


def _equals(table: _Table, code: float) -> Bools:
    """Where the number is the code, also as a float32 column has rounded it."""
    rounded = float(np.float32(code)) if abs(code) < 3e38 else code
    return (table.values == code) | (table.numeric & (table.values == rounded))


def _settle_negatives(
    table: _Table, negative: str | None, codes: _Codes, findings: _Findings
) -> None:
    negatives = table.holds(Kind.NUMBER) & (table.values < 0)
    if not negatives.any():
        return
    usual = negatives & _are_usual_codes(table)
    if negative == "missing":
        table.kinds[negatives] = Kind.MISSING
    elif negative == "limit":
        if usual.any():
            findings.notes.append(
                f"negative='limit' made limits of what look like codes: "
                f"{table.name(usual)}. If they are, pass "
                f"{_codes_option(table, usual, codes)}."
            )
        table.kinds[negatives] = Kind.LIMIT
        table.values[negatives] *= -1
    elif (others := negatives & ~usual).any():
        kept = table.labels(~others.any(axis=0))
        findings.errors.append(
            f"Parts cannot be negative: {table.name(others)}. Pass negative='limit' "
            "if -x stands for <x, or negative='missing'."
            + (f" If these columns are no parts, pass parts={kept!r}." if kept else "")
        )


def _are_usual_codes(table: _Table) -> Bools:
    return np.any([_equals(table, code) for code in _USUAL_CODES], axis=0)


def _refuse_unread(table: _Table, codes: _Codes, findings: _Findings) -> None:
    usual = table.holds(Kind.NUMBER) & (table.values < 0)
    if usual.any():
        usual &= _are_usual_codes(table)
    causes = {
        "Markers may mean not detected, not measured or zero": table.holds(
            Kind.UNCLEAR, Kind.FILLER
        ),
        "Values above a limit cannot be imputed": table.holds(Kind.ABOVE),
        "Negative numbers look like codes": usual,
        "Cells are neither numbers nor limits": table.holds(Kind.MALFORMED, Kind.LABEL),
    }
    unread = np.any(list(causes.values()), axis=0)
    if not unread.any():
        return
    findings.errors.extend(
        f"{cause}: {table.name(mask)}." for cause, mask in causes.items() if mask.any()
    )
    findings.errors.append(
        f"Say what they stand for with {_codes_option(table, unread, codes)}. In place "
        "of 'missing' give a number, or 'below' and the detection limit in limits=. "
        "Leave out a column that is no part with parts=."
    )
    numbers_above = np.logical_or.accumulate(table.holds(Kind.NUMBER).any(axis=1))
    if table.holds(Kind.LABEL)[~numbers_above].any():
        findings.errors.append(
            "If the first rows are a title, a header or units, read the file again "
            "with skiprows=."
        )


def _codes_option(table: _Table, mask: Bools, codes: _Codes) -> str:
    suggested: dict[Any, Meaning] = dict(codes.given)
    for added, key in enumerate(_distinct_codes(table, mask)):
        if added == _MOST_SUGGESTED_CODES:
            return f"codes={suggested!r} and so on, or correct the cells"
        suggested[key] = "missing"
    return f"codes={suggested!r}"


def _distinct_codes(table: _Table, mask: Bools) -> Iterator[str | float]:
    seen: set[str | float] = set()
    for part in np.flatnonzero(mask.any(axis=0)).tolist():
        rows = np.flatnonzero(mask[:, part])
        which, distinct = _distinct(table.source.iloc[:, part].iloc[rows])
        for index, first in zip(*np.unique(which, return_index=True), strict=True):
            key = distinct[index]
            if table.kinds[rows[first], part] == Kind.NUMBER:
                number = round(float(table.values[rows[first], part]), 2)
                key = int(number) if number.is_integer() else number
            else:
                key = str(key).strip()
            identity = _spelling(key) if isinstance(key, str) else key
            if identity not in seen:
                seen.add(identity)
                yield key


def _settle_percent_signs(
    table: _Table, percent: str | None, findings: _Findings
) -> None:
    numbers = table.holds(Kind.NUMBER, Kind.LIMIT)
    signed = numbers & table.percent
    if percent == "fraction":
        table.values[signed] /= 100
    if percent is not None or not signed.any():
        return
    bare = numbers & ~table.percent & (table.values != 0)
    like_fractions = ~(bare & (table.values > 1)).any(axis=0)
    doubtful = bare & (signed.any(axis=0) | like_fractions)
    if doubtful.any():
        findings.errors.append(
            f"Some numbers have a percent sign ({table.name(signed)}) and some have "
            f"none ({table.name(doubtful)}). Pass percent='strip' if all are "
            "percentages, or percent='fraction' to read '45%' as 0.45."
        )


def _apply_limits(
    table: _Table,
    limits: float | Mapping[Any, float] | pd.Series[Any] | None,
    findings: _Findings,
) -> None:
    labels = table.source.columns
    if isinstance(limits, Mapping | pd.Series):
        given = {plain(label): plain(limit) for label, limit in limits.items()}
    else:
        given = {} if limits is None else dict.fromkeys(map(plain, labels), limits)
    by_part = np.array([_checked_limit(given.get(label)) for label in labels])

    below = table.kinds == Kind.BELOW
    unknown = below & np.isnan(by_part)
    if unknown.any():
        wanted = table.labels(unknown.any(axis=0))
        entries = [
            f"{label!r}: {given[label]!r}" for label in table.labels(~np.isnan(by_part))
        ] + [f"{label!r}: ..." for label in wanted]
        findings.errors.append(
            f"Cells are below a detection limit that they do not state: "
            f"{table.name(unknown)}. Pass limits={{{', '.join(entries)}}}, or one "
            "number for all parts."
        )
    np.copyto(table.values, by_part, where=below)
    table.kinds[below] = Kind.LIMIT


def _checked_limit(limit: Any) -> float:
    if types.is_scalar(limit) and pd.isna(limit):
        return math.nan
    if not (_is_amount(limit) and limit > 0):
        shown = repr(limit) if types.is_scalar(limit) else f"a {type(limit).__name__}"
        raise ValueError(
            f"limits= takes a positive number, or one for each part, not {shown}."
        )
    return float(limit)


def _as_column(numbers: Floats, original: pd.Series[Any]) -> Any:
    """The numbers, in the column's own dtype or else the float of its family."""
    if not _is_numeric(original):
        return numbers
    if np.array_equal(numbers, _floats(original), equal_nan=True):
        return original.array.copy()
    dtype: Any = original.dtype
    if not types.is_float_dtype(dtype):
        if isinstance(dtype, pd.ArrowDtype):
            dtype = "float64[pyarrow]"
        else:
            dtype = float if isinstance(dtype, np.dtype) else "Float64"
    return pd.Series(numbers).astype(dtype).array


def _decode(meaning: Meaning) -> tuple[Kind, float]:
    if isinstance(meaning, str):
        return (Kind.BELOW if meaning == "below" else Kind.MISSING), math.nan
    return Kind.NUMBER, float(meaning)


def _spelling(code: str) -> str:
    return text.tidy(code).replace(" ", "")


def _is_amount(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and 0 <= value < math.inf


def _check_choice(option: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{option}= must be one of {listing(choices)}, not {value!r}.")
