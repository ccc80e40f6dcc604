"""The imputers whose errors are compared: pdcomp's, scikit-learn's and pandas'."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from real import Table
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from pdcomp import Comp

Imputer = Callable[[Table, pd.DataFrame], pd.DataFrame]
Guess = Callable[[Table, pd.DataFrame], np.ndarray]


def ours() -> dict[str, Imputer]:
    return {
        "impute()": partial(_pdcomp, None),
        "local": partial(_pdcomp, "local"),
        "auto": partial(_pdcomp, "auto"),
    }


def others(table: Table) -> dict[str, Imputer]:
    """Interpolation takes part only where the rows have an order."""
    chained = partial(IterativeImputer, skip_complete=True, random_state=0)
    trees = ExtraTreesRegressor(30, random_state=0)
    guesses: dict[str, Guess] = {
        "KNNImputer": partial(_scikit_learn, KNNImputer(weights="distance")),
        "IterativeImputer": partial(_scikit_learn, chained()),
        "forest": partial(_scikit_learn, chained(trees, max_iter=3)),
    }
    if table.context.keys() & {"time", "coordinates"}:
        guesses["interpolation"] = _interpolate
    return {name: partial(_as_parts, guess) for name, guess in guesses.items()}


def _pdcomp(method: str | None, table: Table, damaged: pd.DataFrame) -> pd.DataFrame:
    # Context would turn the default into "auto"; this column is the paper's method.
    context = table.context if method else {}
    return Comp(damaged).impute(method=method, **table.options, **context)


def _as_parts(guess: Guess, table: Table, damaged: pd.DataFrame) -> pd.DataFrame:
    """Guess logs, or roots if there are zeros, and rescale to a known total."""
    parts = damaged[table.raw.columns]
    if (table.raw == 0).any(axis=None):
        values = guess(table, np.sqrt(parts)).clip(1e-6) ** 2
    else:
        values = np.exp(guess(table, np.log(parts)))
    fills = parts.isna() * values
    if table.closed:
        room = (1 - parts.sum(axis=1)).clip(lower=0)
        fills = fills.mul(room / fills.sum(axis=1), axis=0)
    return parts.fillna(fills)


def _scikit_learn(imputer: Any, table: Table, values: pd.DataFrame) -> np.ndarray:
    features = np.hstack([values, values.std().mean() * _features(table)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return imputer.fit_transform(features)[:, : values.shape[1]]


def _features(table: Table) -> np.ndarray:
    """The context as numbers of about unit size, so that none swamps a distance."""
    columns = [np.empty((len(table.frame), 0))]
    for option, labels in table.context.items():
        for label in np.atleast_1d(labels):
            column = table.frame[label]
            if option == "entity" or not pd.api.types.is_numeric_dtype(column):
                columns.append(pd.get_dummies(column, dtype=float))
            else:
                columns.append((column - column.mean()) / column.std())
    return np.column_stack(columns)


def _interpolate(table: Table, values: pd.DataFrame) -> np.ndarray:
    """Straight lines through time within each entity, or along a transect."""
    along = table.context.get("time") or table.context["coordinates"][0]
    entity = table.frame.get(table.context.get("entity"), np.zeros(len(values)))
    lines = (
        values.set_axis(table.frame[along])
        .groupby(np.asarray(entity))
        .transform(lambda part: part.interpolate("index", limit_direction="both"))
    )
    return lines.fillna(values.mean()).to_numpy()
