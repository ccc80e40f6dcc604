"""The result of reading a lab table."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd

from pdcomp.core.data.settings import Settings
from pdcomp.frames import bounds, imputing, missingness
from pdcomp.frames.checks import check_count
from pdcomp.frames.context import context_labels
from pdcomp.frames.describing import shows
from pdcomp.frames.groups import key_columns
from pdcomp.frames.lab.parse import Report
from pdcomp.frames.messages import count, listing, warn
from pdcomp.frames.options import (
    DEFAULTS,
    Alpha,
    EvaluateOptions,
    K,
    MethodName,
    Options,
    complete,
    to_settings,
)
from pdcomp.frames.parts import Labels
from pdcomp.frames.request import Request, used_columns
from pdcomp.plot.parsed import ParsedPlots
from pdcomp.results.evaluation import Evaluation
from pdcomp.results.imputation import Imputation, explain
from pdcomp.results.shown import DIV


class _Pair(NamedTuple):
    data: pd.DataFrame
    limits: pd.DataFrame


class Parsed(_Pair):
    """The numbers of a lab table, and the bounds of its censored cells.

    It is the named tuple ``(data, limits)``. Unpacking leaves `lower` behind, and
    warns if that holds a bound. So does a call that is given `limits` without it.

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
            bounds.pair(limits, self._with_lower())
        return self

    @classmethod
    def of(cls, report: Report) -> Self:
        parsed = cls(*report[:3])
        parsed._parts, parsed._not_parts = report.parts, report.aside
        return parsed

    @shows(Options)
    def impute(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """`Comp.impute` on `data`, with both kinds of bound passed on."""
        return imputing.impute(self._read(k, alpha, adaptive, options))

    @shows(Options)
    def explain(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> Imputation:
        """`Comp.explain` on `data`, with both kinds of bound passed on."""
        return explain(self._read(k, alpha, adaptive, options))

    @shows(Options)
    def draw(
        self,
        m: int = 20,
        *,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """`Comp.draw` on `data`, with both kinds of bound passed on."""
        m = check_count("m", m)
        return imputing.draw(self._read(k, alpha, adaptive, options), m)

    @shows(EvaluateOptions)
    def evaluate(
        self,
        methods: MethodName | Iterable[MethodName] | None = None,
        *,
        row_share: float | None = None,
        part_share: float | None = None,
        censor: float | None = None,
        repeats: int | None = None,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[EvaluateOptions],
    ) -> Evaluation:
        """`Comp.evaluate` on `data`, with both kinds of bound passed on."""
        given = self._with_bounds(options)
        checked = complete(given, EvaluateOptions.__annotations__, "methods")
        used = used_columns(self.data, to_settings(None, None, True, checked), checked)
        data, given["parts"] = self._table(checked["parts"], used)
        how = {"row_share": row_share, "part_share": part_share, "censor": censor}
        grid = {"repeats": repeats, "k": k, "alpha": alpha, "adaptive": adaptive}
        accessor: Any = _with_numbers(data, checked).comp
        return accessor.evaluate(methods, **how, **grid, **given)

    def missing_patterns(
        self, *, by: Any = None, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """`Comp.missing_patterns`, in which a censored cell is not a missing one.

        A last column, ``n_censored``, counts the censored cells in a pattern's rows.
        """
        data, parts = self._table(parts, key_columns(self.data, by))
        return missingness.missing_patterns(data, by, parts, self.limits, self.lower)

    def diagnose(
        self,
        *,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """`Comp.diagnose` of the cells that are missing without a bound.

        Censored cells are not at random by their nature, and need no test. They are
        counted in ``n_censored``, and rank by the middle of their range.
        """
        data, parts = self._table(parts, key_columns(self.data, by))
        return missingness.diagnose(data, by, parts, progress, self.limits, self.lower)

    @property
    def plot(self) -> ParsedPlots:
        """`Comp.plot`. The kinds ``patterns`` and ``series`` mark censored cells."""
        return ParsedPlots(self.limits, self.lower, self._plotted)

    def _plotted(self, given: Any) -> tuple[pd.DataFrame, Labels | None]:
        options = complete(given, DEFAULTS)
        used = used_columns(self.data, Settings(), options)
        data, parts = self._table(options["parts"], used)
        return _with_numbers(data, options), parts

    def _table(
        self, parts: Labels | None, used: list[Hashable]
    ) -> tuple[pd.DataFrame, Labels | None]:
        """The data and ``parts=`` for a call whose options use these columns."""
        if parts is not None:
            return self.data, parts
        if self._parts is not None:
            return self.data, [part for part in self._parts if part not in used]
        aside = [label for label in self._not_parts if label not in used]
        return self.data.drop(columns=aside, errors="ignore"), None

    def _with_bounds(self, given: Mapping[str, Any]) -> dict[str, Any]:
        if twice := [name for name in bounds.NAMES if name in given]:
            raise TypeError(
                f"The table's own bounds are passed on, so {twice[0]}= has no place "
                "here. Give limits to parse, or use .data.comp.impute."
            )
        return {**given, "limits": self.limits, "lower": self.lower}

    def _read(self, k: K, alpha: Alpha, adaptive: bool, given: Options) -> Request:
        options = complete(self._with_bounds(given), DEFAULTS)
        settings = to_settings(k, alpha, adaptive, options)
        if options["parts"] is None and self._parts is not None:
            used = used_columns(self.data, settings, options)
            _, options["parts"] = self._table(None, used)
        data = _with_numbers(self.data, options)
        return Request.read(data, settings, options, aside=self._not_parts)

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
        return type(self), (*self[:], vars(self).get("lower")), vars(self)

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
        return f"{DIV}<p><b>Parsed</b>: {self._summary()}</p>{tables}</div>"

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


def _with_numbers(data: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Convert the text that ``parts=`` left out, where an option needs its numbers."""
    context = context_labels(options)
    named = [*context.get("time", []), *context.get("coordinates", [])]
    for label in [*named, *(options["aggregates"] or {}), options["total"]]:
        if isinstance(label, str) and label in data and data[label].dtype.kind == "O":
            with suppress(ValueError, TypeError):  # the request says what is wrong
                data = data.assign(**{label: pd.to_numeric(data[label])})
    return data
