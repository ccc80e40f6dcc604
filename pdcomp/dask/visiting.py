"""Show each partition what all the others offer, where no worker can hold it at once.

The partitions are joined in *bands* and the offers in *pieces*, and each band takes one
piece after another. About √P of each keep the tasks in proportion to P partitions.

Dask's optimiser joins and selects partitions after the call, and only an expression
learns how many are left. So this one step is written as expressions.
"""

from __future__ import annotations

from functools import cached_property, partial
from math import ceil, sqrt
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.api import new_collection  # type: ignore[attr-defined]
from dask.dataframe.dask_expr._expr import Blockwise, Expr

from pdcomp.core.arrays import slices
from pdcomp.dask.graph import Box, Lazy, Step, named, unboxed

# Times √P. With 400 partitions, a band has 7 of them and a piece 10.
BANDS, PIECES = 3, 2


def visit(step: Step, gather: Step, visitors: Lazy, *offers: Lazy) -> Lazy:
    """Each partition's visitor, once it has been through all pieces of the offers.

    Both come from `graph.each`. ``gather`` makes a piece of a list of offers, and
    ``step(visitors, piece)`` gives a list of visitors their next values.
    """
    whole = (_Whole(offer.expr) for offer in offers)  # type: ignore[no-untyped-call]
    visits = _Visit(visitors.expr, named(step), named(gather), *whole)  # type: ignore[no-untyped-call]
    return new_collection(visits)


class _Whole(Expr):
    """All partitions as one scalar, which Dask neither selects from nor lines up."""

    _parameters = ["frame"]  # noqa: RUF012

    @cached_property
    def _meta(self) -> Any:
        return np.int64(0)

    def _divisions(self) -> tuple[None, None]:
        return None, None


class _Visit(Blockwise):
    """To the optimiser, a step within each partition."""

    _parameters = ["frame", "step", "gather"]  # noqa: RUF012

    @cached_property
    def _meta(self) -> Any:
        return self.frame._meta

    def _lower(self) -> Expr:
        offers = (whole.frame for whole in self.operands[3:])
        return _Rounds(*self.operands[:3], *offers)  # type: ignore[no-untyped-call]


class _Rounds(Expr):
    _parameters = ["frame", "step", "gather"]  # noqa: RUF012

    @cached_property
    def _meta(self) -> Any:
        return self.frame._meta

    def _divisions(self) -> Any:
        return self.frame.divisions

    def _layer(self) -> dict[Any, Any]:
        tasks: dict[Any, Any] = {}

        def add(kind: str, function: Step, *inputs: Any) -> Any:
            key = f"{kind}-{self.deterministic_token}", len(tasks)
            tasks[key] = function, *inputs
            return key

        pieces = [
            add("piece", partial(_joined, self.gather), some)
            for offers in self.operands[3:]
            for some in _cut(offers, PIECES)
        ]
        for some in _cut(self.frame, BANDS):
            band = add("band", partial(_joined, list), some)
            for piece in pieces:
                band = add("visit", partial(_stepped, self.step), band, piece)
            for place, (_, number) in enumerate(some):
                tasks[self._name, number] = partial(_taken, place), band
        return tasks


def _cut(frame: Expr, factor: int) -> list[list[Any]]:
    keys = frame.__dask_keys__()
    return [keys[run] for run in slices(len(keys), ceil(sqrt(len(keys)) / factor))]


def _joined(gather: Step, values: list[Any]) -> Box:
    return Box(gather([unboxed(value) for value in values]))


def _stepped(step: Step, band: Box, piece: Box) -> Box:
    return Box(step(band.value, piece.value))


def _taken(place: int, band: Box) -> pd.Series[Any]:
    return pd.Series([Box(band.value[place])])
