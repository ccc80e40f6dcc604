"""Which columns are the parts, and their checked values."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.table import EPS
from pdcomp.errors import CompositionError
from pdcomp.frames import cells
from pdcomp.frames.checks import as_list, check_positive
from pdcomp.frames.doubts import columns, refusals
from pdcomp.frames.messages import count, listing
from pdcomp.frames.text import mostly_numbers

Labels: TypeAlias = Iterable[Hashable]
Scale: TypeAlias = "Mapping[Any, float] | pd.Series[Any]"

_USE_PARSE = "df.comp.parse() reads such cells"


@dataclass(frozen=True)
class Parts:
    source: pd.DataFrame
    positions: list[int]
    frame: pd.DataFrame  # those columns
    given: Floats  # their cells, each in its own unit
    scale: Floats  # by part
    values: Floats  # the cells in one unit
    eps: float
    plain: bool  # the source is nothing but float64 parts, so an array can be it
    notes: list[str]

    @property
    def labels(self) -> pd.Index[Any]:
        return self.frame.columns

    @property
    def are_durations(self) -> bool:
        return not self.plain and cells.is_duration(self.frame.dtypes.iloc[0])

    @property
    def least(self) -> Floats:
        """Each part's smallest value above 0, in its own unit; NaN if it has none."""
        detected = np.where(self.given > 0, self.given, np.nan)
        return np.fmin.reduce(detected, initial=np.nan)

    def written(self, given: Floats) -> pd.DataFrame:
        """A copy of the source whose parts hold ``given``, which it takes over."""
        if self.plain:
            return self._wrapped(given, self.source.index.view())
        every = np.ones(len(self.positions), dtype=bool)
        return self._put(self.source, given, every, keep_integers=False)

    def filled(self, rows: Ints, values: Floats) -> pd.DataFrame:
        """A copy of the source with some rows' gaps filled, and zeros replaced."""
        given, new = self.given.copy(), values[:, : len(self.scale)] / self.scale
        old = given.take(rows, axis=0)
        taken = (np.isnan(old) & ~np.isnan(new)) | ((old == 0) & (new > 0))
        given[rows] = np.where(taken, new, old)
        if self.plain:
            return self._wrapped(given, self.source.index.view())
        return self._put(self.source, given, np.any(taken, axis=0), keep_integers=True)

    def stacked(self, given: Floats, index: pd.Index[Any]) -> pd.DataFrame:
        """Copies of the source, one below the other, whose parts hold ``given``."""
        changed = np.isnan(self.given)
        if (zeros := self.given == 0).any():  # one that was not replaced is no gap
            for draw in given.reshape(-1, *zeros.shape):
                draw[zeros & np.isnan(draw)] = 0
                changed |= zeros & (draw > 0)
        if self.plain:
            return self._wrapped(given, index)
        rows = np.resize(np.arange(len(self.source)), len(index))
        copies = self.source.set_flags(allows_duplicate_labels=True).take(rows)
        copies = copies.set_axis(index).__finalize__(self.source)  # type: ignore[operator]
        return self._put(copies, given, np.any(changed, axis=0), keep_integers=True)

    def _wrapped(self, values: Floats, index: pd.Index[Any]) -> pd.DataFrame:
        result = pd.DataFrame(values, index, self.labels.view(), copy=False)
        return result.__finalize__(self.source)  # type: ignore[operator]

    def _put(
        self, frame: pd.DataFrame, values: Floats, changed: Bools, keep_integers: bool
    ) -> pd.DataFrame:
        positions = np.compress(changed, self.positions)
        return cells.put(frame, positions, values[:, changed], keep_integers)


def read_parts(
    frame: pd.DataFrame,
    parts: Labels | None,
    exclude: Sequence[Hashable] = (),
    scale: Scale | None = None,
    *,
    least: int = 2,
) -> Parts:
    """Read the named parts, or else the numeric columns that are not excluded."""
    try:
        return _read(frame, parts, exclude, scale, least)
    except CompositionError as error:
        if parts is not None:
            raise
        lines = [str(error), *refusals.other_doubts(frame, exclude)]
        raise CompositionError("\n".join(dict.fromkeys(lines))) from None


