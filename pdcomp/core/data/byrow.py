"""Take and join containers field by field, so that a new field needs no more code."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from pdcomp.core.arrays import Bools, Ints


class ByRow:
    """For a dataclass in which every array, and every `ByRow`, has an entry a row."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def take(self, rows: Ints | Bools | slice) -> Self:
        # Past ``__init__``, which for a frozen class costs more than small arrays do.
        taken = object.__new__(type(self))
        theirs, ours = vars(taken), vars(self)
        places = rows if isinstance(rows, np.ndarray) and rows.dtype != bool else None
        for name in self.__dataclass_fields__:
            field = ours[name]
            if isinstance(field, np.ndarray):
                field = field[rows] if places is None else field.take(places, 0)
            elif isinstance(field, ByRow):
                field = field[rows]
            theirs[name] = field
        return taken

    __getitem__ = take

    @classmethod
    def concat(cls, pieces: Sequence[Self]) -> Self:
        """One after the other. What is not by row is taken from the first."""

        def join(name: str) -> Any:
            fields = [getattr(piece, name) for piece in pieces]
            if isinstance(fields[0], ByRow):
                return fields[0].concat(fields)
            is_array = isinstance(fields[0], np.ndarray)
            return np.concatenate(fields) if is_array else fields[0]

        return cls(**{name: join(name) for name in cls.__dataclass_fields__})
