"""Collect what the partitions have to tell, and warn from wherever a task runs."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from pdcomp.errors import ImputationWarning
from pdcomp.frames import messages

Topic = TypeVar("Topic")


@dataclass(frozen=True)
class Mention(Sequence[Any]):
    """Stands for the labels of any number of rows, and keeps those that get shown."""

    first: tuple[Any, ...] = ()
    size: int = 0

    @classmethod
    def of(cls, labels: pd.Index[Any]) -> Mention:
        return cls(tuple(labels[: messages.SHOWN]), len(labels))

    def __add__(self, other: Mention) -> Mention:
        first = (self.first + other.first)[: messages.SHOWN]
        return Mention(first, self.size + other.size)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, position: Any) -> Any:
        return self.first[position]


def merge_mentions(pieces: Iterable[Mapping[Topic, Mention]]) -> dict[Topic, Mention]:
    merged: dict[Topic, Mention] = {}
    for piece in pieces:
        for topic, rows in piece.items():
            merged[topic] = merged.get(topic, Mention()) + rows
    return merged


def warn(notes: Sequence[str]) -> None:
    """Give one warning; from a worker of ``distributed``, in the client's process."""
    if notes and _on_worker():
        sys.modules["distributed"].warn("\n".join(notes), ImputationWarning)
    else:
        messages.warn(notes)


def _on_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True
