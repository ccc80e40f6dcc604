"""Score detection limits and draws, and print those tables of docs/accuracy.md."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from tables import Row, half_hidden, load, run

from pdcomp import Comp

SIMULATIONS = 200
SAMPLE = 200
DRAWS = 20


def limits(folder: Path) -> Iterator[Row]:
    """Every second part censored below a quantile: error, and that of 0.65 x limit."""
    for name in ("hydrochem", "gemas", "coffee", "olive"):
        truth = load(folder, name)
        row: Row = {"table": name}
        for quantile in (0.05, 0.1, 0.2, 0.4, 0.6):
            limit = truth.iloc[:, ::2].quantile(quantile).loc[lambda limit: limit > 0]
            censored = (truth > 0) & (truth < limit.reindex(truth.columns))
            damaged = truth.mask(censored)
            ours = Comp(damaged).impute(limits=limit)
            if not ((ours > 0) & (ours < limit.reindex(truth.columns))).equals(
                censored
            ):
                raise AssertionError(f"A fill of {name} is outside its limits.")
            found = [
                _aitchison(truth, f, censored)
                for f in (ours, damaged.fillna(0.65 * limit))
            ]
            row[f"{quantile:.0%}"] = f"{found[0]:.3f} ({found[1]:.3f})"
        yield row


def _aitchison(
    truth: pd.DataFrame, filled: pd.DataFrame, censored: pd.DataFrame
) -> float:
    """The mean distance of the damaged rows, over their positive parts."""
    gaps = np.log(filled / truth)[censored.any(axis=1)]
    return float(np.sqrt((gaps.sub(gaps.mean(axis=1), axis=0) ** 2).sum(axis=1)).mean())


def coverage(folder: Path) -> Iterator[Row]:
    """The 5% to 95% range of 100 draws: coverage, and width over the part's own."""
    cases = [(name, 1) for name in ("hydrochem", "gemas", "olive", "budget")]
    for name, total in [*cases, ("hydrochem", None), ("gemas", None)]:
        truth = load(folder, name, closed=bool(total))
        whole = (truth.quantile(0.95) - truth.quantile(0.05)).to_numpy()
        row: Row = {"case": f"{name}, {'closed' if total else 'open'}"}
        for method in ("jsd", "local"):
            covered, widths = [], []
            for table in half_hidden(truth):
                gaps = table.isna().to_numpy()
                draws = Comp(table).draw(
                    100, method=method, total=total, progress=False
                )
                cells = draws.to_numpy().reshape(100, *table.shape)[:, gaps]
                low, high = np.quantile(cells, [0.05, 0.95], axis=0)
                hidden, part = truth.to_numpy()[gaps], np.nonzero(gaps)[1]
                covered.append((low <= hidden) & (hidden <= high))
                widths.append(pd.Series((high - low) / whole[part], part))
            by_part = pd.concat(widths).groupby(level=0).mean()
            row[f"{method} covers"] = f"{np.concatenate(covered).mean():.1%}"
            row[f"{method} width"] = f"{by_part.mean():.2f} ({by_part.max():.2f})"
        yield row


def pooled(_: Path) -> Iterator[Row]:
    """How often a 95% interval for a part's mean covers the truth, in a simulation."""
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(200_000, 2)) @ rng.normal(0, 0.5, (2, 5))
    population = Comp(pd.DataFrame(np.exp(rng.normal(logs, 0.3)))).close()
    for mechanism in ("completely at random", "more often where one part is large"):
        hits: dict[str, list[pd.Series]] = {}
        for seed in range(SIMULATIONS):
            sample = population.iloc[rng.integers(len(population), size=SAMPLE)]
            sample = sample.reset_index(drop=True)
            chance = 0.3 if "random" in mechanism else 0.6 * sample[0].rank(pct=True)
            hidden = np.zeros(sample.shape, dtype=bool)
            hidden[:, 1:] = rng.random((SAMPLE, 4)).argsort(axis=1) < 3
            hidden[rng.random(SAMPLE) >= chance] = False
            comp = Comp(sample.mask(hidden))
            stacks = {
                "no gaps": pd.concat([sample] * 2, keys=[0, 1]),
                "one `impute`": pd.concat([comp.impute(6, 0.5)] * 2, keys=[0, 1]),
                "`draw`, jsd": comp.draw(DRAWS, k=6, alpha=0.5, random_state=seed),
                "`draw`, local": comp.draw(
                    DRAWS, method="local", k=40, random_state=seed
                ),
            }
            for label, stack in stacks.items():
                hits.setdefault(label, []).append(_covers(stack, population.mean())[1:])
        shares = {label: f"{pd.concat(hit).mean():.1%}" for label, hit in hits.items()}
        yield {"gaps": mechanism, **shares}


def _covers(draws: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """By Rubin's rules."""
    by_draw = draws.groupby(level=0)
    means, m = by_draw.mean(), by_draw.ngroups
    between = (1 + 1 / m) * means.var()
    variance = by_draw.var().mean() / SAMPLE + between
    freedom = np.minimum(SAMPLE - 1, (m - 1) * (variance / between) ** 2)
    return (means.mean() - truth).abs() < stats.t.ppf(0.975, freedom) * np.sqrt(
        variance
    )


if __name__ == "__main__":
    run(__doc__, limits, coverage, pooled)
