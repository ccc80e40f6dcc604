"""Put detection limits on real tables, and score the cells that fall beyond them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from gaps import below_limits
from real import laboratory
from tables import Row, run

from pdcomp import Comp


def limits(folder: Path | None) -> Iterator[Row]:
    """Every second part censored below a quantile: mean Aitchison distance."""
    for table in laboratory(folder):
        truth = table.raw
        for quantile in (0.05, 0.1, 0.2, 0.4, 0.6):
            limit, hidden = below_limits(truth, quantile)
            damaged = truth.mask(hidden)
            filled = Comp(damaged).impute(limits=limit, progress=False, n_jobs=1)
            inside = (filled > 0) & (filled < limit.reindex(truth.columns))
            if not inside.equals(hidden):
                raise AssertionError(f"A fill of {table.name} is outside its limits.")
            fills = {
                "pdcomp": filled,
                "half the limit": damaged.fillna(limit / 2),
                "0.65 x limit": damaged.fillna(0.65 * limit),
            }
            yield {"table": table.name, "quantile": f"{quantile:.0%}"} | {
                name: _aitchison(truth, fill, hidden) for name, fill in fills.items()
            }


def _aitchison(
    truth: pd.DataFrame, filled: pd.DataFrame, hidden: pd.DataFrame
) -> float:
    """The mean distance of the damaged rows, over their positive parts."""
    logs = np.log(filled / truth)[hidden.any(axis=1)]
    return float(np.sqrt((logs.sub(logs.mean(axis=1), axis=0) ** 2).sum(axis=1)).mean())


def above(folder: Path | None) -> Iterator[Row]:
    """Every second part censored above its 80% quantile: mean Aitchison distance."""
    for table in laboratory(folder):
        truth = table.raw
        limit = truth.iloc[:, ::2].quantile(0.8).where(lambda limit: limit > 0)
        limit = limit.reindex(truth.columns)
        hidden = truth > limit
        damaged = truth.mask(hidden)
        fills = {
            "pdcomp": Comp(damaged).impute(lower=limit.dropna(), progress=False),
            "the limit": damaged.fillna(limit),
            "limit / 0.65": damaged.fillna(limit / 0.65),
        }
        yield {"table": table.name} | {
            name: _aitchison(truth, fill, hidden) for name, fill in fills.items()
        }


def wells(folder: Path | None) -> Iterator[Row]:
    """The lowest fifth of each part's detected values: mean |log(fill / truth)|."""
    if not folder or not (folder / "wells.csv").exists():
        print("Skipped: this needs a folder with wells.csv.")
        return
    text = pd.read_csv(folder / "wells.csv")
    text["sample_dt"] = pd.to_datetime(text["sample_dt"], format="mixed")
    parts = list(text.columns.drop(["site_no", "sample_dt"]))
    frame, known_limits = Comp(text).parse(parts=parts)
    truth = frame[parts].where(frame[parts] > 0)
    limit = truth.quantile(0.2)
    hidden = truth < limit
    comp = Comp(frame.assign(**frame[parts].mask(hidden)))
    options = {"parts": parts, "limits": known_limits.mask(hidden, limit, axis=1)}
    options |= {"progress": False, "n_jobs": 1}
    fills = {
        "half the limit": limit / 2,
        "0.65 x limit": 0.65 * limit,
        "pdcomp": comp.impute(**options)[parts],
        "with well and date": comp.impute(
            entity="site_no", time="sample_dt", **options
        )[parts],
    }
    yield {"cells": hidden.sum().sum()} | {
        name: np.abs(np.log((truth / fill).to_numpy()[hidden])).mean()
        for name, fill in fills.items()
    }


if __name__ == "__main__":
    run(__doc__, limits, above, wells)
