"""Name labels and cells in messages, and warn at the caller's line."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools
from pdcomp.errors import ImputationWarning

SHOWN = 5  # labels: enough to find the rows, and few enough to read


def plain(label: Any) -> Any:
    """Unwrap NumPy scalars, whose repr is not what a user would type."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


def listing(labels: Sequence[Any] | pd.Index[Any], most: int = SHOWN) -> str:
    """The first few labels: ``'a', 'b' and 3 more``."""
    return shortened([repr(plain(label)) for label in labels[:most]], len(labels))


def rows(labels: Sequence[Any] | pd.Index[Any]) -> str:
    return f"{count(len(labels), 'row')} ({listing(labels)})"


def cells(frame: pd.DataFrame, mask: Bools) -> str:
    """The first few cells of a mask, each with its value, row and column."""
    places = np.argwhere(mask)
    named = [
        f"{plain(frame.iat[row, column])!r} at row {plain(frame.index[row])!r}, "
        f"column {plain(frame.columns[column])!r}"
        for row, column in places[:SHOWN]
    ]
    return shortened(named, len(places), "; ")


def parts_hint(labels: pd.Index[Any]) -> str:
    """A ``parts=`` argument to paste, whole however long it is."""
    return f"parts=[{listing(labels, len(labels))}]"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def warn(notes: Iterable[str]) -> None:
    """Give one warning for all the notes, if there are any."""
    text = "\n".join(dict.fromkeys(notes))
    if not text:
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and _is_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, ImputationWarning, stacklevel=level)


def _is_library(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in {"pdcomp", "pandas", "sklearn", "joblib"}


def shortened(shown: list[str], total: int, separator: str = ", ") -> str:
    rest = total - len(shown)
    return separator.join(shown) + (f" and {rest:,} more" if rest else "")
