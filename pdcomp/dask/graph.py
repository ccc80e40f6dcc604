"""Build task graphs over a frame's partitions, and wrap them as lazy frames."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import dask.dataframe as dd
from dask._collections import new_collection
from dask.dataframe.dask_expr._expr import Expr
from dask.sizeof import sizeof

Key: TypeAlias = tuple[str, int]
# Adds tasks to a graph, given the keys of the partitions, and returns the keys
# of the result's, which no other task may use.
Recipe: TypeAlias = Callable[["Graph", list[Key]], list[Key]]

FAN_IN = 8


class Graph:
    def __init__(self, token: str) -> None:
        self.token = token
        self.tasks: dict[Key, Any] = {}

    def add(
        self, function: Callable[..., Any], *inputs: Key | list[Key], **constants: Any
    ) -> Key:
        """A task that calls the function on the results of other tasks."""
        name = getattr(function, "func", function).__name__.strip("_")
        key = (f"{name}-{self.token}", len(self.tasks))
        self.tasks[key] = (partial(function, **constants), *inputs)
        return key

    def each(
        self,
        function: Callable[..., Any],
        *inputs: Key | list[Key],
        **constants: Any,
    ) -> list[Key]:
        """A task for each position in the lists; a single key goes to all of them."""
        size = next(len(keys) for keys in inputs if isinstance(keys, list))
        lists = [keys if isinstance(keys, list) else [keys] * size for keys in inputs]
        return [
            self.add(function, *keys, **constants) for keys in zip(*lists, strict=True)
        ]

    def merge(self, function: Callable[..., Any], keys: list[Key], *shared: Key) -> Key:
        """Merge results a few at a time, in order, so that no task holds them all."""
        while len(keys) > 1:
            keys = [
                self.add(function, keys[start : start + FAN_IN], *shared)
                for start in range(0, len(keys), FAN_IN)
            ]
        return keys[0]


class Weighed:
    """Tells Dask the size of its attributes, so that workers know when to spill."""


def _weigh(value: object) -> int:
    return sum(map(sizeof, vars(value).values()))


def weigh(*classes: type) -> None:
    """Have Dask weigh these classes, such as the engine's, by their attributes."""
    for cls in classes:
        sizeof.register(cls, _weigh)  # type: ignore[no-untyped-call]


weigh(Weighed)


def lazy(frame: dd.DataFrame, recipe: Recipe, meta: Any, *, same_rows: bool) -> Any:
    """The recipe's result: partitioned like the frame, or else in one partition."""
    return new_collection(Composition(frame.expr, recipe, meta, same_rows))  # type: ignore[no-untyped-call]


class Composition(Expr):
    """Builds its graph at compute time, once Dask has optimised the frame below it.

    ``to_delayed`` would optimise at once, which computes after a ``set_index``.
    """

    _parameters = ["frame", "recipe", "meta", "same_rows"]  # noqa: RUF012

    @cached_property
    def _meta(self) -> Any:
        return self.meta

    def _divisions(self) -> Sequence[Any]:
        return self.frame.divisions if self.same_rows else (None, None)

    def _layer(self) -> dict[Key, Any]:
        graph = Graph(self._name.rpartition("-")[2])
        results = self.recipe(graph, self.frame.__dask_keys__())
        for number, key in enumerate(results):
            graph.tasks[self._name, number] = graph.tasks.pop(key)
        return graph.tasks
