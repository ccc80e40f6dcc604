"""Do slopes and group differences survive the gaps? Small studies of real tables.

A study samples a table's rows and hides two parts in 40% of them, more often where the
outcome is high. The truth is the same analysis of the whole table.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from real import tables
from scipy.stats import linregress
from tables import Row, run

from pdcomp import Comp, pool

STUDIES, ROWS, DRAWS = 30, 150, 10


class Question(NamedTuple):
    table: str
    ratio: tuple[str, str]
    outcome: str  # an expression in the table's columns


SLOPES = [
    Question("budget", ("wfood", "wother"), "log(totexp)"),
    Question("capital", ("water", "hwy"), "year"),
    Question("gilgais", ("c00", "c80"), "pH80"),
]
DIFFERENCES = [
    Question("budget", ("wfood", "wother"), "totexp > 90"),
    Question("olive", ("palmitoleic", "stearic"), "region == 'Southern Italy'"),
]


def slopes(_: Path | None) -> Iterator[Row]:
    """The slope of an outcome on a log-ratio; ± is one standard error."""
    yield from _summary(SLOPES)


def differences(_: Path | None) -> Iterator[Row]:
    """The difference between two groups in a mean log-ratio."""
    yield from _summary(DIFFERENCES)


def _summary(questions: list[Question]) -> Iterator[Row]:
    found = pd.concat([study for asked in questions for study in _studies(asked)])
    for analysis, rows in found.groupby(level=0, sort=False):
        yield {
            "analysis": analysis,
            "bias": f"{rows['bias'].mean():.0%} ± {rows['bias'].sem():.0%}",
            "95% interval covers": f"{rows['covers'].mean():.0%}",
            "width": f"{rows['width'].mean():.2f}",
        }


def _studies(question: Question) -> Iterator[pd.DataFrame]:
    table = next(table for table in tables() if table.name == question.table)
    ratio, parts = list(question.ratio), list(table.raw)
    whole = table.truth.assign(outcome=table.frame.eval(question.outcome))
    whole = whole[(whole[ratio] > 0).all(axis=1)]
    truth = _pooled([whole], ratio)["estimate"]
    for seed in range(STUDIES):
        rng = np.random.default_rng(seed)
        full = whole.sample(ROWS, random_state=rng)
        lost = rng.random(ROWS) < 0.2 + 0.4 * full["outcome"].rank(pct=True)
        damaged = full.copy()
        damaged.loc[lost, ratio] = np.nan
        blind = table.options | {"random_state": seed, "method": "auto"}
        told = blind | {"covariates": ["outcome"], "parts": parts}
        comp = Comp(damaged)
        completions = {
            "no gaps": [full],
            "incomplete rows dropped": [full[~lost]],
            "impute": [comp.impute(**told)],
            "draw, not told the outcome": _split(comp.draw(DRAWS, **blind)),
            "draw": _split(comp.draw(DRAWS, **told)),
        }
        fits = pd.DataFrame({k: _pooled(v, ratio) for k, v in completions.items()}).T
        width = fits["high"] - fits["low"]
        yield pd.DataFrame(
            {
                # Against the sample's own answer, which takes out its luck.
                "bias": (fits["estimate"] - fits.loc["no gaps", "estimate"]) / truth,
                "covers": (fits["low"] < truth) & (truth < fits["high"]),
                "width": width / width["no gaps"],
            }
        )


def _split(draws: pd.DataFrame) -> list[pd.DataFrame]:
    return [one for _, one in draws.groupby("draw")]


def _pooled(completions: list[pd.DataFrame], ratio: list[str]) -> pd.Series:
    fits = []
    # Two equal draws give the ordinary interval.
    for one in completions * (2 if len(completions) == 1 else 1):
        pair = np.log(one[ratio[0]] / one[ratio[1]]), one["outcome"].astype(float)
        fits.append(linregress(*pair[:: -1 if one["outcome"].dtype == bool else 1]))
    estimates = pd.Series([fit.slope for fit in fits])
    variances = pd.Series([fit.stderr**2 for fit in fits])
    return pool(estimates, variances, n=len(completions[0]) - 2).iloc[0]


if __name__ == "__main__":
    run(__doc__, slopes, differences)
