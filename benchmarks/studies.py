"""Rerun the paper's four studies on a folder of real tables."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from gaps import errors
from real import from_folder
from tables import Row, run

from pdcomp import Comp

HIDDEN_ROWS = 1000
VARIANTS: dict[str, dict[str, Any]] = {
    "JSD k-NN": {"alpha": 1, "adaptive": False},
    "alpha-k-NN": {"adaptive": False},
}


def half_hidden(folder: Path) -> Iterator[Row]:
    """Half the parts of a tenth of the rows: mean Aitchison distance."""
    for name in ("coffee", "hydrochem"):
        truth = _closed(folder, name)
        repeats = min(150, HIDDEN_ROWS * 10 // len(truth))
        options: dict[str, Any] = {"repeats": repeats, "progress": False}
        row: Row = {"table": name}
        for label, variant in VARIANTS.items():
            summary = Comp(truth).evaluate("jsd", **variant, **options).summary
            row[label] = summary.loc["jsd", "error"]
        others: Any = ["aitchison", "lm", "lts", "lts_noise"]
        yield row | dict(
            Comp(truth).evaluate(others, **options).summary["error"][others]
        )


def two_patterns(folder: Path) -> Iterator[Row]:
    """Two patterns, by the size of the first part: mean Aitchison distance."""
    for name in ("coffee", "hydrochem"):
        truth = _closed(folder, name)
        halves = np.array_split(np.argsort(truth.iloc[:, 0].to_numpy()), 2)
        rng = np.random.default_rng(0)
        pooled, adaptive = [], []
        for _ in range(min(150, 2 * HIDDEN_ROWS * 10 // len(truth))):
            damaged = truth.copy()
            parts = np.array_split(rng.permutation(truth.shape[1]), 2)
            for rows, hidden in zip(halves, parts, strict=True):
                damaged.iloc[rng.choice(rows, round(len(rows) / 10), False), hidden] = (
                    np.nan
                )
            for found, flag in [(pooled, False), (adaptive, True)]:
                filled = Comp(damaged).impute(adaptive=flag, min_pattern_rows=1)
                found.append(errors(truth, damaged, filled).mean())
        yield {
            "table": name,
            "pooled": np.mean(pooled),
            "adaptive": np.mean(adaptive),
            "gain": _gain(np.array(adaptive), np.array(pooled)),
        }


def fatty_acids(folder: Path) -> Iterator[Row]:
    """Half the fatty acids of a tenth of the prey: mean JSD."""
    species = pd.read_csv(folder / "prey.csv")["Species"]
    truth = _closed(folder, "prey")
    rng = np.random.default_rng(0)
    tables = []
    for _ in range(HIDDEN_ROWS * 10 // len(truth)):
        hidden = rng.random(truth.shape).argsort(axis=1) < truth.shape[1] // 2
        hidden[rng.permutation(len(truth))[len(truth) // 10 :]] = False
        tables.append(truth.mask(hidden))
    for label, by in [("whole table", None), ("by species", species)]:
        yield {"donors": label} | _against_hron(truth, tables, "impute", by=by)


def farms(folder: Path) -> Iterator[Row]:
    """Each of seven bands of longitude in turn reports three crops as one: mean JSD."""
    longitude = pd.read_csv(folder / "fadn.csv")["longitude"].to_numpy()
    truth = _closed(folder, "fadn")
    crops = list(truth.columns[:3])
    tables = []
    for band in np.array_split(np.argsort(longitude, kind="stable"), 7):
        table = truth.assign(cereals=truth[crops].sum(axis=1))
        table.loc[table.index.isin(band) & (table["cereals"] > 0), crops] = np.nan
        tables.append(table)
    found = _against_hron(truth, tables, "disaggregate", aggregates={"cereals": crops})
    even = [
        errors(truth, t, t.apply(lambda c, t=t: c.fillna(t["cereals"] / 3)))
        for t in tables
    ]
    yield {"table": "fadn", **found, "even split": pd.concat(even).mean()}


def _closed(folder: Path, name: str) -> pd.DataFrame:
    return Comp(from_folder(folder, name).raw).close()


def _against_hron(
    truth: pd.DataFrame, tables: list[pd.DataFrame], call: str, **options: Any
) -> Row:
    variants = {
        "euclidean": {"method": "euclidean", "adaptive": False},
        **VARIANTS,
    }
    found = {}
    for label, variant in variants.items():
        fills = [
            getattr(Comp(t), call)(**variant, **options, progress=False) for t in tables
        ]
        pairs = zip(tables, fills, strict=True)
        found[label] = pd.concat([errors(truth, *pair) for pair in pairs]).to_numpy()
    gain = _gain(found["JSD k-NN"], found["euclidean"])
    means = {label: values.mean() for label, values in found.items()}
    return means | {"JSD k-NN's gain over euclidean": gain}


def _gain(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The share of the error that is saved, and its standard error."""
    saved = (theirs - ours) / theirs.mean()
    return f"{saved.mean():.1%} ± {saved.std(ddof=1) / np.sqrt(len(saved)):.1%}"


if __name__ == "__main__":
    run(__doc__, half_hidden, two_patterns, fatty_acids, farms, needs_folder=True)
