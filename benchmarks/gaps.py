"""Which cells are hidden, and how far a fill is from the truth."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from real import Table, tables

from pdcomp import Comp

# With fewer parts, most gaps of the plain kinds would follow by subtraction.
FEWEST_PARTS = 5


def paper(table: Table, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the rows lose half their parts."""
    count, width = table.raw.shape
    rows = rng.permutation(count) < round(count / 10)
    return rows[:, None] & (rng.random((count, width)).argsort(axis=1) < width // 2)


def scattered(table: Table, rng: np.random.Generator) -> np.ndarray:
    """Each cell is lost with a chance of 15%."""
    return rng.random(table.raw.shape) < 0.15


def block(table: Table, rng: np.random.Generator) -> np.ndarray:
    """40% of the rows lose the same third of the parts, more so if another is large."""
    count, width = table.raw.shape
    place = rng.permutation(width)
    driver = Comp(table.raw).close().iloc[:, place.argmax()]
    rows = rng.random(count) < 0.8 * driver.rank(pct=True).to_numpy()
    return np.outer(rows, place < max(2, width // 3))


def context(table: Table, rng: np.random.Generator) -> np.ndarray:
    """A quarter of the rows lose half their parts; in a panel, 1 to 5 dates running."""
    count, width = table.raw.shape
    hidden = np.zeros((count, width), dtype=bool)
    while hidden.any(axis=1).sum() < count / 4:
        start = rng.integers(count)
        length = rng.integers(1, 6) if "time" in table.context else 1
        hidden[start : start + length] = rng.permutation(width) < max(2, width // 2)
    return hidden


KINDS = {kind.__name__: kind for kind in (paper, scattered, block, context)}


def suited(kind: str, folder: Path | None) -> Iterator[Table]:
    """The tables on which a kind of gap is tried."""
    for table in tables(folder):
        if table.context if kind == "context" else table.raw.shape[1] >= FEWEST_PARTS:
            yield table.shortened()


def masks(kind: str, table: Table, repeats: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for _ in range(repeats):
        hidden = KINDS[kind](table, rng)
        # A row keeps something to go by.
        hidden[table.raw.mask(hidden).sum(axis=1) == 0] = False
        yield hidden


def below_limits(
    truth: pd.DataFrame, quantile: float
) -> tuple[pd.Series, pd.DataFrame]:
    """A limit for every second part, and the positive cells that lie under it."""
    limit = truth.iloc[:, ::2].quantile(quantile).loc[lambda limit: limit > 0]
    return limit, (truth > 0) & (truth < limit.reindex(truth.columns))


def errors(
    truth: pd.DataFrame, damaged: pd.DataFrame, filled: pd.DataFrame
) -> pd.Series:
    """The Aitchison distance of each damaged row; its JSD if the table has a zero."""
    rows = damaged[truth.columns].isna().any(axis=1)
    comp = Comp(filled[rows])
    measure = comp.jsd if (truth == 0).any(axis=None) else comp.aitchison
    return measure(truth, parts=truth.columns)
