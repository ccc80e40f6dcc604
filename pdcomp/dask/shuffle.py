"""Send the rows of arrays to other partitions."""

from __future__ import annotations

from math import ceil, log
from typing import Any, TypeAlias

import numpy as np

from pdcomp.dask.graph import Graph, Key

# Arrays of one length. The first holds each row's destination.
Parcel: TypeAlias = tuple[np.ndarray[Any, Any], ...]

MOST_BRANCHES = 16


def shuffle(graph: Graph, parcels: list[Key]) -> list[Key]:
    """A parcel for each destination; there are as many of those as of senders.

    Rows travel by one digit of the destination at a time, which takes far fewer
    tasks than one for each pair of partitions.
    """
    size = len(parcels)
    stages = ceil(log(size, MOST_BRANCHES))
    base = ceil(size ** (1 / max(1, stages)))
    held = dict(enumerate(parcels))
    for unit in (base**stage for stage in range(stages)):
        arriving: dict[int, list[Key]] = {}
        for place, parcel in held.items():
            for digit in range(base):
                onward = place + (digit - place // unit % base) * unit
                piece = graph.add(_piece, parcel, unit=unit, base=base, digit=digit)
                arriving.setdefault(onward, []).append(piece)
        held = {place: graph.add(join, pieces) for place, pieces in arriving.items()}
    return [held[place] for place in range(size)]


def join(parcels: list[Parcel]) -> Parcel:
    return tuple(map(np.concatenate, zip(*parcels, strict=True)))


def _piece(parcel: Parcel, *, unit: int, base: int, digit: int) -> Parcel:
    rows = np.flatnonzero(parcel[0] // unit % base == digit)
    return tuple(array.take(rows, axis=0) for array in parcel)
