"""Frames of polars and Arrow: to pandas and back, with their other columns intact."""

from __future__ import annotations

from collections.abc import Hashable
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd


def is_arrow(table: Any) -> bool:
    return _library(table) in ("polars", "pyarrow")


def to_pandas(table: Any) -> Any:
    """Integers with nulls become nullable ones, since floats would merge large ids."""
    frame = table.to_pandas()
    if not (is_arrow(table) and isinstance(frame, pd.DataFrame)):
        return frame
    for position, (label, dtype) in enumerate(frame.dtypes.items()):
        if dtype == np.float64:
            column = table[label]
            column = column.to_arrow() if _library(table) == "polars" else column
            if import_module("pyarrow").types.is_integer(column.type):
                numbers = column.fill_null(0).to_numpy()
                nulls = frame.iloc[:, position].isna().to_numpy(copy=True)
                frame.isetitem(position, pd.arrays.IntegerArray(numbers.copy(), nulls))
    return frame


def as_floats(
    frame: pd.DataFrame, labels: list[Hashable], *, keep_integers: bool
) -> pd.DataFrame:
    """These columns as NumPy's floats, unless they are integers that are to stay."""
    kinds = "f" if keep_integers else "fiu"
    dtypes = {
        label: np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64
        for label, dtype in frame.dtypes.items()
        if label in labels and dtype.kind in kinds
    }
    return frame.astype(dtypes)


def to_polars(frame: pd.DataFrame, changed: list[Hashable], original: Any) -> Any:
    """If the original is of polars or Arrow, the other columns are its own."""
    polars = import_module("polars")
    if not is_arrow(original):
        return polars.from_pandas(frame)
    columns = polars.from_pandas(frame.loc[:, frame.columns.isin(changed)])
    own = polars.DataFrame(original)
    own = own.rename(dict(zip(own.columns, map(str, frame.columns), strict=True)))
    return own.with_columns(columns)


def _library(table: Any) -> str:
    return type(table).__module__.partition(".")[0]
