"""Rubin's rules."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pdcomp.frames import cells
from pdcomp.frames.checks import check_positive
from pdcomp.frames.messages import listing


def pool(
    estimates: pd.Series[Any] | pd.DataFrame,
    variances: pd.Series[Any] | pd.DataFrame,
    *,
    n: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Combine the analyses of several draws by Rubin's rules.

    With m draws, the variance is ``W + (1 + 1/m) B``: the mean of the `variances`, plus
    the variance among the `estimates`.

    Parameters
    ----------
    estimates : Series or DataFrame
        A value for each draw; or a row for each draw and a column for each quantity.
    variances : Series or DataFrame
        Their *squared* standard errors, with the same labels.
    n : float, optional
        The degrees of freedom that one complete table would give: its rows, less the
        parameters estimated. With it, those of Barnard and Rubin (1999) are used,
        which suit small samples.
    level : float, default 0.95
        Of the confidence interval.

    Returns
    -------
    DataFrame
        A row for each quantity: ``estimate``, ``se``, ``df``, the interval from ``low``
        to ``high``, and the fraction of ``missing_information``.

    Examples
    --------
    >>> means = pd.Series([9.0, 10.0, 11.0], name="Mg")
    >>> pdcomp.pool(means, pd.Series([4.0, 4.0, 4.0])).round(2)
        estimate    se    df  low  high  missing_information
    Mg      10.0  2.31  32.0  5.3  14.7                 0.29
    """
    level = check_positive("level", level, below=1)
    q, u = _aligned(estimates, variances)
    values, m = _numbers(q, "estimates"), len(q)
    if (spreads := _numbers(u, "variances")).min(initial=0) < 0:
        raise ValueError(
            "variances are squared standard errors, so none can be negative."
        )
    # About the first draw, so that equal estimates have no variance at all.
    between = (1 + 1 / m) * (values - values[0]).var(axis=0, ddof=1)
    total = spreads.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    inverse = share**2 / (m - 1)
    with np.errstate(divide="ignore"):
        if n is not None:
            n = check_positive("n", n)
            inverse += (n + 3) / (n * (n + 1) * (1 - share))
        freedom = 1 / inverse
    estimate, error = values.mean(axis=0), np.sqrt(total)
    quantile = stdtrit(freedom.clip(1e-3, 1e12), (1 + level) / 2)
    reach = error * np.where(freedom > 0, quantile, np.inf)
    columns = {
        "estimate": estimate,
        "se": error,
        "df": freedom,
        "low": estimate - reach,
        "high": estimate + reach,
        "missing_information": share + (1 - share) * 2 / (freedom + 3),
    }
    return pd.DataFrame(columns, q.columns)


def _aligned(estimates: Any, variances: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    q, u = pd.DataFrame(estimates), pd.DataFrame(variances)
    if not isinstance(variances, pd.DataFrame) and u.shape[1] == q.shape[1]:
        u.columns = q.columns
    if not isinstance(variances, pd.Series | pd.DataFrame) and len(u) == len(q):
        u.index = q.index
    if len(q) < 2:
        raise ValueError(
            f"Pooling needs at least 2 draws, a row for each, but has {len(q)}."
        )
    for name, ours, theirs in zip(["draws", "quantities"], q.axes, u.axes, strict=True):
        if not ours.equals(theirs) and not (
            ours.is_unique and len(ours) == len(theirs) and ours.isin(theirs).all()
        ):
            raise ValueError(
                f"estimates and variances must have the same {name}, but have "
                f"{listing(ours)} and {listing(theirs)}."
            )
    in_order = u.index.equals(q.index) and u.columns.equals(q.columns)
    return q, u if in_order else u.reindex_like(q)


def _numbers(frame: pd.DataFrame, name: str) -> np.ndarray[Any, Any]:
    if texts := [label for label, x in frame.items() if not cells.holds_numbers(x)]:
        raise TypeError(f"{name} must be numbers, but {listing(texts)} are not.")
    values = cells.to_floats(frame)
    if (bad := np.any(~np.isfinite(values), axis=0)).any():
        raise ValueError(
            f"{name} are missing or infinite for {listing(frame.columns[bad])}. Every "
            "draw must give a value; rows that stayed unfilled are a likely cause."
        )
    return values