def choose_columns(
    frame: pd.DataFrame, parts: Labels | None, exclude: Sequence[Hashable]
) -> tuple[list[int], pd.DataFrame, list[Any]]:
    """Their positions, those columns, and their dtypes."""
    dtypes = frame.dtypes.tolist()  # once, as it is much of a small table's time
    if parts is None:
        positions = numeric_positions(frame, dtypes, exclude)
    else:
        positions = find_columns(frame, parts, "parts")
    whole = positions == list(range(len(dtypes)))
    chosen = frame if whole else frame.iloc[:, positions]
    labels, dtypes = chosen.columns, [dtypes[position] for position in positions]
    if parts is not None:
        _check_named(chosen, dtypes, exclude)
    if not labels.is_unique:
        twice = labels[labels.duplicated()].unique()
        raise CompositionError(
            f"Parts need distinct names, but these are duplicated: {listing(twice)}. "
            "Rename the columns, or name each one once in parts=."
        )
    return positions, chosen, dtypes


def _read(
    frame: pd.DataFrame,
    parts: Labels | None,
    exclude: Sequence[Hashable],
    scale: Scale | None,
    least: int,
) -> Parts:
    positions, chosen, dtypes = choose_columns(frame, parts, exclude)
    labels, whole = chosen.columns, chosen is frame
    if len(positions) < least:
        raise CompositionError(
            f"A composition needs at least {count(least, 'numeric part')}, but there "
            f"are {len(positions)} among the columns ({listing(frame.columns)}). "
            + _too_few(frame, len(positions))
        )
    given = cells.to_floats(chosen, dtypes)
    if problem := cells.bad_amounts(chosen, given):
        way_out = refusals.for_bad_cells(labels, given)
        raise CompositionError(f"Parts {problem} {way_out}")
    factors = _factors(labels, scale)
    if scale is not None and parts is None:
        find_columns(frame, scale.keys(), "scale")
    values = given if scale is None else given * factors
    notes = columns.check(labels, values) if parts is None else []
    plain = whole and type(frame) is pd.DataFrame and set(dtypes) == {cells.FLOAT64}
    eps = EPS if plain else cells.precision(dtypes)
    return Parts(frame, positions, chosen, given, factors, values, eps, plain, notes)


def _factors(labels: pd.Index[Any], scale: Scale | None) -> Floats:
    if scale is None:
        return np.ones(len(labels))
    if not isinstance(scale, Mapping | pd.Series):
        raise TypeError(
            f"scale must map parts to factors, as in {{'Ba': 1e-4}}, not {scale!r}."
        )
    factors = {
        label: check_positive(f"The scale of {label!r}", x)
        for label, x in scale.items()
    }
    return np.array([factors.get(label, 1.0) for label in labels])


def find_columns(frame: pd.DataFrame, labels: Labels, option: str) -> list[int]:
    return ColumnFinder(frame, option).all(labels)


class ColumnFinder:
    """The columns that an option names, without a pass over the table for each."""

    def __init__(self, frame: pd.DataFrame, option: str) -> None:
        places: dict[Hashable, list[int]] = {}
        for position, label in enumerate(frame.columns):
            places.setdefault(label, []).append(position)
        if isinstance(frame.columns, pd.MultiIndex):  # "total" stands for ("total", "")
            places |= {key[0]: at for key, at in places.items() if not any(key[1:])}  # type: ignore[index]
        self._columns, self._places, self._option = frame.columns, places, option

    def all(self, labels: Labels) -> list[int]:
        """The labels' positions, in their order; all of them for a duplicated one."""
        option = self._option
        if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
            raise TypeError(f"{option}= takes a list of column labels, not {labels!r}.")
        labels = as_list(option, labels)
        if unknown := [label for label in labels if label not in self._places]:
            raise CompositionError(
                f"{option}= names columns that the table lacks: {listing(unknown)}. "
                f"Its columns are {listing(self._columns, 20)}."
            )
        return [position for label in labels for position in self._places[label]]

    def one(self, label: Hashable) -> int:
        position, *others = self.all([label])
        if others:
            raise CompositionError(
                f"{self._option}= names the duplicated column {listing([label])}. "
                "Rename one."
            )
        return position


