"""Rubin's rules."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, ValuesView
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pdcomp.core.arrays import Floats
from pdcomp.frames import cells
from pdcomp.frames.checks import as_list, check_positive
from pdcomp.frames.messages import listing, warn

DRAW = "draw"  # the index level that `Comp.draw` adds


def pool(
    estimates: pd.Series[Any] | pd.DataFrame | Iterable[Any],
    variances: pd.Series[Any] | pd.DataFrame | Iterable[Any] | None = None,
    *,
    n: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Combine the analyses of several draws by Rubin's rules.

    Parameters
    ----------
    estimates : Series, DataFrame or list
        A Series with a value for each draw; a frame with a row for each draw and a
        column for each quantity; or a list with a Series or mapping for each draw. In
        an index with a level ``draw``, the other levels are quantities. Or a list of
        fitted models: anything with ``params`` and ``bse``.
    variances : Series, DataFrame or list, optional
        The *squared* standard errors, matched by label. Fitted models have their own.
    n : float, optional
        The degrees of freedom that one complete table would give: its rows, less the
        parameters estimated. By default a model's ``df_resid``, and else infinite.
    level : float, default 0.95
        Of the confidence interval.

    Returns
    -------
    DataFrame
        A row for each quantity: ``estimate``, ``se``, ``df``, the interval from ``low``
        to ``high``, and the fraction of ``missing_information``.

    Notes
    -----
    With m draws, W the mean of the variances and B the variance among the estimates::

        se**2 = W + (1 + 1/m) B
        share = (1 + 1/m) B / se**2
        1/df  = share**2 / (m - 1) + (n + 3) / (n (n + 1) (1 - share))
        missing_information = share + (1 - share) 2 / (df + 3)

    The interval is Student's, about the mean of the estimates. The rules are those of
    Rubin (1987), *Multiple Imputation for Nonresponse in Surveys*, chapter 3. The term
    in n is from Barnard and Rubin (1999), "Small-sample degrees of freedom with
    multiple imputation", Biometrika 86, 948-955.

    Examples
    --------
    >>> means = pd.Series([9.0, 10.0, 11.0], name="Mg")
    >>> pdcomp.pool(means, pd.Series([4.0, 4.0, 4.0])).round(2)
        estimate    se    df  low  high  missing_information
    Mg      10.0  2.31  32.0  5.3  14.7                 0.29
    """
    level = check_positive("level", level, below=1)
    complete: Any = np.inf if n is None or n == np.inf else check_positive("n", n)
    estimates, variances = _listed(estimates), _listed(variances)
    if (models := _models(estimates)) is not None:
        if variances is not None:
            raise TypeError("Fitted models have their own variances. Pass them alone.")
        estimates = _gathered(models, [_labelled(model.params) for model in models])
        variances = _gathered(models, [_labelled(model.bse) ** 2 for model in models])
        complete = _residual_freedom(models) if n is None else complete
    elif variances is None:
        raise TypeError(
            "pool needs variances too: the squared standard errors. Only fitted "
            "models, which have .params and .bse, can come alone."
        )
    q, u = _aligned(_by_draw(estimates, "estimates"), _by_draw(variances, "variances"))
    values = _numbers(q, "estimates")
    if (spreads := _numbers(u, "variances")).min(initial=0) < 0:
        raise ValueError(
            "variances are squared standard errors, so none can be negative."
        )
    warn(_doubts(q.index))
    return pd.DataFrame(_rubin(values, spreads, complete, level), q.columns)


def _rubin(values: Floats, variances: Floats, n: Any, level: float) -> dict[str, Any]:
    m = len(values)
    # About the first draw, so that equal estimates have no variance at all.
    between = (1 + 1 / m) * (values - values[0]).var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        small_sample = np.where(n < np.inf, (n + 3) / (n * (n + 1) * (1 - share)), 0)
        freedom = 1 / (share**2 / (m - 1) + small_sample)
    estimate, error = values.mean(axis=0), np.sqrt(total)
    quantile = stdtrit(freedom.clip(1e-3, 1e12), (1 + level) / 2)  # where it is finite
    reach = error * np.where(freedom > 0, quantile, np.inf)
    return {
        "estimate": estimate,
        "se": error,
        "df": freedom,
        "low": estimate - reach,
        "high": estimate + reach,
        "missing_information": share + (1 - share) * 2 / (freedom + 3),
    }


class _Draws(NamedTuple):
    """A row for each draw, and a column for each quantity."""

    table: pd.DataFrame
    labelled: tuple[bool, bool]  # by axis; one without labels is matched by position


def _listed(given: Any) -> Any:
    lazy = isinstance(given, Iterator | ValuesView | tuple)
    return as_list("A list of draws", given) if lazy else given


def _models(given: Any) -> pd.Series[Any] | None:
    """The fitted models by draw, if that is what was given."""
    items = list(given.values()) if isinstance(given, Mapping) else given
    if not isinstance(items, list | pd.Series) or not len(items):
        return None
    if not all(hasattr(item, "params") and hasattr(item, "bse") for item in items):
        return None
    if isinstance(given, pd.Series) and DRAW in given.index.names:
        return given
    return pd.Series([*items], dtype=object).rename_axis(DRAW)


