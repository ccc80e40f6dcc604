"""What pdcomp is timed against."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.impute import KNNImputer

K = 10


def knn_imputer(parts: pd.DataFrame, rows: np.ndarray | None) -> None:
    """Fill some rows from the whole table; with None, all of them."""
    imputer = KNNImputer(n_neighbors=K).fit(parts)
    imputer.transform(parts if rows is None else parts.iloc[rows])


def plain_loop(values: np.ndarray, rows: np.ndarray) -> None:
    """The paper's steps with k=10 and alpha=0.5, a row at a time in NumPy."""
    donors = values[~np.isnan(values).any(axis=1)]
    for row in values[rows]:
        gap = np.isnan(row)
        with np.errstate(invalid="ignore"):
            x = row[~gap] / row[~gap].sum()
            y = donors[:, ~gap] / donors[:, ~gap].sum(axis=1, keepdims=True)
            middle = (x + y) / 2
            terms = xlogy(x, x) + xlogy(y, y) - 2 * xlogy(middle, middle)
            roots = np.sqrt(donors[np.argpartition(terms.sum(axis=1), K)[:K]])
            mean = (roots / roots.sum(axis=1, keepdims=True)).mean(axis=0)[gap] ** 2
            row[gap] = mean / mean.sum() * (1 - row[~gap].sum())


def floors(values: np.ndarray, rows: np.ndarray) -> list[Callable[[], None]]:
    """The search's two float32 products alone, with all cores.

    In two ways: large products on BLAS's threads, and stacks of small
    ones on Python's.
    """
    donors = values[~np.isnan(values).any(axis=1)].astype(np.float32)
    donors = donors[: len(donors) - len(donors) % 32]
    width = donors.shape[1]
    pairs = [
        (np.sqrt(donors), np.sqrt(np.nan_to_num(values[rows])).astype(np.float32)),
        (donors, (~np.isnan(values[rows])).astype(np.float32)),
    ]

    def products(start: int, size: int, step: int, height: int | None) -> None:
        for left, right in pairs:
            block = np.ascontiguousarray(right[start : start + size].T)
            tiles = left if height is None else left.reshape(-1, height, width)
            out = np.empty((*tiles[:step].shape[:-1], block.shape[1]), np.float32)
            for first in range(0, len(tiles), step):
                some = tiles[first : first + step]
                np.matmul(some, block, out=out[: len(some)])

    def large() -> None:
        for start in range(0, len(rows), 256):
            products(start, 256, 1024, None)

    def small() -> None:
        with ThreadPoolExecutor(cpu_count()) as pool:
            list(
                pool.map(lambda at: products(at, 192, 32, 32), range(0, len(rows), 192))
            )

    return [large, small]
