"""Check that draws cover the truth as often as they should."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from gaps import below_limits, masks, suited
from real import laboratory
from scipy import stats
from tables import Row, run

from pdcomp import Comp, pool

DRAWS = 100
SIMULATIONS = 300
SAMPLE = 150
POOLED_DRAWS = 10


def coverage(folder: Path | None) -> Iterator[Row]:
    """How often the 5% to 95% range of the draws holds the hidden value."""
    for kind in ("scattered", "block", "context"):
        for method in ["auto"] if kind == "context" else ["jsd", "auto"]:
            shares = {}
            for table in suited(kind, folder):
                context = table.context if kind == "context" else {}
                truth, covered = table.truth.to_numpy(), []
                for hidden in masks(kind, table, 2):
                    comp = Comp(table.damaged(hidden))
                    draws = comp.draw(DRAWS, method=method, **table.options, **context)
                    cells = _uncertain(truth, hidden) if table.closed else hidden
                    covered.append(_covered(draws[table.raw.columns], truth, cells))
                shares[table.name] = np.concatenate(covered).mean()
            yield _summary(kind, method, shares)


def censored(folder: Path | None) -> Iterator[Row]:
    """The same for cells below the 5%, 20%, 40% and 60% quantile of their part."""
    shares = {}
    for table in laboratory(folder):
        truth, covered = table.raw, []
        for quantile in (0.05, 0.2, 0.4, 0.6):
            limit, hidden = below_limits(truth, quantile)
            comp = Comp(truth.mask(hidden))
            draws = comp.draw(DRAWS, limits=limit, progress=False, n_jobs=1)
            covered.append(_covered(draws, truth.to_numpy(), hidden.to_numpy()).mean())
        shares[table.name] = np.mean(covered)
    yield _summary("censored", "any", shares)


def _uncertain(truth: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Leave out the cells that follow from the total: they are always covered."""
    free = (hidden.sum(axis=1) > 1) & ((truth * hidden).sum(axis=1) > 0)
    return hidden & free[:, None]


def _covered(draws: pd.DataFrame, truth: np.ndarray, cells: np.ndarray) -> np.ndarray:
    values = draws.to_numpy().reshape(DRAWS, *truth.shape)[:, cells]
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    # A draw that equals the truth may differ from it by rounding error.
    return (low - 1e-12 <= truth[cells]) & (truth[cells] <= high + 1e-12)


def _summary(kind: str, method: str, shares: dict[str, float]) -> Row:
    return {
        "gaps": kind,
        "method": method,
        "covered": f"{np.mean(list(shares.values())):.1%}",
        "by table": ", ".join(f"{name} {share:.0%}" for name, share in shares.items()),
    }


def slope(_: Path | None) -> Iterator[Row]:
    """An outcome's slope on a log-ratio, in a simulation; ± is one standard error."""
    found = pd.concat(map(_one_study, range(SIMULATIONS)))
    for analysis, rows in found.groupby(level=0, sort=False):
        bias, covers = rows["estimate"] - 1, (rows["low"] < 1) & (rows["high"] > 1)
        yield {
            "analysis": analysis,
            "bias": f"{bias.mean():.1%} ± {bias.sem():.1%}",
            "95% interval covers": f"{covers.mean():.1%} ± {covers.sem():.1%}",
        }


def _one_study(seed: int) -> pd.DataFrame:
    """The true slope is 1, and 30% of the rows lose two or three of five parts."""
    rng = np.random.default_rng(seed)
    logs = rng.multivariate_normal(
        [1, 0.6, 0.3, 0, -0.3], 0.1 + np.eye(5) * 0.15, SAMPLE
    )
    truth = Comp(pd.DataFrame(np.exp(logs), columns=list("abcde"))).close()
    outcome = logs[:, 0] - logs[:, 1] + rng.normal(0, 0.5, SAMPLE)
    lost = rng.random(logs.shape).argsort(axis=1) < rng.integers(2, 4, (SAMPLE, 1))
    damaged = truth.mask(lost & (rng.random((SAMPLE, 1)) < 0.3))
    options = {"total": 1, "random_state": seed, "progress": False, "n_jobs": 1}
    stacks = {
        # Two equal draws give the ordinary interval.
        "no gaps": pd.concat([truth] * 2, keys=range(2)),
        "draws without the outcome": Comp(damaged).draw(POOLED_DRAWS, **options),
        "draws with the outcome": Comp(damaged.assign(outcome=outcome)).draw(
            POOLED_DRAWS, covariates=["outcome"], **options
        ),
    }
    return pd.DataFrame({k: _pooled(stack, outcome) for k, stack in stacks.items()}).T


def _pooled(draws: pd.DataFrame, outcome: np.ndarray) -> pd.Series:
    ratios = np.log(draws["a"] / draws["b"]).to_numpy().reshape(-1, SAMPLE)
    fits = [stats.linregress(ratio, outcome) for ratio in ratios]
    slopes = pd.Series([fit.slope for fit in fits])
    variances = pd.Series([fit.stderr**2 for fit in fits])
    return pool(slopes, variances, n=SAMPLE - 2).iloc[0]


if __name__ == "__main__":
    run(__doc__, coverage, censored, slope)
