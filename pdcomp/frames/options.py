"""The options that the imputing calls share: types, defaults and checks."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from datetime import timedelta
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, TypedDict, cast

import numpy as np
import pandas as pd

from pdcomp.core.data.settings import Settings
from pdcomp.core.methods import METHODS
from pdcomp.core.workers import Workers
from pdcomp.frames.cells import in_hours
from pdcomp.frames.checks import (
    as_grid,
    check_alphas,
    check_choice,
    check_count,
    check_flag,
    check_grid,
    check_positive,
    check_seed,
    is_a,
)
from pdcomp.frames.context import context_labels

K: TypeAlias = "int | Iterable[int] | None"
Alpha: TypeAlias = "float | Iterable[float] | None"
Bounds: TypeAlias = "float | pd.Series[Any] | Mapping[Any, Any] | pd.DataFrame"
MethodName: TypeAlias = Literal[
    "jsd", "local", "auto", "aitchison", "euclidean", "lm", "lts", "lts_noise"
]
Span: TypeAlias = "float | str | timedelta"
Cycles: TypeAlias = "Span | Iterable[Span] | None"
Margin: TypeAlias = "pd.Series[Any] | pd.DataFrame"
WITH_CONTEXT = frozenset({"auto", "local"})


class TableOptions(TypedDict, total=False):
    by: Any
    parts: Iterable[Hashable] | None
    total: float | Hashable | pd.Series[Any] | None
    entity: Hashable | list[Hashable] | None
    time: Hashable | None
    coordinates: Hashable | Iterable[Hashable] | None
    covariates: Hashable | Iterable[Hashable] | None
    cycles: Cycles
    limits: Bounds | Literal["min"] | None
    lower: Bounds | None
    scale: Mapping[Any, float] | pd.Series[Any] | None
    zeros: Literal["keep", "below", "counts"]
    fallback: bool
    random_state: int | np.random.Generator | None
    donors: Literal["auto", "complete", "all"]
    min_pattern_rows: int
    n_jobs: int | None
    progress: bool


class FillOptions(TableOptions, total=False):
    method: MethodName | None
    reference: pd.DataFrame | None
    errors: Literal["warn", "raise"]
    estimate: Literal["typical", "mean"]
    where: pd.Series[bool] | pd.DataFrame | None
    max_gap: Span | None
    margins: Margin | list[Margin] | None
    integers: bool
    repeats: int | None


class EvaluateOptions(TableOptions, total=False):
    aggregates: Mapping[Any, Any] | None


class Options(FillOptions, EvaluateOptions, total=False):
    pass


DEFAULTS: Options = {
    "by": None,
    "parts": None,
    "total": "auto",
    "method": None,
    "entity": None,
    "time": None,
    "coordinates": None,
    "covariates": None,
    "reference": None,
    "fallback": True,
    "errors": "warn",
    "limits": None,
    "lower": None,
    "scale": None,
    "aggregates": None,
    "estimate": "typical",
    "zeros": "keep",
    "cycles": "auto",
    "where": None,
    "max_gap": None,
    "margins": None,
    "integers": False,
    "repeats": None,
    "random_state": 0,
    "donors": "auto",
    "min_pattern_rows": 5,
    "n_jobs": -1,
    "progress": True,
}


def complete(given: Mapping[str, Any], allowed: Iterable[str], *named: str) -> Options:
    """Add the defaults, and refuse an unknown keyword as Python would."""
    for name in given:
        if name not in allowed:
            close = get_close_matches(name, [*allowed, *named, "k", "alpha"], n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            if name == "limit":  # pandas's word, and one letter from another option
                hint = " max_gap= leaves long gaps open; limits= is for non-detects."
            raise TypeError(f"Got an unexpected keyword argument {name!r}.{hint}")
    return cast("Options", {**DEFAULTS, **given})


def to_settings(k: K, alpha: Alpha, adaptive: bool, options: Options) -> Settings:
    context = context_labels(options)
    if (method := options["method"]) is None:
        method = "auto" if context else "jsd"
    check_choice("method", method, [*METHODS, "auto"])
    check_takes_context(method, context)
    check_choice("errors", options["errors"], ["warn", "raise"])
    if method == "auto" and (k is not None or alpha is not None):
        raise ValueError(
            "method='auto' chooses k and alpha too. Name a method to set them"
            + (": with context, method='local' takes k." if context else ".")
        )
    if alpha is not None and "alpha" not in METHODS[method].parameters:
        raise ValueError(f"method={method!r} has no alpha; only 'jsd' does.")
    if k is not None and "k" not in METHODS[method].parameters:
        raise ValueError(f"method={method!r} has no k.")
    repeats, n_jobs = options["repeats"], options["n_jobs"]
    if n_jobs is not None and (not is_a(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None or an integer other than 0, not {n_jobs!r}."
        )
    parameters: dict[str, tuple[float, ...]] = {}
    if k is not None:
        parameters["k"] = tuple(sorted({check_count("k", n) for n in as_grid("k", k)}))
    if alpha is not None:
        parameters["alpha"] = tuple(sorted(set(check_alphas(alpha))))
    if method in METHODS:
        check_grid({**METHODS[method].parameters, **parameters})
    return Settings(
        method,
        parameters,
        check_flag("adaptive", adaptive),
        _total(options["total"]),
        check_choice("donors", options["donors"], ["auto", "complete", "all"]),
        check_flag("fallback", options["fallback"]),
        None if repeats is None else check_count("repeats", repeats),
        check_count("min_pattern_rows", options["min_pattern_rows"]),
        check_seed(options["random_state"]),
        Workers(n_jobs, check_flag("progress", options["progress"])),
        check_choice("estimate", options["estimate"], ["typical", "mean"]),
        check_choice("zeros", options["zeros"], ["keep", "below", "counts"]),
        check_flag("integers", options["integers"]),
    )


def check_takes_context(method: str, context: Iterable[str]) -> None:
    if (given := [f"{option}=" for option in context]) and method not in WITH_CONTEXT:
        raise ValueError(
            f"method={method!r} cannot use {', '.join(given)}. 'auto' and 'local' can."
        )


def _total(total: Any) -> float | Literal["auto", "by row"] | None:
    if isinstance(total := in_hours(total), Real | np.bool_):
        return check_positive("total", total)
    if isinstance(total, str) and total == "auto":
        return "auto"
    return None if total is None else "by row"
