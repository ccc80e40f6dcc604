"""``Parsed.plot``: the plots of ``df.comp.plot``, for a lab table with its bounds."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import wraps
from typing import TYPE_CHECKING, Any

import pandas as pd

from pdcomp.frames.parts import Labels
from pdcomp.plot import patterns, series
from pdcomp.plot.accessor import Plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAME_COLUMNS = "parts", "by", "entity", "time"


class ParsedPlots:
    """The kinds of ``df.comp.plot``, on the table as it was read.

    `patterns` tells censored cells from missing ones, and `series` draws each at its
    bound. The ternary kinds leave out a row that lacks one of their three parts.
    """

    def __init__(
        self,
        limits: pd.DataFrame,
        lower: pd.DataFrame,
        table: Callable[[Any], tuple[pd.DataFrame, Labels | None]],
    ) -> None:
        self._bounds = limits, lower
        self._table = table  # the data and the parts, for a call with these options

    def patterns(
        self, *, by: Any = None, parts: Labels | None = None, ax: Axes | None = None
    ) -> Axes:
        """`Plots.patterns`, with a triangle where cells are censored."""
        data, parts = self._table({"by": by, "parts": parts})
        return patterns.patterns(data, by, parts, ax, *self._bounds)

    def series(
        self,
        which: Hashable | None = None,
        *,
        entity: Hashable | list[Hashable] | None = None,
        time: Hashable | None = None,
        parts: Labels | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """`Plots.series`, with a caret at the bound of each censored cell."""
        data, parts = self._table({"entity": entity, "time": time, "parts": parts})
        return series.series(data, which, entity, time, None, parts, ax, *self._bounds)

    def __getattr__(self, kind: str) -> Callable[..., Axes]:
        if kind.startswith("_"):
            raise AttributeError(kind)

        @wraps(plain := getattr(Plots, kind))
        def plot(*args: Any, **options: Any) -> Axes:
            data, parts = self._table({n: options.get(n) for n in _NAME_COLUMNS})
            return plain(Plots(data), *args, **{**options, "parts": parts})

        return plot

    def __dir__(self) -> list[str]:
        return dir(Plots)