def _labelled(figures: Any) -> Any:
    return pd.DataFrame(figures) if np.ndim(figures) == 2 else pd.Series(figures)


def _gathered(models: pd.Series[Any], pieces: list[Any]) -> Any:
    """One table of the models' figures, under the models' own index."""
    if models.index.nlevels == 1:
        return pieces
    return pd.concat(pieces, keys=models.index, names=models.index.names, sort=False)


def _residual_freedom(models: pd.Series[Any]) -> Floats:
    """For each quantity; the least over the draws, which gives the wider interval."""
    found = []
    for model in models:
        if (own := getattr(model, "df_resid", None)) is None or own == np.inf:
            own = np.inf
        else:
            own = check_positive("A model's df_resid", own)
        found.append(_labelled(model.params) * 0.0 + own)
    return _by_draw(_gathered(models, found), "df_resid").table.min().to_numpy(float)


def _by_draw(given: Any, name: str) -> _Draws:
    if isinstance(given, list) and given:
        if all(isinstance(item, pd.DataFrame) for item in given):
            given = pd.concat(given, keys=range(len(given)), names=[DRAW], sort=False)
        elif all(isinstance(item, pd.Series | Mapping) for item in given):
            rows = [
                x if isinstance(x, pd.Series) else pd.Series(dict(x)) for x in given
            ]
            table = pd.concat(rows, axis=1, ignore_index=True, sort=False).T
            return _Draws(table.infer_objects(), (False, True))
    if not isinstance(given, pd.Series | pd.DataFrame):
        if isinstance(given, Mapping):
            indexed = all(isinstance(x, pd.Series | Mapping) for x in given.values())
            return _Draws(pd.DataFrame(dict(given)), (indexed, True))
        return _Draws(pd.DataFrame(given), (False, False))
    if isinstance(given, pd.DataFrame) and DRAW not in given.index.names:
        if DRAW in given.columns.names:
            given = given.T
        elif DRAW in given.columns and np.any(given[DRAW].duplicated()):
            raise ValueError(
                f"{name} has several rows for each value of its column 'draw'. Move "
                "that column, and those that tell the rows apart, into the index with "
                "set_index."
            )
    index = given.index
    if DRAW in index.names:
        if not index.is_unique:
            raise ValueError(
                f"{name} has more than one row for "
                f"{listing(index[index.duplicated()])}. Give each draw one value of "
                "each quantity, or add an index level that tells them apart."
            )
        if others := [n for n, level in enumerate(index.names) if level != DRAW]:
            # By position, for a level's name may be a number too.
            names = [*given.columns.names] if given.ndim == 2 else []
            unnamed = given.rename_axis([None] * index.nlevels)
            table = unnamed.unstack(others)
            table.columns.names = names + [index.names[n] for n in others]
            return _Draws(table, (True, True))
    return _Draws(pd.DataFrame(given), (True, isinstance(given, pd.DataFrame)))


def _aligned(estimates: _Draws, variances: _Draws) -> tuple[pd.DataFrame, pd.DataFrame]:
    q, u = estimates.table, variances.table
    if len(q) < 2:
        raise ValueError(
            f"Pooling needs at least 2 draws, a row for each, but has {len(q)}."
        )
    for axis, name in enumerate(["draws", "quantities"]):
        ours, theirs = q.axes[axis], _levels_like(u.axes[axis], q.axes[axis])
        by_label = estimates.labelled[axis] and variances.labelled[axis]
        if len(ours) == len(theirs):
            if ours.equals(theirs) or not by_label:
                continue
            if ours.is_unique and theirs.is_unique and ours.isin(theirs).all():
                u = u.take(theirs.get_indexer(ours), axis=1 if axis else 0)
                continue
        raise ValueError(
            f"estimates and variances must have the same {name}, but have "
            f"{listing(ours)} and {listing(theirs)}."
        )
    return q, u.set_axis(q.columns, axis=1)


def _levels_like(index: pd.Index[Any], other: pd.Index[Any]) -> pd.Index[Any]:
    """The same levels in the other's order, if their names tell it."""
    names = set(other.names)
    if (
        isinstance(index, pd.MultiIndex)
        and len(names) == index.nlevels == other.nlevels
    ):
        return index.reorder_levels(other.names) if names == set(index.names) else index
    return index


def _doubts(draws: pd.Index[Any]) -> list[str]:
    if draws.nlevels == 1 and draws.nunique(dropna=False) in (1, len(draws)):
        return []
    return [
        f"Each of the {len(draws):,} rows was taken for a draw, though their labels "
        f"({listing(draws)}) suggest several quantities. If so, name the index level "
        "that numbers the draws 'draw', or pass a list with a Series for each draw."
    ]


def _numbers(frame: pd.DataFrame, name: str) -> Floats:
    if texts := [label for label, x in frame.items() if not cells.holds_numbers(x)]:
        raise TypeError(f"{name} must be numbers, but {listing(texts)} are not.")
    values = cells.to_floats(frame)
    if (bad := np.any(~np.isfinite(values), axis=0)).any():
        raise ValueError(
            f"{name} are missing or infinite for {listing(frame.columns[bad])}. Every "
            "draw must give a value; rows that stayed unfilled are a likely cause."
        )
    return values
