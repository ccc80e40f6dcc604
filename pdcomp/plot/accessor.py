"""``df.comp.plot``: thin methods, and the users' docstrings."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pdcomp.plot import biplot, patterns, series, ternary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike


class Plots:
    """Plots of a table of compositions, as ``df.comp.plot.<kind>()``.

    They need the extra ``[plot]``. Each returns its Axes, and changes no global style.

    Parameters
    ----------
    frame : DataFrame
        One composition to a row.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def patterns(
        self,
        *,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw which parts are missing together, and in how many rows.

        A line per pattern, commonest first. Beyond 20 patterns or 40 groups, the
        rarest share the last line. Of more than 60 parts, those most often missing
        are drawn.

        Parameters
        ----------
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            Draw a line per group instead, shaded by how often each part is missing.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> df = pd.DataFrame({"a": [1, 2, 3, 4], "b": [9, 8, 7, None]})
        >>> df.comp.plot.patterns().get_title()
        'Gaps in 1 of 4 rows'
        """
        return patterns.patterns(self._frame, by, parts, ax)

    def series(
        self,
        which: Hashable | None = None,
        *,
        entity: Hashable | list[Hashable] | None = None,
        time: Hashable | None = None,
        imputed: pd.DataFrame | pd.Series[bool] | None = None,
        parts: Iterable[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw one entity's parts over time, with the filled cells marked.

        Nothing is imputed here: a line breaks at a missing cell. The scale is
        logarithmic if no cell is zero and the parts' means span over a factor of 30.

        Parameters
        ----------
        which : label, optional
            The entity to draw; a tuple if `entity` is several columns. By default the
            one with the most cells that are filled or missing.
        entity : label or list of labels, optional
            As in ``impute``. By default the table is one series.
        time : label, optional
            As in ``impute``. By default the index if it holds numbers or dates, and
            else the rows' order. Where times repeat, the line joins their mean.
        imputed : DataFrame or Series of bool, optional
            Draw the cells that are True hollow, as in ``Imputation.mask`` or ``isna()``
            of the table before imputation. A Series marks whole rows.
        parts : list of labels, optional
            The columns to draw; by default the numeric ones. Of more than 12, those
            with the largest means.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> df = pd.DataFrame(
        ...     {"lake": "Erie", "year": [2001, 2002, 2003],
        ...      "diatoms": [60, None, 40], "others": [40, 45, 60]}
        ... )
        >>> filled = df.comp.impute(parts=["diatoms", "others"], total=100)
        >>> ax = filled.comp.plot.series(entity="lake", time="year", imputed=df.isna())
        >>> ax.get_title()
        'Erie'
        """
        return series.series(self._frame, which, entity, time, imputed, parts, ax)

    def ternary(
        self,
        *,
        imputed: pd.DataFrame | pd.Series[bool] | None = None,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        center: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw each row as a point in the triangle of three parts.

        The three are closed to 100%, and the view zooms in on rows that lie close
        together. Nothing is imputed here: a row that lacks one of the three, or is
        zero in all, has no place, and is counted under the plot.

        Parameters
        ----------
        imputed : DataFrame or Series of bool, optional
            Outline the rows in which one of the three parts is True, as in
            ``Imputation.mask`` or ``isna()`` of the table before imputation. A Series
            marks rows directly.
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            Give each group a colour and a marker. Of more than 12 groups, the 6
            largest get one and the rest are grey.
        parts : list of labels, optional
            The top, left and right corners. Of more than three, and by default of the
            numeric columns, those with the largest means.
        center : bool, default False
            Multiply the parts so that the rows' geometric mean lies in the middle,
            which brings a trace part off the edge. The labels give the factors.
        ax : Axes, optional
            A ternary Axes to draw on, or an empty ordinary one to replace by one.

        Returns
        -------
        Axes
            mpltern's ``TernaryAxes``.

        Examples
        --------
        >>> result = pdcomp.datasets.simulate().comp.explain(k=5, alpha=1)
        >>> ax = result.data.comp.plot.ternary(
        ...     imputed=result.mask, parts=["x1", "x2", "x3"]
        ... )
        >>> ax.get_tlabel()
        'x1 (%)'
        """
        return ternary.ternary(self._frame, by, parts, imputed, center, ax)

    def biplot(
        self,
        *,
        imputed: pd.DataFrame | pd.Series[bool] | None = None,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw rows and parts on the first two principal components of the clr.

        This is the form biplot: distances between rows approximate Aitchison's, and a
        row has more of one part against another the further it lies in the direction
        from the end of the second's ray to the end of the first's. The rays share one
        arbitrary scale. Of more than 20, the 10 longest are drawn.

        The table may be parts in any units, or the result of ``clr``. Zeros are
        refused. A row with a gap has no place, and is counted under the plot.

        Parameters
        ----------
        imputed : DataFrame or Series of bool, optional
            Outline the rows in which a part is True, as in `ternary`.
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            Give each group a colour and a marker, as in `ternary`.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> df = pd.DataFrame({"a": [1, 2, 4], "b": [4, 2, 1], "c": [3, 3, 3]})
        >>> df.comp.plot.biplot().get_xlabel()
        'clr component 1 (100.0% of the variance)'
        """
        return biplot.biplot(self._frame, by, parts, imputed, ax)

    def contours(
        self,
        other: pd.Series[Any] | Mapping[Any, float] | ArrayLike | None = None,
        *,
        metric: Literal["jsd", "aitchison"] = "jsd",
        parts: Iterable[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw lines of equal distance from one composition, over the rows.

        Distances are between the three parts that are drawn, not between whole rows.

        Parameters
        ----------
        other : Series, mapping or three numbers, optional
            The composition to measure from; by default the triangle's centre.
        metric : {"jsd", "aitchison"}, default "jsd"
            As in the methods of those names.
        parts : list of labels, optional
            As in `ternary`.
        ax : Axes, optional
            As in `ternary`.

        Returns
        -------
        Axes
            mpltern's ``TernaryAxes``.

        Examples
        --------
        >>> glass = pdcomp.datasets.load_glass()
        >>> glass.comp.plot.contours(metric="aitchison").get_title()
        'Aitchison distance from the cross'
        """
        return ternary.contours(self._frame, other, metric, parts, ax)

    def frechet_path(
        self,
        alpha: float | Iterable[float] | None = None,
        *,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw how the Fréchet mean moves with alpha, over the rows.

        The mean is that of the three parts that are drawn, not that of whole rows. The
        view zooms in on a short path.

        Parameters
        ----------
        alpha : float or list of float, optional
            By default from -1 to 1, or from 0.1 if the three parts hold a zero.
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            A path for each group; of more than 12 groups, for the 6 largest.
        parts : list of labels, optional
            As in `ternary`.
        ax : Axes, optional
            As in `ternary`.

        Returns
        -------
        Axes
            mpltern's ``TernaryAxes``.

        Examples
        --------
        >>> glass = pdcomp.datasets.load_glass()
        >>> glass.comp.plot.frechet_path(parts=["Na", "Al", "Ca"]).get_rlabel()
        'Ca (%)'
        """
        return ternary.frechet_path(self._frame, alpha, by, parts, ax)
