"""``df.comp``: thin methods, and the users' docstrings."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast, overload

import pandas as pd

from pdcomp.frames import imputing, logratios, measures, missingness
from pdcomp.frames.checks import check_count
from pdcomp.frames.lab.codes import Meaning
from pdcomp.frames.lab.decimals import Mark
from pdcomp.frames.lab.flags import Flags
from pdcomp.frames.lab.limits import Limits
from pdcomp.frames.lab.parse import parse
from pdcomp.frames.logratios import Basis
from pdcomp.frames.options import (
    Alpha,
    EvaluateOptions,
    FillOptions,
    K,
    MethodName,
    Options,
    complete,
    shows,
    to_settings,
)
from pdcomp.frames.parts import Scale
from pdcomp.frames.request import Request
from pdcomp.plot.accessor import Plots
from pdcomp.results.evaluation import Evaluation, evaluate, evaluate_censoring
from pdcomp.results.imputation import Imputation, explain
from pdcomp.results.parsed import Parsed
from pdcomp.results.tuning import Tuning, tune

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Comp:
    """Methods for a table whose rows are shares of a whole.

    ``import pdcomp`` makes them available as ``df.comp``. Type checkers cannot see
    accessors, so ``pdcomp.Comp(df)`` gives the same methods, fully typed. No method
    modifies the table.

    Parameters
    ----------
    frame : DataFrame
        One composition to a row. Its *parts* are the numeric columns, unless a
        call's ``parts=`` names them. Other columns pass through.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"Comp takes a DataFrame, not {type(frame).__name__}.")
        self._frame = frame

    @shows(Options)
    def impute(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Fill in the missing parts.

        By default each incomplete row takes the Fréchet mean of its k nearest complete
        rows by Jensen-Shannon divergence, scaled to what is left of its total, with k
        and alpha chosen by cross-validation [1]_. Only missing cells change.

        ``method="auto"`` is more accurate, and is the default once `entity`, `time`,
        `coordinates` or `covariates` is given.

        Parameters
        ----------
        {options}

        Returns
        -------
        DataFrame
            The table, with the same labels and dtypes.

        Raises
        ------
        CompositionError
            If a part is negative, infinite or text, or a column is clearly not a part.

        Warns
        -----
        ImputationWarning
            Once, if a row stayed unfilled, anything was worked around, or the table
            or its fills are in doubt.

        See Also
        --------
        explain : The same, with each row's donors and status.

        References
        ----------
        .. [1] M. Tsagris, C. Stewart and A. Alenazi, "A Jensen-Shannon divergence based
           k-NN algorithm for missing value imputation in compositional data".

        Examples
        --------
        >>> df = pd.DataFrame(
        ...     [[20, None, 30, 10, None], [10, 20, 40, 10, 20],
        ...      [20, 40, 20, 10, 10], [10, 30, 30, 20, 10]],
        ...     columns=list("abcde"),
        ... )
        >>> df.comp.impute(k=2, alpha=1).round(1).head(1)
            a     b   c   d     e
        0  20  26.7  30  10  13.3
        """
        return imputing.impute(self._read(k, alpha, adaptive, options))

    @shows(Options)
    def tune(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> Tuning:
        """Choose k and alpha as `impute` would, and show the scores.

        The table's patterns of gaps are hidden in complete rows, which are filled from
        the others. If no gap needs donors, 30% of the parts are hidden at random.
        With ``method="auto"`` or context, it also shows the blend's weights and what
        each kind of context is worth.

        Parameters
        ----------
        {options}

        Returns
        -------
        Tuning

        Examples
        --------
        >>> df = pdcomp.datasets.simulate()
        >>> df.comp.tune(k=[2, 5, 10], alpha=[0, 1]).scores.shape
        (2, 3)
        """
        return tune(self._read(k, alpha, adaptive, options))

    @shows(Options)
    def explain(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> Imputation:
        """Impute, and say for each row who donated and which rules it took.

        Parameters
        ----------
        {options}

        Returns
        -------
        Imputation

        Examples
        --------
        >>> df = pd.DataFrame(
        ...     [[5, 3, 1, 1], [1, 3, 2, 4], [2, 2, 5, 1], [4, 3, None, None]]
        ... )
        >>> df.comp.explain(k=2, alpha=1).neighbors.round(4)
           row  donor  distance  weight
        0    3      0    0.0030     0.5
        1    3      2    0.0051     0.5
        """
        return explain(self._read(k, alpha, adaptive, options))

    @shows(FillOptions)
    def disaggregate(
        self,
        aggregates: Mapping[Any, Iterable[Any]],
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[FillOptions],
    ) -> pd.DataFrame:
        """Split aggregates over their missing parts, and fill any other gaps.

        Neighbours are compared on the observed parts and the subtotals, and every
        subtotal is met exactly.

        Parameters
        ----------
        aggregates : mapping
            As in `impute`, except that the subtotals' own columns stay as they are:
            NaN in the rows that do not report them.
        {options}

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> df = pd.DataFrame(
        ...     {"wheat": [30, 10, None], "maize": [10, 10, None],
        ...      "olives": [60, 80, 56], "cereals": [None, None, 44]}
        ... )
        >>> df.comp.disaggregate({"cereals": ["wheat", "maize"]}, k=1, alpha=1).tail(1)
           wheat  maize  olives  cereals
        2   33.0   11.0      56     44.0
        """
        given = cast("Options", {**options, "aggregates": aggregates or {}})
        return imputing.impute(self._read(k, alpha, adaptive, given), subtotals=False)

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
        """Draw m plausible completions, for multiple imputation.

        The draws scatter around what `impute` gives, as widely as cross-validation
        shows that they should. Each keeps observed values, totals, subtotals and
        bounds. Analyse each, and combine the results with `pdcomp.pool`. Pass that
        analysis's other variables, its outcome too, as `covariates`.

        Parameters
        ----------
        m : int, default 20
            How many completions.
        {options}

        Returns
        -------
        DataFrame
            The completions, stacked under an outer index level ``draw``, 0 to m - 1.

        Examples
        --------
        >>> draws = pdcomp.datasets.simulate(n_rows=200).comp.draw(5)
        >>> draws.shape, draws.index.names[0]
        ((1000, 5), 'draw')
        """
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
        """Hide cells of complete rows, and measure how well methods recover them.

        All methods, and a plain fill with column means, get the same masks. Each tunes
        on the damaged table, so it never sees the values that it is scored on. `k`
        goes to the k-NN methods only.

        Parameters
        ----------
        methods : str or list of str, optional
            By default ``"jsd"``, ``"local"``, and either ``"aitchison"`` and ``"lm"``
            or, if the table has zeros, ``"euclidean"``. With context, ``"auto"`` and
            ``"jsd"``, which ignores it.
        row_share : float, optional
            The share of complete rows to damage in each repeat. By default about as
            many as have gaps, up to a quarter; a tenth if parts are hidden at random.
        part_share : float, optional
            Hide this share of the parts, at random. By default the table's own
            patterns are hidden, or half of the parts (at least 2) if it has no gaps.
        censor : float, optional
            Score the fills of censored cells instead. Limits are raised to this
            quantile of each part's detected values, and the model is compared with
            0.65 and 0.5 times the limit.
        repeats : int, optional
            How many masks. By default enough for 300 rows, and at most 20.
        {options}

        Returns
        -------
        Evaluation

        Examples
        --------
        >>> glass = pdcomp.datasets.load_glass()
        >>> glass.comp.evaluate(["jsd", "local"], repeats=3).summary.index[-1]
        'mean'
        """
        checked = complete(options, EvaluateOptions.__annotations__, "methods")
        checked["method"] = "local" if alpha is None else "jsd"  # each takes its turn
        settings = to_settings(k, alpha, adaptive, checked)
        request = Request.read(self._frame, settings, checked)
        if censor is not None:
            others = methods, row_share, part_share, repeats, k, alpha
            if any(given is not None for given in others):
                raise ValueError(
                    "censor= scores one model on one mask, so it takes no methods, "
                    "row_share, part_share, repeats, k or alpha."
                )
            return evaluate_censoring(request, censor)
        return evaluate(request, methods, row_share, part_share, repeats)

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

    def clr(
        self,
        *,
        alpha: float = 0,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """Centred log-ratios: ``log(x) - mean(log(x))`` in each row.

        Parameters
        ----------
        alpha : float, default 0
            Any other from -1 to 1 gives the centred alpha-transformation,
            ``(D * C(x ** alpha) - 1) / alpha`` for D parts, where C closes a row. Above
            0 it takes zeros.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame
            With the parts' labels, and NaN in a row that has a gap. Other columns pass
            through.

        Raises
        ------
        CompositionError
            If there is a zero. ``impute(zeros=...)`` replaces them.

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [2], "c": [4]}).comp.clr().round(3)
               a    b      c
        0 -0.693  0.0  0.693
        """
        return logratios.clr(self._frame, alpha, parts, scale)

    def alr(
        self,
        denominator: Hashable | None = None,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """Additive log-ratios: ``log(x / denominator)`` for each other part.

        Parameters
        ----------
        denominator : label, optional
            A part, by default the last. Its column is dropped.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame
            As from `clr`.

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [2], "c": [4]}).comp.alr("a").round(3)
               b      c
        0  0.693  1.386
        """
        return logratios.alr(self._frame, denominator, parts, scale)

    def ilr(
        self,
        basis: Basis = None,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """Isometric log-ratios, between which distances are Aitchison's.

        Each is a balance of r parts against s others: ``sqrt(r * s / (r + s))`` times
        the logarithm of the ratio of their geometric means.

        Parameters
        ----------
        basis : "pivot" or DataFrame, optional
            By default ``ilr<k>`` sets the first k parts against the next, as in
            scikit-bio. With ``"pivot"`` it sets part k against all after it. A frame
            has a row a balance and a column a part: +1 above the line, -1 below, else
            0. Its index names the coordinates, which must be orthogonal.
        parts : list of labels, optional
            The columns of the composition; by default those of `basis`, or else the
            numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame
            The coordinates stand where the first part stood. Else as from `clr`.

        Examples
        --------
        >>> df = pd.DataFrame({"sand": [60], "silt": [30], "clay": [10]})
        >>> df.comp.ilr().round(3)
           ilr1   ilr2
        0  0.49  1.18
        >>> signs = [[1, -1, -1], [0, 1, -1]]
        >>> df.comp.ilr(pd.DataFrame(signs, ["coarse", "silty"], df.columns)).round(3)
           coarse  silty
        0   1.014  0.777
        """
        return logratios.ilr(self._frame, basis, parts, scale)

    def clr_inv(
        self, *, alpha: float = 0, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """The composition, closed to 1, that has these centred log-ratios.

        Parameters
        ----------
        alpha : float, default 0
            As it was given to `clr`.
        parts : list of labels, optional
            The columns of the coordinates; by default the numeric ones.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [3]}).comp.clr().comp.clr_inv()
              a     b
        0  0.25  0.75
        """
        return logratios.clr_inv(self._frame, alpha, parts)

    def alr_inv(
        self, denominator: Hashable, *, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """The composition, closed to 1, that has these additive log-ratios.

        Parameters
        ----------
        denominator : label
            The name of the part that `alr` dropped. It comes back after the others.
        parts : list of labels, optional
            The columns of the coordinates; by default the numeric ones.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [3]}).comp.alr().comp.alr_inv("b")
              a     b
        0  0.25  0.75
        """
        return logratios.alr_inv(self._frame, denominator, parts)

    def ilr_inv(
        self,
        names: Iterable[Hashable],
        basis: Basis = None,
        *,
        parts: Iterable[Hashable] | None = None,
    ) -> pd.DataFrame:
        """The composition, closed to 1, that has these isometric log-ratios.

        Parameters
        ----------
        names : list of labels
            The parts, in the order in which `ilr` had them.
        basis : "pivot" or DataFrame, optional
            As it was given to `ilr`.
        parts : list of labels, optional
            The columns of the coordinates, in order. By default ``ilr1``, ``ilr2``,
            ..., or those that the index of `basis` names.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [3]}).comp.ilr().comp.ilr_inv(["a", "b"])
              a     b
        0  0.25  0.75
        """
        return logratios.ilr_inv(self._frame, names, basis, parts)

    def variation(self, *, parts: Iterable[Hashable] | None = None) -> pd.DataFrame:
        """The variation matrix: the variance of the log-ratio of each pair of parts.

        It is near 0 for parts that keep their proportion. Each pair uses the rows that
        have both, and divides by their number less 1. Zeros are refused.

        Parameters
        ----------
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        DataFrame
            A row and a column per part; NaN for a pair that fewer than two rows have.

        Examples
        --------
        >>> df = pd.DataFrame({"a": [1, 2], "b": [3, 6], "c": [5, 5]})
        >>> df.comp.variation().round(2)
              a     b     c
        a  0.00  0.00  0.24
        b  0.00  0.00  0.24
        c  0.24  0.24  0.00
        """
        return logratios.variation(self._frame, parts)

    def missing_patterns(
        self, *, by: Any = None, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """Count the rows by which parts they lack, commonest first.

        Parameters
        ----------
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            Count within these groups, whose labels become the index.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        DataFrame
            A column per part (True is missing), then ``n_missing``, ``n_rows`` and
            ``share``.

        Examples
        --------
        >>> df = pd.DataFrame({"a": [1, 2, 3, 4], "b": [9, 8, 7, None]})
        >>> df.comp.missing_patterns()
               a      b  n_missing  n_rows  share
        0  False  False          0       3   0.75
        1  False   True          1       1   0.25
        """
        return missingness.missing_patterns(self._frame, by, parts)

    def diagnose(
        self, *, by: Any = None, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """Check whether the rows that lack each part differ from complete rows.

        Each of their observed parts is compared by a rank test. A difference shows
        that the gaps are not completely at random. **No result can prove that they are
        missing at random**, which imputation assumes: that depends on the values that
        are missing.

        Parameters
        ----------
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            Compare within these groups.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        DataFrame
            A row per part: ``n_missing``, ``share_missing``, the observed part that
            ``differs_most``, its ``effect_size`` (Cliff's delta, -1 to 1; positive if
            larger in the rows with the gap), the ``p_value`` (Bonferroni over the
            observed parts), ``p_adjusted`` (Holm over the result's rows), and a
            ``verdict`` at the 5% level.

        Examples
        --------
        >>> df = pdcomp.datasets.simulate(missing_rows=0)
        >>> df.loc[df["x1"] > df["x1"].quantile(0.9), "x2"] = None
        >>> df.comp.diagnose().loc["x2", "differs_most"]
        'x1'
        """
        return missingness.diagnose(self._frame, by, parts)

    def parse(
        self,
        *,
        parts: Iterable[Hashable] | None = None,
        decimal: Mark | Mapping[Any, Mark] | None = None,
        flags: Flags | None = None,
        codes: Mapping[Any, Meaning] | None = None,
        limits: Limits | None = None,
        negative: Literal["limit", "missing"] | None = None,
        percent: Literal["strip", "fraction"] | None = None,
    ) -> Parsed:
        """Read the cells of a lab table as numbers, and bounds for the censored ones.

        Understands cells such as ``"<0.01"``, ``"ND<0.5"``, ``">500"``, ``"12,5"``,
        ``"1 234"``, ``"45%"``, ``"8:15"`` (8.25 hours), ``"bdl"``, ``"n.a."`` and
        blanks. Read files with ``dtype=str``, so that pandas does not decide first
        what ``1.234`` means.

        Parameters
        ----------
        parts : list of labels, optional
            The columns to read. By default, the numeric columns and the text columns
            that are mostly numbers, limits or markers. Labels, dates and zero-padded
            ids pass through, and so do columns in h:mm that stand beside numbers.
        decimal : {".", ",", ".,"} or mapping, optional
            The decimal mark, for the table or by part. ``".,"`` means that both are
            in use, so that ``"1.234"`` and ``"1,234"`` are both 1.234. By default it is
            read from the cells that allow only one mark.
        flags : mapping or str, optional
            The columns that mark censoring beside the values: by part, or as a pattern
            such as ``"{}.rmk"``. ``"<"`` or True makes the value a limit, and ``">"`` a
            lower bound; a blank or False leaves it. These columns are not parts.
        codes : mapping, optional
            What a text, a number or a flag stands for: ``"missing"``, ``"below"`` (the
            limit in `limits`), ``"<0.03"``, ``">500"``, a pair of bounds, a number, or
            a mapping from part to one of these. ``{0: "below"}`` makes non-detects of
            zeros. A flag may also mean ``"measured"``, ``"<"`` or ``">"``. Case and
            spaces do not matter. Overrides the built-in markers.
        limits : float, "min", mapping or Series, optional
            The detection limit, for the table or by part, of cells that state none
            (``"bdl"``, ``"<LOD"``). In the units of the result. ``"min"`` is the part's
            smallest detected value. A mapping's value may be a Series or the label of
            a column, for a limit by row; that column is not a part.
        negative : {"limit", "missing"}, optional
            Read -0.5 as ``"<0.5"``, or as missing. By default it is an error.
        percent : {"strip", "fraction"}, optional
            Read ``"45%"`` as 45, or as 0.45. By default 45, and an error where the
            numbers without a sign could be on the other scale.

        Returns
        -------
        Parsed
            With `data`, `limits` and `lower`. It unpacks to ``(data, limits)``, with a
            warning if that leaves lower bounds behind.

        Raises
        ------
        CompositionError
            If cells are ambiguous (``"1,234"``, ``"n.d."``, -999). The message names
            them, and the options that settle them.

        Warns
        -----
        ImputationWarning
            Once, if flags seem to go unread, different markers share a limit, or a
            reading is in doubt.

        Examples
        --------
        >>> df = pd.DataFrame(
        ...     {
        ...         "sample": ["S1", "S2", "S3"],
        ...         "Ca": ["1.234", "987,5", "n.a."],
        ...         "Cd": ["<0,01", "0,25", "n.d."],
        ...     }
        ... )
        >>> data, limits = df.comp.parse(codes={"n.d.": "below"}, limits=0.05)
        >>> data
          sample      Ca    Cd
        0     S1  1234.0   NaN
        1     S2   987.5  0.25
        2     S3     NaN   NaN
        >>> limits
           Ca    Cd
        0 NaN  0.01
        1 NaN   NaN
        2 NaN  0.05
        """
        read = parse(
            self._frame,
            parts=parts,
            decimal=decimal,
            flags=flags,
            codes=codes,
            limits=limits,
            negative=negative,
            percent=percent,
        )
        return Parsed.of(read)

    @property
    def plot(self) -> Plots:
        """Plots of the table, such as ``df.comp.plot.ternary()``."""
        return Plots(self._frame)

    def _read(self, k: K, alpha: Alpha, adaptive: bool, options: Options) -> Request:
        checked = complete(options, Options.__annotations__)
        settings = to_settings(k, alpha, adaptive, checked)
        return Request.read(self._frame, settings, checked)
