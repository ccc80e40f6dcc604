"""The interface that every imputation method implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import ClassVar, Self

import numpy as np

from pdcomp.core.arrays import row_sums
from pdcomp.core.data.counts import DonorCounts
from pdcomp.core.data.queries import Estimate, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.lending import by_gap, from_lenders
from pdcomp.core.methods.panels import Panels
from pdcomp.core.workers import Workers


@dataclass(frozen=True)
class Grid:
    """Rising values for each parameter. Its points run through the last fastest."""

    axes: Mapping[str, tuple[float, ...]]

    @property
    def size(self) -> int:
        return prod(map(len, self.axes.values()))

    def points(self) -> list[dict[str, float]]:
        values = product(*self.axes.values())
        return [dict(zip(self.axes, point, strict=True)) for point in values]

    def only(self, point: int) -> Grid:
        if self.size == 1:
            return self
        places = np.unravel_index(point, [*map(len, self.axes.values())])
        pairs = zip(self.axes.items(), places, strict=True)
        return Grid({name: (values[place],) for (name, values), place in pairs})


class Method(ABC):
    """Learns from donors; estimates each query on its own, whatever the others are."""

    # The parameters, if any, each with the values to try. A single value is not tuned,
    # and k comes last.
    parameters: ClassVar[Mapping[str, tuple[float, ...]]] = {}
    needs_logs: ClassVar[bool] = False  # if so, it never meets a zero
    prefers_all_rows: ClassVar[bool] = False  # incomplete ones donate by default

    def __init__(self, donors: Table, seed: int = 0) -> None:
        self.donors = donors
        self.seed = seed

    def with_donors(self, donors: Table) -> Self:
        return type(self)(donors, self.seed)

    def rushed(self) -> Self:
        """A variant that gives up a little accuracy for much time, if there is one."""
        return self

    @cached_property
    def counts(self) -> DonorCounts:
        return DonorCounts.of(self.donors)

    @property
    def uses_context(self) -> bool:
        """If so, donors and queries come with what their context expects."""
        return False

    @classmethod
    def grid(cls, given: Mapping[str, tuple[float, ...]], *, has_zero: bool) -> Grid:
        del has_zero
        return Grid(
            {name: given.get(name, own) for name, own in cls.parameters.items()}
        )

    @abstractmethod
    def estimate(
        self, queries: Queries, grid: Grid, workers: Workers, *, record: bool = False
    ) -> Estimate:
        """Estimate at each point; with ``record`` and one point, say who donated."""


class NearestDonors(Method):
    """A method that looks further where the nearest donors are zero in the target."""

    @abstractmethod
    def nearest(
        self,
        queries: Queries,
        grid: Grid,
        workers: Workers,
        record: bool,
        nonzero: bool,
    ) -> Estimate:
        """With ``nonzero``, from the donors that are positive in the target."""

    def estimate(
        self, queries: Queries, grid: Grid, workers: Workers, *, record: bool = False
    ) -> Estimate:
        def from_whole_rows(queries: Queries) -> Estimate:
            estimate = partial(self._reaching, grid, workers, record)
            return from_lenders(queries, self.counts, estimate, grid.size, workers)

        def from_panel(method: NearestDonors, queries: Queries) -> Estimate:
            return method.estimate(queries, grid, Workers(), record=record)

        if (panels := self._panels) is None:
            return from_whole_rows(queries)
        narrow = by_gap(queries, self.counts) & panels.serve(queries)
        result = Estimate.blank(queries, grid.size)
        if len(rows := np.flatnonzero(narrow)):
            some = queries.take(rows)
            result.put(rows, panels.estimate(some, from_panel, grid.size, workers))
        if len(rows := np.flatnonzero(~narrow)):
            result.put(rows, from_whole_rows(queries.take(rows)))
        return result

    @cached_property
    def _panels(self) -> Panels[NearestDonors] | None:
        return Panels.of(self.donors, partial(type(self), seed=self.seed))

    def _reaching(
        self, grid: Grid, workers: Workers, record: bool, queries: Queries
    ) -> Estimate:
        result = self.nearest(queries, grid, workers, record, nonzero=False)
        stuck = result.stuck(queries)
        if stuck.any():
            again = np.flatnonzero(stuck.any(axis=0))
            further = self.nearest(queries.take(again), grid, workers, record, True)
            further.reached = row_sums(further.shares) > 0
            for point, which in enumerate(stuck[:, again] if grid.size > 1 else ()):
                further[point].put(np.flatnonzero(~which), result[point][again[~which]])
            result.put(again, further)
        return result
