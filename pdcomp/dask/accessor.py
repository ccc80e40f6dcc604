"""``ddf.comp``: thin methods, and the users' docstrings."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, TypedDict, Unpack

import dask.dataframe as dd
import pandas as pd
from numpy.random import Generator

from pdcomp.dask import imputing, measures
from pdcomp.dask.layout import Layout
from pdcomp.frames.options import (
    DEFAULTS,
    Alpha,
    K,
    check_positive,
    complete,
    shows,
    to_settings,
)


class DaskOptions(TypedDict, total=False):
    by: Hashable | list[Any] | None
    parts: Iterable[Hashable] | None
    total: float | Hashable | None
    method: Literal["jsd"]
    fallback: bool
    errors: Literal["warn", "raise"]
    repeats: int | None
    random_state: int | Generator | None
    donors: Literal["auto", "complete"]
    min_pattern_rows: int


# For the options that pandas takes further: the values that hold here, and why.
_RESTRICTED: dict[str, tuple[tuple[Any, ...], str]] = {
    "method": (("jsd",), "Only method='jsd' runs on Dask."),
    "donors": (("auto", "complete"), "On Dask only complete rows donate."),
    "limits": ((None,), "Detection limits need pandas."),
    "reference": (
        (None,),
        "For a reference that fits in memory, fill each partition from it: "
        "ddf.map_partitions(lambda df: df.comp.impute(k, alpha, reference=...)).",
    ),
    "n_jobs": ((None, 1), "The scheduler sets the number of threads."),
    "progress": ((False,), "Use Dask's dashboard or its progress bars."),
}


class DaskComp:
    """Lazy methods for a Dask DataFrame whose rows are shares of a whole.

    ``import pdcomp.dask`` makes them available as ``ddf.comp``, and ``DaskComp(ddf)``
    gives the same methods, fully typed. Each gives what `pdcomp.Comp` would for the
    whole table. Errors and warnings about the values arise at compute time.

    Parameters
    ----------
    frame : dask.dataframe.DataFrame
        One composition to a row. Its *parts* are the columns of a numeric dtype,
        unless a call's ``parts=`` names them. Other columns pass through.
    """

    def __init__(self, frame: dd.DataFrame) -> None:
        if not isinstance(frame, dd.DataFrame):
            raise TypeError(
                f"DaskComp takes a Dask DataFrame, not {type(frame).__name__}. For "
                "pandas, use pdcomp.Comp."
            )
        self._frame = frame

    @shows(DaskOptions)
    def impute(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[DaskOptions],
    ) -> dd.DataFrame:
        """Fill in the missing parts, with donors from the whole table.

        With `k` and `alpha` given, the result equals that of `pdcomp.Comp.impute`.
        Otherwise they are tuned on a seeded sample. Of the options below, `by` and
        `total` take names but no Series, `method` must be ``"jsd"``, and `donors`
        cannot be ``"all"``.

        Parameters
        ----------
        {options}

        Returns
        -------
        dask.dataframe.DataFrame
            With the same partitions. Nullable and Arrow integer parts become floats.

        Raises
        ------
        NotImplementedError
            At once, for an option that needs pandas.
        CompositionError
            At compute time, for bad values, or if too few rows are complete.

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> df = pd.DataFrame({"a": [2, 5, 2], "b": [6, 1, None], "c": [2, 4, None]})
        >>> dd.from_pandas(df, npartitions=3).comp.impute(1, 1).compute().tail(1)
           a    b    c
        2  2  6.0  2.0
        """
        checked = complete(options, DEFAULTS)
        _refuse_unsupported(options)
        checked["n_jobs"], checked["progress"] = None, False
        settings = to_settings(k, alpha, adaptive, checked)
        column: Any = checked["total"] if settings.total == "by row" else None
        layout = Layout.of(self._frame._meta, checked["parts"], checked["by"], column)
        return imputing.impute(self._frame, layout, settings, checked["errors"])

    def close(
        self, total: float = 1.0, *, parts: Iterable[Hashable] | None = None
    ) -> dd.DataFrame:
        """Scale each row to sum to `total`, as `pdcomp.Comp.close` does.

        Parameters
        ----------
        total : float, default 1.0
            The new sum.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        dask.dataframe.DataFrame
            With the same partitions.
        """
        layout = Layout.of(self._frame._meta, parts)
        return measures.close(self._frame, check_positive("total", total), layout)

    def frechet_mean(
        self,
        alpha: float | Iterable[float] = 1.0,
        *,
        by: Hashable | list[Any] | None = None,
        parts: Iterable[Hashable] | None = None,
    ) -> dd.Series | dd.DataFrame:
        """The Fréchet mean of the complete rows, as `pdcomp.Comp.frechet_mean`.

        Parameters
        ----------
        alpha : float or list of float, default 1.0
            From -1 to 1, and above 0 if there is a zero.
        by : label or list of labels, optional
            A mean for each group; NaN for one without a complete row.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        dask.dataframe.Series or dask.dataframe.DataFrame
            In one partition. With `by` or a list of alphas, a row for each.
        """
        layout = Layout.of(self._frame._meta, parts, by)
        return measures.frechet_mean(self._frame, alpha, layout)

    def missing_patterns(
        self,
        *,
        by: Hashable | list[Any] | None = None,
        parts: Iterable[Hashable] | None = None,
    ) -> dd.DataFrame:
        """Count the rows by which parts they lack, as `pdcomp.Comp.missing_patterns`.

        Parameters
        ----------
        by : label or list of labels, optional
            Count within these groups, whose labels become the index.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        dask.dataframe.DataFrame
            In one partition: a column per part (True is missing), then
            ``n_missing``, ``n_rows`` and ``share``.
        """
        layout = Layout.of(self._frame._meta, parts, by)
        return measures.missing_patterns(self._frame, layout)


def _refuse_unsupported(options: Mapping[str, Any]) -> None:
    for name, (allowed, way_out) in _RESTRICTED.items():
        value = options.get(name, allowed[0])
        if not isinstance(value, str | int | None) or value not in allowed:
            raise NotImplementedError(f"Dask does not support this {name}=. {way_out}")
    total = options.get("total")
    if isinstance(total, dd.Series | pd.Series) or not pd.api.types.is_hashable(total):
        raise NotImplementedError(
            "On Dask, total= takes 'auto', None, a number or a column's name. Make the "
            "totals a column with assign, and pass its name."
        )