def read_same_parts(
    other: pd.DataFrame, labels: pd.Index[Any], name: str, scale: Scale | None = None
) -> Parts:
    """Read from a second table the parts that the first one has."""
    if not isinstance(other, pd.DataFrame):
        raise TypeError(f"{name} must be a DataFrame, not {type(other).__name__}.")
    if lacking := [label for label in labels if label not in other.columns]:
        raise CompositionError(
            f"{name} lacks the parts {listing(lacking)}. Add them, or name the parts "
            "that both have with parts=."
        )
    try:
        return read_parts(other, labels, scale=scale)
    except CompositionError as error:
        raise CompositionError(f"In {name}: {error}") from None


def numeric_positions(
    frame: pd.DataFrame, dtypes: list[Any], exclude: Sequence[Hashable]
) -> list[int]:
    if not exclude and all(map(cells.is_number_dtype, set(dtypes))):
        return list(range(len(dtypes)))
    positions, texts, spans = [], [], []
    for position, label in enumerate(frame.columns.tolist()):
        if exclude and label in exclude:
            continue
        if cells.is_duration(dtype := dtypes[position]):
            spans.append(position)
        if _is_numeric(frame, position, dtype):
            positions.append(position)
        elif not _numbered(dtype) and mostly_numbers(frame.iloc[:, position]):
            texts.append(position)
    if texts:
        raise CompositionError(
            f"These columns hold text that is mostly numbers, and would drop out of "
            f"the composition: {_with_examples(frame, texts)}. If they are parts, "
            f"{_USE_PARSE}. If not, name the true parts with parts=."
        )
    # Timedeltas are the parts, where numbers cannot be.
    return spans if len(positions) < 2 <= len(spans) else positions


def _too_few(frame: pd.DataFrame, found: int) -> str:
    if frame.shape[1] < 2 and not found:
        return "If the file was read into one column, give read_csv its sep=."
    if found:
        return "If each row holds one part of a sample, use df.pivot or unstack first."
    return f"If the amounts are text, {_USE_PARSE}."


def _is_numeric(frame: pd.DataFrame, position: int, dtype: Any) -> bool:
    """The dtype mostly tells, and is far cheaper than the column."""
    return cells.is_number_dtype(dtype) or cells.holds_numbers(frame.iloc[:, position])


def _numbered(dtype: Any) -> bool:
    """Whether it is categorical, with numbers as the categories."""
    categorical = isinstance(dtype, pd.CategoricalDtype)
    return categorical and cells.is_number_dtype(dtype.categories.dtype)


def _check_named(
    chosen: pd.DataFrame, dtypes: list[Any], exclude: Sequence[Hashable]
) -> None:
    if both := [label for label in exclude if label in chosen.columns]:
        raise CompositionError(
            f"A column cannot be a part and also be named by another option: "
            f"{listing(both)}. Leave it out of parts=."
        )
    if all(map(cells.is_duration, dtypes)):
        return
    if texts := [i for i, d in enumerate(dtypes) if not _is_numeric(chosen, i, d)]:
        raise CompositionError(
            f"These parts are not numeric: {_with_examples(chosen, texts)}. If they "
            f"are numbers in text, {_USE_PARSE}. If not, leave them out of parts=."
        )


def _with_examples(frame: pd.DataFrame, positions: list[int]) -> str:
    """Name columns, each with its first cell that is not a plain number."""
    named = []
    for position in positions[:5]:
        column = frame.iloc[:, position].dropna()
        numbers = pd.to_numeric(column.astype(str), errors="coerce")
        odd = column[numbers.isna().to_numpy()]
        example = listing(list((odd if len(odd) else column).iloc[:1]))
        name = listing([frame.columns[position]])
        named.append(f"{name} (such as {example})" if example else name)
    rest = len(positions) - len(named)
    return ", ".join(named) + (f" and {rest} more" if rest else "")
