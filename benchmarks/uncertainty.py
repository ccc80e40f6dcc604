"""Check that draws cover the truth as often as they should, and keep sums."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from gaps import below_limits, masks, suited
from real import Table, laboratory
from tables import Row, run

from pdcomp import Comp

DRAWS = 100
FOLDS = 4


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


def sums(folder: Path | None) -> Iterator[Row]:
    """How far a part's sum is off when all its cells are fills, a quarter at a time."""
    off = pd.concat(map(_sums_off, suited("scattered", folder)))
    for fill, shares in off.items():
        yield {
            "fill": fill,
            "mean": f"{shares.mean():.1%}",
            "worst": f"{shares.max():.0%}",
        }


def _sums_off(table: Table) -> pd.DataFrame:
    fold = np.random.default_rng(0).integers(FOLDS, size=table.raw.shape)
    found, truth = [], []
    for number in range(FOLDS):
        hidden = fold == number
        hidden[table.raw.mask(hidden).sum(axis=1) == 0] = False
        comp = Comp(table.truth.mask(hidden))
        fills = {
            f"{method}, {estimate}": comp.impute(
                method=method, estimate=estimate, **table.options
            )
            for method in ("jsd", "auto")
            for estimate in ("typical", "mean")
        }
        found.append(pd.DataFrame({k: f.where(hidden).sum() for k, f in fills.items()}))
        truth.append(table.truth.where(hidden).sum())
    return (sum(found).div(sum(truth), axis=0) - 1).abs()


if __name__ == "__main__":
    run(__doc__, coverage, censored, sums)
