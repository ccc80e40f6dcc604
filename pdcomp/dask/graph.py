"""Steps over partitions, in the few forms that keep a result lined up with its input.

Dask pairs two frames by position only if both come from one source by
``map_partitions``, with scalars as the only other inputs. So all that one partition
learns from the others travels in a scalar, the *state*, which holds any object.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pickle import PickleBuffer
from typing import Any, TypeAlias

import cloudpickle
import dask.dataframe as dd
import distributed
import pandas as pd
from dask.sizeof import sizeof
from dask.tokenize import tokenize
from distributed.system import MEMORY_LIMIT

from pdcomp.dask.merging import join
from pdcomp.errors import ImputationWarning
from pdcomp.frames import messages

Lazy: TypeAlias = Any  # a Dask scalar, a frame, or a Series of one value a partition
Step: TypeAlias = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Box:
    """Keeps Dask and pandas from looking into a value."""

    value: Any


@sizeof.register(Box)  # type: ignore[untyped-decorator]
def _bytes(box: Box) -> int:
    """Workers spill by this. The arrays are counted without being copied."""
    arrays: list[PickleBuffer] = []
    rest = cloudpickle.dumps(box.value, 5, arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def each(step: Step, *inputs: Lazy, meta: Any = None, folds: bool = True) -> Lazy:
    """The step's value for each partition; with ``meta``, a frame made of them."""

    def run(*values: Any, partition_info: dict[str, Any]) -> Any:
        result = step(*map(unboxed, values))
        # The first value takes the state along. Were `fold` to take it as an input,
        # each step would double the paths that Dask's optimiser walks.
        takes = folds and not partition_info["number"] and isinstance(values[-1], Box)
        boxes = [Box(result), values[-1] if takes else Box(None)]
        return pd.Series(boxes) if meta is None else result

    shape = pd.Series(dtype=object) if meta is None else meta
    how = {"enforce_metadata": False, "transform_divisions": False}
    name = step.__name__.strip("_<>")
    return dd.map_partitions(named(run), *inputs, meta=shape, token=name, **how)


def fold(values: Lazy, finish: Step, merge: Step = join) -> Lazy:
    """The next state: ``finish`` of `each`'s values, merged in order, and its state."""

    def combine(boxes: pd.DataFrame) -> pd.Series[Any]:
        return pd.Series([Box(merge([b.value for b in boxes[0]])), boxes.iloc[0, 1]])

    def last(boxes: pd.DataFrame) -> Box:
        return Box(finish(*(box.value for box in combine(boxes))))

    steps = pd.Series.copy, named(last), named(combine)
    return values.reduction(*steps, meta=0, split_every=4)


def this_worker() -> distributed.Worker | None:
    with suppress(ValueError):  # not on a cluster
        return distributed.get_worker()
    return None


def worker_memory() -> int:
    worker = this_worker()
    return (worker and worker.memory_manager.memory_limit) or MEMORY_LIMIT


def warn(notes: Sequence[str]) -> None:
    """Give one warning; from a worker of a cluster, in the client's process."""
    if notes and this_worker():
        return distributed.warn("\n".join(dict.fromkeys(notes)), ImputationWarning)
    return messages.warn(notes)


def named(step: Any) -> Step:
    """Hash a function once; Dask's optimiser would do so thousands of times."""
    step.__dask_tokenize__ = tokenize(step).__str__
    return step


def unboxed(value: Any) -> Any:
    if isinstance(value, pd.Series) and len(value) and isinstance(value.iloc[0], Box):
        value = value.iloc[0]
    return value.value if isinstance(value, Box) else value
