"""The real tables of docs/accuracy.md, the masks, and the error."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pdcomp import Comp, ImputationWarning

PARTS = {
    "hydrochem": slice("H", "TOC"),
    "prey": slice("c14.0", None),
    "fadn": slice("Y1.1", "Y5.1"),
    "olive": slice("palmitic", None),
    "glass": slice("Na", "Fe"),
    "budget": slice("wfood", "wother"),
    "gemas": slice("Al", "Zr"),
    "coffee": slice("acit", None),
}
Row = dict[str, Any]
Section = Callable[[Path], Iterable[Row]]


def load(folder: Path, name: str, *, closed: bool = False) -> pd.DataFrame:
    parts = pd.read_csv(folder / f"{name}.csv").loc[:, PARTS[name]].astype(float)
    return Comp(parts).close() if closed else parts


def half_hidden(truth: pd.DataFrame, seed: int = 0) -> Iterator[pd.DataFrame]:
    """The paper's protocol: a tenth of the rows lose half their parts; 300 in all."""
    rng = np.random.RandomState(seed)
    count, width = truth.shape
    held = max(3, count // 10)
    for _ in range(int(np.clip(round(300 / held), 1, 60))):
        values = truth.to_numpy(copy=True)
        for row in rng.choice(count, held, replace=False):
            values[row, rng.choice(width, width // 2, replace=False)] = np.nan
        yield pd.DataFrame(values, columns=truth.columns)


def errors(
    truth: pd.DataFrame, damaged: pd.DataFrame, filled: pd.DataFrame
) -> pd.Series:
    """The Aitchison distance of each damaged row; its JSD if the table has a zero."""
    rows = damaged[truth.columns].isna().any(axis=1)
    comp = Comp(filled[rows])
    measure = comp.jsd if (truth == 0).any(axis=None) else comp.aitchison
    return measure(truth, parts=truth.columns)


def mean_error(
    truth: pd.DataFrame, tables: Iterable[pd.DataFrame], **options: Any
) -> float:
    """Impute each damaged table; NaN if any row stays unfilled."""
    options |= {"parts": truth.columns, "progress": False}
    found = [errors(truth, table, Comp(table).impute(**options)) for table in tables]
    return float(pd.concat(found).mean(skipna=False))


def show(rows: Iterable[Row]) -> None:
    """Print a Markdown table, a row at a time."""
    for position, row in enumerate(rows):
        if not position:
            print("|", " | ".join(row), "|\n|---" + "|--:" * (len(row) - 1) + "|")
        cells = [f"{v:#.3g}" if isinstance(v, float) else str(v) for v in row.values()]
        print("|", " | ".join(cells), "|", flush=True)


def run(description: str | None, *sections: Section) -> None:
    """A command that takes the tables' folder and, optionally, names of sections."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="holds hydrochem.csv and the rest")
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ImputationWarning)
    for name in arguments.only:
        print(f"\n{by_name[name].__doc__}\n")
        show(by_name[name](arguments.folder))
