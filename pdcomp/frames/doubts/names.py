"""What a column's name says about it."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools

TOTAL_WORDS = frozenset({"total", "totals", "sum", "summe", "suma", "somme", "totale"})
LABEL_WORDS = frozenset(
    {"id", "ids", "code", "index", "idx", "key", "number", "nr", "label"}
    | {"sample", "site", "station", "plot", "replicate", "rep", "batch"}
    | {"group", "class", "cluster", "year", "month", "day", "date", "time", "age"}
    | {"lat", "latitude", "lon", "long", "longitude", "easting", "northing"}
    | {"depth", "elevation", "altitude", "ph", "temperature"}
)
DOUBTFUL_WORDS = TOTAL_WORDS | LABEL_WORDS | {"unnamed"}


def named_like_labels(labels: pd.Index[Any]) -> Bools:
    return np.array([word in LABEL_WORDS for word in telling_words(labels.tolist())])


def telling_words(labels: list[Hashable]) -> list[str]:
    """Each name's last word; or its first, as in depth_cm, unless others share it."""
    split = [words_of(label) for label in labels]
    firsts = [words[0] for words in split]
    counts = Counter(firsts)
    return [
        first if first in LABEL_WORDS and counts[first] == 1 else words[-1]
        for first, words in zip(firsts, split, strict=True)
    ]


def names_within(
    labels: pd.Index[Any], start: str, end: str
) -> Callable[[int], list[int]]:
    """From a column to the others whose name is a piece of its own, longest first.

    The patterns say where a piece may start and end.
    """
    names, places = [str(label) for label in labels], defaultdict(list)
    for position, name in enumerate(names):
        places[name].append(position)

    def within(position: int) -> list[int]:
        name = names[position]
        starts, ends = ([m.start() for m in re.finditer(p, name)] for p in (start, end))
        pieces = {name[i:j] for i in starts for j in ends if i <= j}
        found = {j for piece in pieces for j in places.get(piece, ())} - {position}
        return sorted(found, key=lambda j: (-len(names[j]), j))

    return within


@lru_cache(maxsize=1024)
def words_of(label: Hashable) -> list[str]:
    text = str(label[-1] if isinstance(label, tuple) else label)
    if re.fullmatch(r"Unnamed: \d+(\.\d+|_level_\d+)?", text):
        return ["unnamed"]
    text = re.sub(r"[(\[].*[)\]]|(wt)?\s*%", "", text).replace("pH", "ph")  # no unit
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", text)
    return [word.lower() for word in words] or [""]
