"""Hide cells of real tables, and compare pdcomp's errors with other imputers'."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from gaps import KINDS, errors, masks, suited
from imputers import others, ours
from real import Table
from scipy.stats import gmean
from tables import Row, command, show

# Enough masks to damage about this many rows, within the limits below.
DAMAGED_ROWS = 200
MOST_MASKS = 6
# One mask of this kind tries only one set of parts.
FEWEST_BLOCKS = 3


def mean_errors(kind: str, table: Table) -> pd.Series:
    """By imputer, on the same masks. A row left unfilled makes the mean NaN."""
    if kind != "context":
        table = replace(table, context={})
    imputers = ours() | others(table)
    found: list[pd.DataFrame] = []
    for hidden in masks(kind, table, MOST_MASKS):
        damaged = table.damaged(hidden)
        by_imputer = {
            name: errors(table.truth, damaged, imputer(table, damaged))
            for name, imputer in imputers.items()
        }
        found.append(pd.DataFrame(by_imputer))
        varied = kind != "block" or len(found) >= FEWEST_BLOCKS
        if varied and sum(map(len, found)) >= DAMAGED_ROWS:
            break
    return pd.concat(found).mean(skipna=False)


def cases(kinds: list[str], folder: Path | None, kept: list[Row]) -> Iterator[Row]:
    """A row a case, as soon as it is known; `kept` collects them for the headline."""
    for kind in kinds:
        for table in suited(kind, folder):
            found = mean_errors(kind, table)
            peers = found.drop(list(ours()))
            row = {"gaps": kind, "table": table.name, **found}
            row.setdefault("interpolation", "")
            row["best other"] = peers.min(skipna=False)
            kept.append(row)
            yield row | {"auto against it": in_words(row["auto"] / row["best other"])}


def headline(found: pd.DataFrame) -> Iterator[Row]:
    for kind, rows in [*found.groupby("gaps", sort=False), ("all", found)]:
        ratios = rows[list(ours())].div(rows["best other"], axis=0)
        yield {
            "gaps": kind,
            **{name: in_words(gmean(ratios[name])) for name in ratios},
            "auto wins": f"{(ratios['auto'] < 1).sum()} of {len(rows)}",
            **{
                f"auto against {name}": in_words(gmean(rows["auto"] / rows[name]))
                for name in ("impute()", "KNNImputer")
            },
        }


def in_words(ratio: float) -> str:
    if np.isnan(ratio):
        return "rows left unfilled"
    return f"{abs(ratio - 1):.0%} {'less' if ratio < 1 else 'more'}"


if __name__ == "__main__":
    arguments = command(__doc__, KINDS)
    kept: list[Row] = []
    print("Mean error of the damaged rows\n")
    show(cases(arguments.only, arguments.folder, kept))
    print("\nError against the best other imputer of each case (geometric mean)\n")
    show(headline(pd.DataFrame(kept)))
