"""The result of reading a lab table."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pdcomp.frames.messages import count, listing, warn


class _Pair(NamedTuple):
    data: pd.DataFrame
    limits: pd.DataFrame


class Parsed(_Pair):
    """The numbers of a lab table, and the bounds of its censored cells.

    It is the named tuple ``(data, limits)``. Unpacking leaves `lower` behind, and
    warns if that holds a bound.

    Attributes
    ----------
    data : DataFrame
        The whole table. Parts are numeric, and NaN where missing or censored.
    limits : DataFrame
        The parts only: the value that each censored cell lies below, and NaN elsewhere.
    lower : DataFrame
        The same for the value that a cell lies above. A cell may have both bounds.
    """

    # The labels that parts= named, if it was given.
    _parts: list[Hashable] | None = None
    # The columns of flags and of limits, which are not parts even where numeric.
    _not_parts: tuple[Hashable, ...] = ()

    def __new__(
        cls, data: pd.DataFrame, limits: pd.DataFrame, lower: pd.DataFrame | None = None
    ) -> Self:
        self = super().__new__(cls, data, limits)
        if lower is not None:
            self.lower = lower
        return self

    @cached_property
    def lower(self) -> pd.DataFrame:
        """The value that each censored cell lies above, and NaN elsewhere."""
        return pd.DataFrame(np.nan, self.limits.index, self.limits.columns)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        if bounded := self._with_lower():
            warn(
                [
                    f"Unpacking to (data, limits) leaves out the lower bounds of "
                    f"{listing(bounded)}, so their fills may fall below them. Call "
                    ".impute() on the result of parse, or take its .data, .limits and "
                    ".lower."
                ]
            )
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self[:], vars(self)

    def _asdict(self) -> dict[str, Any]:
        fields = {"data": self.data, "limits": self.limits}
        return fields | {"lower": self.lower} if self._with_lower() else fields

    def _replace(self, /, **changes: Any) -> Self:
        if unknown := [
            name for name in changes if name not in (*self._fields, "lower")
        ]:
            raise ValueError(f"Got unexpected field names: {unknown!r}")
        new = type(self)(**self._asdict() | changes)
        new._parts, new._not_parts = self._parts, self._not_parts
        return new

    __replace__ = _replace

    def __repr__(self) -> str:
        return f"Parsed({self._summary()})"

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<details{' open' * (name == 'data')}><summary>{name}</summary>"
            f"{table.to_html(max_rows=10, max_cols=20, escape=True)}</details>"
            for name, table in self._asdict().items()
        )
        return f"<div><p><b>Parsed</b>: {self._summary()}</p>{tables}</div>"

    def _with_lower(self) -> list[Hashable]:
        lower = vars(self).get("lower")
        if lower is None:
            return []
        return list(lower.columns[lower.notna().to_numpy().any(axis=0)])

    def _summary(self) -> str:
        rows, parts = self.limits.shape
        censored = self.limits.notna().to_numpy()
        above = ""
        if self._with_lower():
            lower = self.lower.notna().to_numpy()
            if lower.shape == censored.shape:  # unless _replace took some rows
                censored = censored | lower
            above = f"; {lower.sum():,} with a bound in .lower, which unpacking drops"
        return (
            f"{count(rows, 'row')}, {count(parts, 'part')}, "
            f"{count(int(censored.sum()), 'censored cell')}{above}"
        )
