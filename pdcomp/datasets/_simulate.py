"""Simulated compositions with gaps."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats
from pdcomp.core.simplex import close
from pdcomp.frames.checks import check_count, check_seed


def simulate(
    n_rows: int = 500,
    n_parts: int = 5,
    *,
    missing_rows: float = 0.1,
    missing_parts: float = 0.3,
    zeros: float = 0.0,
    n_groups: int | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Simulate Dirichlet compositions that sum to 1, with gaps completely at random.

    The Dirichlet parameters are uniform from 1 to 5. The parts of such rows say little
    about each other, so use a real table to judge accuracy.

    Parameters
    ----------
    n_rows, n_parts : int, default 500 and 5
        The size. The parts are named ``x1``, ``x2`` and so on.
    missing_rows : float, default 0.1
        The share of rows with gaps. With 0, the same seed gives the true values.
    missing_parts : float, default 0.3
        The share of parts that such a row lacks: at least one, and never all.
    zeros : float, default 0.0
        The chance that a part is zero. Each row keeps a positive one.
    n_groups : int, optional
        Add a column ``group``; each group has its own parameters.
    random_state : int, Generator or None, default 0
        The seed.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> df = pdcomp.datasets.simulate(100, 10)
    >>> int(df.isna().any(axis=1).sum()), int(df.isna().sum(axis=1).max())
    (10, 3)
    """
    shape = check_count("n_rows", n_rows), check_count("n_parts", n_parts)
    if n_parts < 2:
        raise ValueError("n_parts must be at least 2.")
    shares = {
        "missing_rows": missing_rows,
        "missing_parts": missing_parts,
        "zeros": zeros,
    }
    for name, share in shares.items():
        if not isinstance(share, Real) or not 0 <= share <= 1:
            raise ValueError(f"{name} must be a number from 0 to 1, not {share!r}.")
    rng = np.random.default_rng(check_seed(random_state))
    groups = 1 if n_groups is None else check_count("n_groups", n_groups)
    group = rng.permutation(n_rows) % groups
    values: Floats = rng.standard_gamma(rng.uniform(1, 5, (groups, n_parts))[group])
    if zeros:
        absent = rng.random(shape) < zeros
        absent[np.arange(n_rows), rng.integers(n_parts, size=n_rows)] &= ~absent.all(
            axis=1
        )
        values[absent] = 0
    values = close(values)
    rows = rng.permutation(n_rows)[: round(missing_rows * n_rows)]
    hidden = min(n_parts - 1, max(1, round(missing_parts * n_parts)))
    parts = rng.random((len(rows), n_parts)).argsort(axis=1)[:, :hidden]
    values[rows[:, None], parts] = np.nan
    frame = pd.DataFrame(values, columns=[f"x{part + 1}" for part in range(n_parts)])
    return frame if n_groups is None else frame.assign(group=[f"g{n}" for n in group])
