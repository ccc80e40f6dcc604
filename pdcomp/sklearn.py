"""A scikit-learn transformer on the engine of ``df.comp``."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from inspect import cleandoc
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd

from pdcomp.core.imputer import Imputer
from pdcomp.core.read_total import read_total
from pdcomp.errors import CompositionError
from pdcomp.extras import require
from pdcomp.frames import report
from pdcomp.frames.cells import is_number_dtype, to_floats
from pdcomp.frames.groups import group_keys
from pdcomp.frames.messages import listing, warn
from pdcomp.frames.options import (
    DEFAULTS,
    Alpha,
    K,
    MethodName,
    Options,
    describe,
)
from pdcomp.frames.request import Request
from pdcomp.frames.results import tuning_of

require("sklearn", "sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import (  # noqa: E402
    BaseEstimator,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_is_fitted,
    check_non_negative,
    validate_data,
)

__all__ = ["CompositionalImputer"]

# The transformer's own input is its reference, and limits belong to one table's cells.
_OPTIONS = [name for name in DEFAULTS if name not in ("reference", "limits")]


class CompositionalImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill in the missing parts of compositions, from donors learned in ``fit``.

    Each row is filled on its own from the training rows, so nothing leaks from the
    rows being transformed. Columns that are no parts pass through. `by` and `total`
    may name columns; for an array, `by` and `parts` hold positions.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    parts_ : Index
        The columns of the composition.
    total_ : str
        Which total is used, in words.
    tuning_ : Tuning or None
        What was tuned, if anything. A pattern that `fit` did not see takes the pooled
        pair; if it saw no gaps, it tuned on random ones.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray
        Their names, if they are all strings.

    Examples
    --------
    >>> from pdcomp.sklearn import CompositionalImputer
    >>> imputer = CompositionalImputer(k=1, alpha=1).fit([[5, 3, 1, 1], [1, 3, 2, 4]])
    >>> imputer.transform([[1, 3, None, None]]).round(6)
    array([[1., 3., 2., 4.]])
    """

    def __init__(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        *,
        by: Hashable | list[Hashable] = None,
        parts: Iterable[Hashable] | None = None,
        total: float | Hashable = "auto",
        method: MethodName = "jsd",
        fallback: bool = True,
        errors: Literal["warn", "raise"] = "warn",
        repeats: int | None = None,
        random_state: int | np.random.Generator | None = 0,
        donors: Literal["auto", "complete", "all"] = "auto",
        min_pattern_rows: int = 5,
        n_jobs: int | None = -1,
        progress: bool = True,
    ) -> None:
        self.k = k
        self.alpha = alpha
        self.adaptive = adaptive
        self.by = by
        self.parts = parts
        self.total = total
        self.method = method
        self.fallback = fallback
        self.errors = errors
        self.repeats = repeats
        self.random_state = random_state
        self.donors = donors
        self.min_pattern_rows = min_pattern_rows
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the donors, the total and the parameters. `y` is not used."""
        del y
        self._fit(X)
        return self

    def transform(self, X: Any) -> Any:
        """Return `X` as an array, with its gaps filled from the training rows."""
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        if (
            isinstance(X, pd.DataFrame)
            and self._labelled
            and not X.columns.equals(self._columns)
        ):
            raise CompositionError(
                f"The columns ({listing(X.columns)}) are not those seen in fit "
                f"({listing(self._columns)}), in that order."
            )
        frame = frame.set_axis(self._columns, axis=1)
        request = Request.read(frame, *self._arguments)
        groups = request.groups.coded_as(self._groups)
        table = replace(request.table, group=groups.codes, n_groups=groups.size)
        return self._fill(replace(request, table=table), X, learned_from=False)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and fill the training rows; no row is its own donor."""
        del y
        return self._fill(self._fit(X), X, learned_from=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, X: Any) -> Request:
        options = cast(
            "Options", {**DEFAULTS, **{n: getattr(self, n) for n in _OPTIONS}}
        )
        for name in ("by", "total"):
            keys = group_keys(getattr(self, name))
            if any(isinstance(key, np.ndarray | pd.Series) for key in keys):
                raise TypeError(
                    f"{name} must name columns, so that new rows have it too."
                )
        frame = self._frame(X, reset=True)
        request = Request.read(frame, self.k, self.alpha, self.adaptive, options)
        total, notes = read_total(request.table, None, request.settings)
        imputer = Imputer(request.table, None, total, request.settings)
        if not len(imputer.pool.donors):
            unseen = np.all(np.isnan(request.table.values), axis=0)
            raise CompositionError(
                "No training row can be a donor. "
                + (
                    report.unseen_note(request.parts.labels, unseen)
                    or "Pass donors='all'."
                )
            )
        imputer.tune(imputer.plan(request.table, learned_from=True).queries, ahead=True)
        warn([*request.notes, *report.table_notes(notes | imputer.notes, frame.index)])
        self.parts_ = request.parts.labels
        self.total_ = report.describe_total(total)
        self.tuning_ = tuning_of(imputer, self.parts_) if imputer.was_tuned else None
        options["parts"] = self.parts_
        self._arguments = (self.k, self.alpha, self.adaptive, options)
        self._imputer, self._columns = imputer, frame.columns
        self._labelled = isinstance(X, pd.DataFrame)
        self._groups = request.groups.labels
        return request

    def _fill(self, request: Request, X: Any, *, learned_from: bool) -> Any:
        plan = self._imputer.plan(request.table, learned_from=learned_from)
        filled = self._imputer.fill(plan, self._imputer.estimate(plan.queries))
        outcome = report.RowStatus.of(request.table, filled)
        warn(report.row_notes(outcome, request.frame.index, request.options["errors"]))
        return self._output(request.parts.filled(filled.rows, filled.values), X)

    def _output(self, result: pd.DataFrame, X: Any) -> Any:
        # A frame keeps the dtypes of its other columns, for set_output to pass on.
        config = getattr(self, "_sklearn_output_config", {})
        wanted = config.get("transform", get_config()["transform_output"])
        if wanted == "pandas" and isinstance(X, pd.DataFrame):
            return result
        if any(dtype != np.float32 for dtype in result.dtypes) and all(
            map(is_number_dtype, result.dtypes)
        ):
            return to_floats(result).copy()
        return result.to_numpy(copy=True)

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        if isinstance(X, pd.DataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X
        array = check_array(
            X,
            dtype=(np.float64, np.float32),
            ensure_all_finite="allow-nan",
            ensure_min_features=2 if reset else 1,
            estimator=self,
        )
        validate_data(self, X, reset=reset, skip_check_array=True)
        if self.parts is None and self.by is None:  # in the words that callers expect
            check_non_negative(np.nan_to_num(array), type(self).__name__)
        return pd.DataFrame(array, columns=getattr(X, "columns", None))


if CompositionalImputer.__doc__:
    CompositionalImputer.__doc__ = cleandoc(CompositionalImputer.__doc__).replace(
        "{options}", describe("k", "alpha", "adaptive", *_OPTIONS)
    )
