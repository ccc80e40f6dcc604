"""What a paragraph is written from, and the phrases that its topics share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Ints
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.status import Status
from pdcomp.core.engine import Fitted
from pdcomp.frames.messages import plain
from pdcomp.frames.request import Request
from pdcomp.results.origins import ORIGINS
from pdcomp.results.tuning import Tuning

MOST_NAMED = 12  # a longer list belongs in a table


class Record(NamedTuple):
    request: Request
    fitted: Fitted
    filled: Filled
    origins: Ints
    tuning: Tuning | None

    def cells(self, *origins: str) -> Bools:
        return np.isin(self.origins, [ORIGINS.index(name) for name in origins])

    def number(self, *origins: str) -> int:
        return int(np.count_nonzero(self.cells(*origins)))

    def rows_that_took(self, status: Status) -> int:
        return int(np.count_nonzero(self.filled.status & status.value))


def series(items: Iterable[Any]) -> str:
    """``a, b and c``; of a long list, the first few."""
    words = [str(plain(item)) for item in items]
    if len(words) > MOST_NAMED:
        words[MOST_NAMED - 2 :] = [f"{len(words) - MOST_NAMED + 2:,} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def were(number: int, noun: str) -> str:
    return f"1 {noun} was" if number == 1 else f"{number:,} {noun}s were"
