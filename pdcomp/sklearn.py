"""A scikit-learn transformer on the engine of ``df.comp``."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from pdcomp.core.data.settings import Settings
from pdcomp.errors import CompositionError
from pdcomp.extras import require
from pdcomp.frames import bounds, report, text
from pdcomp.frames.arrow import as_floats, is_arrow, to_pandas, to_polars
from pdcomp.frames.cells import is_number_dtype, to_floats
from pdcomp.frames.describing import describe
from pdcomp.frames.groups import by_position
from pdcomp.frames.imputing import Imputer
from pdcomp.frames.messages import listing, warn
from pdcomp.frames.options import (
    DEFAULTS,
    Alpha,
    Cycles,
    K,
    MethodName,
    Options,
    to_settings,
)
from pdcomp.frames.request import Request, used_columns
from pdcomp.results.tuning import tuning_of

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

# The transformer's own input is its reference.
_OPTIONS = [name for name in DEFAULTS if name != "reference"]
_REFUSED = {
    "margins": "ties the rows of one table together",
    "where": "marks the cells of one table",
    "max_gap": "measures runs among the rows of one table",
    "estimate": "takes the mean of draws, which are made for all of a table's gaps",
}


class CompositionalImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill in the missing parts of compositions, from donors learned in ``fit``.

    Each row is filled on its own from the training rows, so nothing leaks from the
    rows being transformed. Columns that are not parts pass through. `by` and `total`
    may name columns; for an array, `by` and `parts` hold positions. `margins`, `where`,
    `max_gap` and ``estimate="mean"`` belong to one whole table, and are refused.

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

    parts_: pd.Index[Any]

    def __init__(
        self,
        k: K = None,
        alpha: Alpha = None,
        adaptive: bool = True,
        *,
        by: Hashable | list[Hashable] = None,
        parts: Iterable[Hashable] | None = None,
        total: float | Hashable = "auto",
        method: MethodName | None = None,
        entity: Hashable | list[Hashable] = None,
        time: Hashable = None,
        coordinates: Hashable | Iterable[Hashable] = None,
        covariates: Hashable | Iterable[Hashable] = None,
        limits: float | Mapping[Any, Any] | Literal["min"] | None = None,
        lower: float | Mapping[Any, Any] | None = None,
        scale: Mapping[Any, float] | None = None,
        aggregates: Mapping[Any, Any] | None = None,
        fallback: bool = True,
        errors: Literal["warn", "raise"] = "warn",
        estimate: Literal["typical"] = "typical",
        zeros: Literal["keep", "below", "counts"] = "keep",
        cycles: Cycles = "auto",
        where: None = None,
        max_gap: None = None,
        margins: None = None,
        integers: bool = False,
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
        self.entity = entity
        self.time = time
        self.coordinates = coordinates
        self.covariates = covariates
        self.limits = limits
        self.lower = lower
        self.scale = scale
        self.aggregates = aggregates
        self.fallback = fallback
        self.errors = errors
        self.estimate = estimate
        self.zeros = zeros
        self.cycles = cycles
        self.where = where
        self.max_gap = max_gap
        self.margins = margins
        self.integers = integers
        self.repeats = repeats
        self.random_state = random_state
        self.donors = donors
        self.min_pattern_rows = min_pattern_rows
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the donors, the total and the parameters. `y` is not used."""
        del y
        warn(self._fit(X)[1])
        return self

    def transform(self, X: Any) -> Any:
        """Return `X` as an array, with its gaps filled from the training rows."""
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        labelled = self._labelled and isinstance(X, pd.DataFrame)
        if labelled and not X.columns.equals(self._columns):
            raise CompositionError(
                f"The columns ({listing(X.columns)}) are not those seen in fit "
                f"({listing(self._columns)}), in that order."
            )
        request = self._imputer.read(frame.set_axis(self._columns, axis=1))
        return self._fill(request, request.notes, X)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and fill the training rows; no row is its own donor."""
        del y
        return self._fill(*self._fit(X), X)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` returns: "default", "pandas" or "polars"."""
        # scikit-learn has no public way to read this back.
        self._container = transform or getattr(self, "_container", None)
        return super().set_output(transform=transform)

    def __sklearn_clone__(self) -> Self:
        container = getattr(self, "_container", None)
        twin = super().__sklearn_clone__()
        return twin.set_output(transform=container) if container else twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "parts_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _options(self) -> tuple[Settings, Options]:
        options: Any = {**DEFAULTS, **{name: getattr(self, name) for name in _OPTIONS}}
        return to_settings(self.k, self.alpha, self.adaptive, options), options

    def _fit(self, X: Any) -> tuple[Request, list[str]]:
        if hasattr(self, "parts_"):  # if this fit fails, no earlier one may stand in
            del self.parts_
        for name, reason in _REFUSED.items():
            given = getattr(self, name)
            if given is not None and not (name == "estimate" and given != "mean"):
                option = "estimate='mean'" if name == "estimate" else f"{name}="
                raise ValueError(
                    f"The transformer takes no {option}: it {reason}, and new rows are "
                    f"filled each on its own. Use df.comp.impute({option}); there, "
                    "reference= can hold the training rows."
                )
        frame = self._frame(X, reset=True)
        for name in ("by", "total"):
            if by_position(frame, getattr(self, name)):
                raise TypeError(
                    f"{name} must name columns, so that new rows have it too."
                )
        for name in bounds.NAMES:
            given = getattr(self, name)
            by_part = given.values() if isinstance(given, Mapping) else []
            by_row = any(isinstance(bound, pd.Series) for bound in by_part)
            if by_row or isinstance(given, pd.DataFrame):
                raise TypeError(
                    f"{name} must be numbers or name columns, so that new rows have "
                    "it too."
                )
        request = Request.read(frame, *self._options())
        imputer = self._imputer = Imputer.fit(request, ahead=True)
        fitted, names = imputer.fitted, imputer.layout.names
        notes = report.table_notes(fitted.notes, frame.index, names)
        self._columns, self._labelled = frame.columns, isinstance(X, pd.DataFrame)
        self.total_ = report.describe_total(fitted.seen_total)
        self.tuning_, self.parts_ = tuning_of(imputer), request.parts.labels
        return request, [*request.notes, *notes]

    def _fill(self, request: Request, notes: list[str], X: Any) -> Any:
        settings, options = self._options()  # how to run may have been set since
        fitted = self._imputer.fitted
        settings = replace(fitted.settings, workers=settings.workers)
        filled = replace(fitted, settings=settings).fill(request.table)
        warn(notes + replace(self._imputer, options=options).row_notes(request, filled))
        return self._output(request.written(filled), request, X)

    def _output(self, result: pd.DataFrame, request: Request, X: Any) -> Any:
        """A frame keeps the dtypes of its other columns, for set_output to pass on."""
        wanted = getattr(self, "_container", None) or get_config()["transform_output"]
        own = [*request.layout.parts, *(self.aggregates or ())]
        if is_arrow(X) or wanted == "polars":
            # Whether integers have nulls varies by batch, and the dtypes must not.
            result = as_floats(result, own, keep_integers=self.integers)
        if wanted == "pandas" and hasattr(X, "columns"):
            return result
        if wanted == "polars":
            return to_polars(result, own, X)
        if not all(map(is_number_dtype, result.dtypes)):
            blank: Any = {"dtype": object, "na_value": np.nan} if is_arrow(X) else {}
            return result.to_numpy(copy=True, **blank)
        if any(dtype != np.float32 for dtype in result.dtypes):
            return to_floats(result)
        return result.to_numpy(copy=True)

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        frame = to_pandas(X) if hasattr(X, "to_pandas") else X
        if isinstance(frame, pd.DataFrame):
            validate_data(self, frame, reset=reset, skip_check_array=True)
            return frame
        if (mixed := self._with_text(X)) is not None:
            validate_data(self, X, reset=reset, skip_check_array=True)
            return mixed
        array = check_array(
            X,
            dtype=(np.float64, np.float32),
            ensure_all_finite="allow-nan",
            ensure_min_features=2 if reset else 1,
            estimator=self,
        )
        validate_data(self, X, reset=reset, skip_check_array=True)
        frame = pd.DataFrame(array)
        # In the words that callers expect, if all columns are parts.
        if self.parts is None and not used_columns(frame, *self._options()):
            check_non_negative(np.nan_to_num(array), type(self).__name__)
        return frame

    def _with_text(self, X: Any) -> pd.DataFrame | None:
        """An array that holds text, as a frame in which only the parts are numbers."""
        cells = np.array(X, dtype=object) if isinstance(X, list) else X
        if not isinstance(cells, np.ndarray) or cells.dtype.kind not in "OU":
            return None
        if cells.ndim != 2 or not any(isinstance(cell, str) for cell in cells.flat):
            return None
        frame = pd.DataFrame(cells, dtype=object)
        unused = frame.columns.difference(used_columns(frame, *self._options()))
        parts = unused if self.parts is None else self.parts
        for part in (part for part in parts if part in frame):
            if not text.are_identifiers(text.sample(frame[part].to_numpy())):
                with suppress(TypeError, ValueError):
                    frame[part] = frame[part].astype(float)
        return frame


describe(CompositionalImputer, ["k", "alpha", "adaptive", *_OPTIONS])
