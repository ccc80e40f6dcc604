"""Check one argument, and say what is wrong with it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from pdcomp.frames.messages import listing

# Each of these would take hours or tens of gigabytes even on a small table.
MOST_ITEMS = 1_000_000  # in a list of labels or values, and points in a grid
MOST_COUNTS = {"m": 5_000_000, "repeats": 500_000}
LEAST_MEMORY = 16 * 10**9  # bytes; draws up to this size are tried on any machine


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(
            f"{name} must be one of {listing(choices, 20)}, not {value!r}."
        )
    return value


def check_count(name: str, value: Any) -> int:
    if not is_a(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    if value > (most := MOST_COUNTS.get(name, np.iinfo(np.int64).max)):
        raise ValueError(f"{name} is {value:,}, but the limit is {most:,}.")
    return int(value)


def check_draws(m: int, shape: tuple[int, int]) -> None:
    """Refuse m copies of a table, at 8 bytes a cell, if memory cannot hold them."""
    most = max(LEAST_MEMORY, _memory()) // 8
    if (cells := m * prod(shape)) > most:
        raise ValueError(
            f"{m:,} draws of this table have {cells:,} cells, but the limit, for this "
            f"machine's memory, is {most:,}. Ask for fewer; 20 to 100 are usual."
        )


def check_grid(axes: Mapping[str, Sequence[float]]) -> None:
    if (points := prod(map(len, axes.values()))) > MOST_ITEMS:
        sizes = " by ".join(f"{len(x):,} of {name}" for name, x in axes.items())
        raise ValueError(
            f"The grid has {points:,} points ({sizes}), but the limit is "
            f"{MOST_ITEMS:,}. Take larger steps."
        )


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_positive(name: str, value: Any, below: float = np.inf) -> float:
    if not is_a(value, Real) or not 0 < value < below:
        bound = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"{name} must be a number above 0 and {bound}, not {value!r}.")
    return float(value)


def check_alphas(alpha: Any) -> list[float]:
    alphas = as_grid("alpha", alpha)
    for value in alphas:
        # np.arange(-1, 1.1, 0.1) ends a hair from 1, and passes a hair from 0.
        if not is_a(value, Real) or not abs(value) <= 1 + 1e-12:
            raise ValueError(f"alpha must be a number from -1 to 1, not {value!r}.")
    return [min(1.0, max(-1.0, float(value))) for value in alphas]


def check_seed(random_state: Any) -> int:
    if is_a(random_state, Integral) and random_state >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    raise ValueError(
        "random_state must be an integer that is not negative, a NumPy Generator or "
        f"None, not {random_state!r}."
    )


def as_grid(name: str, value: Any) -> list[Any]:
    single = isinstance(value, str) or not np.iterable(value)
    values = [value] if single else as_list(name, value)
    if not values:
        raise ValueError(f"{name} is an empty grid. Pass None for the default one.")
    return values


def as_list(name: str, items: Iterable[Any]) -> list[Any]:
    """As ``list``, but an endless iterator is an error."""
    found = list(islice(items, MOST_ITEMS + 1))
    if len(found) > MOST_ITEMS:
        raise ValueError(f"{name} has more items than the limit of {MOST_ITEMS:,}.")
    return found


def is_a(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _memory() -> int:
    with suppress(AttributeError, ValueError, OSError):  # Windows does not say
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 0
