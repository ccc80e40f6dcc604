"""``ddf.comp``: thin methods, and the users' docstrings."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, Unpack

import dask.dataframe as dd

from pdcomp.core.data.settings import Settings
from pdcomp.dask import graph, imputing, measures, whole
from pdcomp.dask.source import Source
from pdcomp.frames import options as shared
from pdcomp.frames.describing import shows
from pdcomp.frames.options import DEFAULTS, Alpha, K, Options
from pdcomp.frames.parts import Scale


class DaskComp:
    """Lazy methods that give what `pdcomp.Comp` would for the whole table.

    ``import pdcomp.dask`` makes them available as ``ddf.comp``; ``DaskComp(ddf)`` is
    the same, fully typed. Errors and warnings about the values arise at compute time.

    Parameters
    ----------
    frame : dask.dataframe.DataFrame
        One composition to a row. Its *parts* are the columns of a numeric dtype,
        unless a call's ``parts=`` names them.
    """

    def __init__(self, frame: dd.DataFrame) -> None:
        if not isinstance(frame, dd.DataFrame):
            raise TypeError(
                f"DaskComp takes a Dask DataFrame, not {type(frame).__name__}. For "
                "pandas, use pdcomp.Comp."
            )
        self._frame = frame

    @shows(Options)
    def impute(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> dd.DataFrame:
        """`pdcomp.Comp.impute`, with the same partitions.

        An option that takes a Series or a frame also takes one of Dask's. Unless
        `n_jobs` and `progress` are given, a task uses one thread and shows no bar.
        Integer parts that might receive a fraction become floats. With `margins`,
        `max_gap`, `zeros` or ``estimate="mean"``, the table must fit in one worker.
        """
        quiet = {"n_jobs": None, "progress": False}  # the scheduler sees to both
        checked = shared.complete({**quiet, **options}, DEFAULTS)
        settings = shared.to_settings(k, alpha, adaptive, checked)
        impute = whole.impute if whole.reason(checked) else imputing.impute
        other: Any = checked["reference"]
        if not isinstance(other, dd.DataFrame):
            return impute(Source(self._frame, settings, checked))
        source = Source(self._frame, settings, {**checked, "reference": None})
        pieces = graph.each(lambda rows: rows, other)
        return impute(source, graph.fold(pieces, lambda rows, _: rows))

    def close(
        self,
        total: float = 1.0,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> dd.DataFrame:
        """`pdcomp.Comp.close`, with the same partitions."""
        return measures.close(self._source(None, parts, scale), total)

    def frechet_mean(
        self,
        alpha: float | Iterable[float] = 1.0,
        *,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> dd.Series | dd.DataFrame:
        """`pdcomp.Comp.frechet_mean`, in one partition."""
        return measures.frechet_mean(self._source(by, parts, scale), alpha)

    def missing_patterns(
        self, *, by: Any = None, parts: Iterable[Hashable] | None = None
    ) -> dd.DataFrame:
        """`pdcomp.Comp.missing_patterns`, in one partition."""
        return measures.missing_patterns(self._source(by, parts))

    def _source(
        self, by: Any, parts: Iterable[Hashable] | None, scale: Scale | None = None
    ) -> Source:
        options = {**DEFAULTS, "by": by, "parts": parts, "scale": scale}
        return Source(self._frame, Settings(), options)
