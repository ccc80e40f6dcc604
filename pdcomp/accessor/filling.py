"""The methods of ``df.comp`` that fill gaps, or score the filling."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Unpack, cast

import pandas as pd

from pdcomp.frames import imputing, zeros
from pdcomp.frames.checks import check_count
from pdcomp.frames.describing import shows
from pdcomp.frames.options import (
    Alpha,
    EvaluateOptions,
    FillOptions,
    K,
    MethodName,
    Options,
    complete,
    to_settings,
)
from pdcomp.frames.request import Request
from pdcomp.results.evaluation import Evaluation, evaluate, evaluate_censoring
from pdcomp.results.imputation import Imputation, explain
from pdcomp.results.tuning import Tuning, tune


class Filling:
    """Fill the gaps, and see how well that goes."""

    _frame: pd.DataFrame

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
        and alpha chosen by cross-validation [1]_. Only missing cells change, and zeros
        if `zeros` says so.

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
        explain : The same, with a record of how each cell came about.
        draw : Several completions, for intervals and tests.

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
        {option_names}

        Returns
        -------
        Tuning

        Examples
        --------
        >>> df = pdcomp.datasets.simulate()
        >>> df.comp.tune(k=[2, 5, 10], alpha=[0, 1]).scores.shape
        (2, 3)
        """
        request = self._read(k, alpha, adaptive, options)
        request.notes.extend(zeros.untuned(request.options))
        return tune(request)

    @shows(Options)
    def explain(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> Imputation:
        """Impute, and keep a record of how each cell and row came by its values.

        The result has the `data`; `cells`, the table of flags that goes out with them;
        and ``report()``, a paragraph for a methods section. Its `rows` and `neighbors`
        give each row's status and donors, and its `tuning` what the context was worth.

        Parameters
        ----------
        {option_names}

        Returns
        -------
        Imputation

        Examples
        --------
        >>> df = pd.DataFrame(
        ...     [[5, 3, 1, 1], [1, 3, 2, 4], [2, 2, 5, 1], [4, 3, None, None]]
        ... )
        >>> result = df.comp.explain(k=2, alpha=1)
        >>> result.cells.loc[3].tolist()
        ['observed', 'observed', 'imputed', 'imputed']
        >>> result.neighbors.round(4)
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
        {option_names}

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

        Each gap has one predictive distribution, which allows for the model's own
        uncertainty. Draws from it keep a part's mean, spread and share of zeros, and
        its association with the other parts and the context. They are wide where the
        table knows little, and go together where errors do, as in a run of dates. Each
        keeps observed values, totals, subtotals, bounds and margins.

        Analyse each, and combine the results with `pdcomp.pool`. Pass that analysis's
        other variables, its outcome too, as `covariates`.

        Parameters
        ----------
        m : int, default 20
            How many completions.
        {option_names}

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

        Cells are hidden as the table's gaps lie: in their patterns and, given the
        context, in runs, by site or by region. All methods, and a plain fill with
        column means, get the same masks. Each tunes on the damaged table, so it never
        sees the values that it is scored on. `k` goes to the k-NN methods only.

        If every gap has a bound and nothing about methods or masks is asked for, it
        scores the censored model, as with `censor`. ``zeros="counts"`` is refused:
        the rate behind a count of 0 is never known.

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
        {option_names}

        Returns
        -------
        Evaluation

        Warns
        -----
        ImputationWarning
            If the scores rest on fewer than 10 rows.

        Examples
        --------
        >>> glass = pdcomp.datasets.load_glass()
        >>> glass.comp.evaluate(["jsd", "local"], repeats=3).summary.index[-1]
        'mean'
        """
        checked = complete(options, EvaluateOptions.__annotations__, "methods")
        zeros.check_scorable(checked)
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

    def _read(self, k: K, alpha: Alpha, adaptive: bool, options: Options) -> Request:
        checked = complete(options, Options.__annotations__)
        settings = to_settings(k, alpha, adaptive, checked)
        return Request.read(self._frame, settings, checked)
