"""The methods of ``df.comp`` that close, compare and average rows."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd

from pdcomp.frames import measures
from pdcomp.frames.parts import Scale

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Measuring:
    """Close, compare and average compositions."""

    _frame: pd.DataFrame

    def close(
        self,
        total: float | timedelta = 1.0,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """Scale each row to sum to `total`.

        Where the complete rows share a total, an incomplete row is scaled by that, so
        its gaps keep their room. Where they do not, its observed parts are closed, and
        `impute` recognises such rows. It is best to impute first and close after.

        Parameters
        ----------
        total : float, default 1.0
            The new sum.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame({"a": [20, 50, 30], "b": [80, 50, None]}).comp.close()
             a    b
        0  0.2  0.8
        1  0.5  0.5
        2  0.3  NaN
        """
        return measures.close(self._frame, total, parts, scale)

    def jsd(
        self,
        other: pd.DataFrame | pd.Series[Any] | Mapping[Any, float] | ArrayLike,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.Series[float]:
        """The Jensen-Shannon divergence of each row from `other`.

        For closed rows, ``sum(x ln(2x / (x + y)) + y ln(2y / (x + y)))``: twice the
        textbook divergence, and at most 2 ln 2. Zeros are allowed.

        Parameters
        ----------
        other : Series, mapping, 1-D array or DataFrame
            One composition, or a table whose rows are matched by label.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        Series
            NaN for a row that has a gap or is all zero.

        Examples
        --------
        >>> pd.DataFrame([[1, 3], [1, 0]]).comp.jsd([0.1, 0.3]).round(4).tolist()
        [0.0, 0.7608]
        """
        return measures.distance(self._frame, other, "jsd", parts, scale)

    def aitchison(
        self,
        other: pd.DataFrame | pd.Series[Any] | Mapping[Any, float] | ArrayLike,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.Series[float]:
        """The Aitchison distance of each row from `other`.

        The Euclidean distance between centred log-ratios. Zeros are refused.

        Parameters
        ----------
        other : Series, mapping, 1-D array or DataFrame
            One composition, or a table whose rows are matched by label.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        Series
            NaN for a row that has a gap or is all zero.

        Examples
        --------
        >>> pd.DataFrame([[1, 1], [1, 4]]).comp.aitchison([2, 2]).round(4).tolist()
        [0.0, 0.9803]
        """
        return measures.distance(self._frame, other, "aitchison", parts, scale)

    def pairwise(
        self,
        other: pd.DataFrame | None = None,
        *,
        metric: Literal["jsd", "aitchison"] = "jsd",
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """The distance from each row to each row of `other`.

        A result of more than 100 million cells (800 MB) is refused.

        Parameters
        ----------
        other : DataFrame, optional
            By default the table itself.
        metric : {"jsd", "aitchison"}, default "jsd"
            As in the methods of those names.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame([[1, 0], [0, 1]], index=["x", "y"]).comp.pairwise().round(3)
               x      y
        x  0.000  1.386
        y  1.386  0.000
        """
        return measures.pairwise(self._frame, other, metric, parts, scale)

    @overload
    def frechet_mean(
        self,
        alpha: float = ...,
        *,
        by: None = ...,
        parts: Iterable[Hashable] | None = ...,
        scale: Scale | None = ...,
    ) -> pd.Series[float]: ...

    @overload
    def frechet_mean(
        self,
        alpha: float | Iterable[float] = ...,
        *,
        by: Any = ...,
        parts: Iterable[Hashable] | None = ...,
        scale: Scale | None = ...,
    ) -> pd.DataFrame: ...

    def frechet_mean(
        self,
        alpha: float | Iterable[float] = 1.0,
        *,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.Series[float] | pd.DataFrame:
        """The Fréchet mean of the complete rows, closed to 1.

        ``C(mean(C(x ** alpha)) ** (1 / alpha))``, where C closes a row: the arithmetic
        mean at alpha 1, and the geometric one at 0.

        Parameters
        ----------
        alpha : float or list of float, default 1.0
            From -1 to 1, and above 0 if there is a zero.
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            A mean for each group; NaN for one without a complete row.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        Series or DataFrame
            With `by` or a list of alphas, a row for each.

        Examples
        --------
        >>> pd.DataFrame({"a": [1, 1], "b": [1, 9]}).comp.frechet_mean([0, 1])
                  a     b
        alpha
        0.0    0.25  0.75
        1.0    0.30  0.70
        """
        return measures.frechet_mean(self._frame, alpha, by, parts, scale)
