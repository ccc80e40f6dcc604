"""Score the methods on real tables, and print the tables of docs/accuracy.md."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from tables import PARTS, Row, errors, half_hidden, load, mean_error, run

from pdcomp import Comp

OPEN = ("hydrochem", "gemas", "coffee")
CASES = [(name, "closed") for name in PARTS] + [(name, "open") for name in OPEN]


def _error(folder: Path, case: tuple[str, str], method: str, seed: int) -> float:
    name, scenario = case
    truth = load(folder, name, closed=scenario == "closed")
    total = 1 if scenario == "closed" else None
    return mean_error(truth, half_hidden(truth, seed), method=method, total=total)


def _with_mean(rows: Iterator[Row]) -> Iterator[Row]:
    seen = []
    for row in rows:
        seen.append(row)
        yield row
    means = np.exp(np.log(pd.DataFrame(seen).select_dtypes("number")).mean())
    yield dict.fromkeys(row, "") | {"case": "geometric mean"} | dict(means)


def peers(folder: Path) -> Iterator[Row]:
    """Error over that of the paper's method, and of the best other imputer."""
    recorded = pd.read_csv(folder / "peer_errors.csv", index_col=[0, 1])

    def row(case: tuple[str, str]) -> Row:
        others = recorded.loc[case]
        ours = {m: _error(folder, case, m, seed=0) for m in ("jsd", "local", "auto")}
        return {
            "case": ", ".join(case),
            **{f"{m} / paper": ours[m] / others["paper"] for m in ours},
            "local / best other": ours["local"] / others.min(),
            "best other": others.idxmin(),
        }

    return _with_mean(map(row, CASES))


def fresh_masks(folder: Path) -> Iterator[Row]:
    """The error of "local" over that of "jsd", on masks with other seeds."""
    return _with_mean(
        {"case": ", ".join(case)}
        | {
            f"seed {seed}": _error(folder, case, "local", seed)
            / _error(folder, case, "jsd", seed)
            for seed in (101, 102, 103)
        }
        for case in CASES
    )


def hron(folder: Path) -> Iterator[Row]:
    """Error over that of the same method in robCompositions."""
    recorded = pd.read_csv(folder / "peer_errors.csv", index_col=[0, 1])
    for case in CASES:
        row: Row = {
            "case": ", ".join(case),
            "k-NN": "",
            "lm": "",
            "lts": "",
            "lts_noise": "",
        }
        columns = {"euclidean": "rob_knn"}
        if case[0] in OPEN:
            columns = {"aitchison": "rob_knn", "lm": "rob_lm", "lts": "rob_lts"}
            columns["lts_noise"] = "rob_lts"
        for method, column in columns.items():
            ratio = _error(folder, case, method, seed=0) / recorded.loc[case, column]
            row["k-NN" if column == "rob_knn" else method] = ratio
        yield row


def noisy_totals(folder: Path) -> Iterator[Row]:
    """Raw tables whose sums scatter: error over that of total="auto"."""
    for name in ("olive", "glass", "prey"):
        truth = load(folder, name)
        half = list(half_hidden(truth))
        minor = truth.columns.isin(truth.mean().nsmallest(2).index)
        two = [truth.mask(np.outer(t.isna().any(axis=1), minor)) for t in half]
        for hidden, tables in [("half the parts", half), ("two minor parts", two)]:
            auto = mean_error(truth, tables)
            exact = truth.sum(axis=1).mean()
            # A row that exceeds an exact total stays unfilled; it is scored with zeros.
            fills = [(t, Comp(t).impute(total=exact).fillna(0)) for t in tables]
            yield {
                "table": f"{name}, {hidden}",
                "exact total": pd.concat([errors(truth, *f) for f in fills]).mean()
                / auto,
                "`total=None`": mean_error(truth, tables, total=None) / auto,
            }


def no_complete_row(folder: Path) -> Iterator[Row]:
    """Three parts hidden in every row: error over that of the geometric centre."""
    for name in ("hydrochem", "gemas"):
        truth = load(folder, name, closed=True)
        damaged = truth.mask(
            np.random.default_rng(0).random(truth.shape).argsort(axis=1) < 3
        )
        centre = damaged.isna() * np.exp(np.log(damaged).mean())
        centre = centre.mul((1 - damaged.sum(axis=1)) / centre.sum(axis=1), axis=0)
        baseline = errors(truth, damaged, damaged.fillna(centre)).mean()
        yield {"table": name} | {
            method: mean_error(truth, [damaged], total=1, method=method) / baseline
            for method in ("jsd", "local")
        }


def incomplete_donors(folder: Path) -> Iterator[Row]:
    """Cells hidden at random: error with donors="all" over donors="complete"."""
    for name in ("prey", "hydrochem", "gemas", "olive", "budget"):
        truth = load(folder, name, closed=True)
        row: Row = {"table": name}
        for share in (0.02, 0.05, 0.1, 0.2):
            chances = np.random.default_rng(0).random((3, *truth.shape))
            tables = [
                truth.mask(chance < share).dropna(how="all") for chance in chances
            ]
            complete = np.mean([len(table.dropna()) for table in tables])
            ratio = np.divide(
                *(
                    mean_error(truth, tables, total=1, donors=d)
                    for d in ("all", "complete")
                )
            )
            cell = (
                f"{ratio:.2f} ({complete:,.0f})"
                if np.isfinite(ratio)
                else "no complete row"
            )
            row[f"{share:.0%} hidden"] = cell
        yield row


if __name__ == "__main__":
    run(
        __doc__,
        peers,
        fresh_masks,
        hron,
        noisy_totals,
        no_complete_row,
        incomplete_donors,
    )
