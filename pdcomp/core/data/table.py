"""The one container for rows, be they a caller's table, donors or queries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints, row_sums
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.context import Context
from pdcomp.core.data.margins import Margins
from pdcomp.core.models.scales import Scale

WHOLE_TABLE = -1
NOWHERE = -1
REFERENCE = 2**48  # the position of a reference's first row
EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Aggregates:
    """Subtotals as weighted sums. An inner one comes before those that hold it."""

    members: Floats  # (L, D) the weights of the parts
    inner: Floats  # (L, L) and those of other subtotals
    rounding: Floats  # (L,) how far it alone may part a subtotal from its members
    n_unlisted: int = 0  # the last parts, which stand for members the table lacks


@dataclass(frozen=True)
class Table(ByRow):
    """Parts that are finite and not negative, or NaN, and what goes with each row."""

    values: Floats  # (n, D)
    group: Ints  # WHOLE_TABLE without groups, or for a missing label
    # In the table that was fitted, rising, so that no row donates to itself.
    # NOWHERE for a new row.
    position: Ints
    totals: Floats | None = None  # NaN where unknown
    upper: Floats | None = None  # (n, D) bounds of the censored cells; NaN elsewhere
    lower: Floats | None = None  # (n, D) the same; both are given, or neither
    subtotals: Floats | None = None  # (n, L) the aggregates, NaN where not reported
    measured: Bools | None = None  # (n, D) of donors: cells that were not filled in
    context: Context | None = None
    expected: Floats | None = None  # (n, D) the parts, as the context alone has them
    scores: Floats | None = None  # (n, p) the numeric covariates, standardized
    n_groups: int | None = None  # None if there is no grouping
    aggregates: Aggregates | None = None
    margins: Margins | None = None  # of the whole table, by its rows' positions
    stated_bounds: bool = True  # for each cell, rather than assumed for a part's gaps
    eps: float = EPS  # the precision that the parts were stored in

    @classmethod
    def of(cls, values: Floats, **facts: Any) -> Table:
        """New rows in no group, unless ``facts`` say otherwise."""
        none = np.full(len(values), WHOLE_TABLE)
        return Table(values, **{"group": none, "position": none, **facts})

    def take_parts(self, parts: Bools) -> Self:
        if parts.all():
            return self
        by_part = {name: getattr(self, name) for name in ("values", "upper", "lower")}
        taken = {n: a.compress(parts, 1) for n, a in by_part.items() if a is not None}
        return replace(self, **taken)

    def joined(self, reference: Table | None) -> Table:
        """With a reference's rows below, which have no bounds, totals or subtotals."""
        if reference is None:
            return self
        none = None if self.upper is None else np.full(reference.values.shape, np.nan)
        plain = replace(self, totals=None, subtotals=None)
        return Table.concat([plain, replace(reference, upper=none, lower=none)])

    def members(self, group: int) -> Ints:
        """The rows that a query of this group may use."""
        if group == WHOLE_TABLE:
            return np.arange(len(self))
        order, labels = self._by_group
        return order[slice(*np.searchsorted(labels, [group, group + 1]))]

    def find(self, position: Ints) -> Ints:
        """Which row has each position; NOWHERE if none has."""
        row = np.minimum(self.position.searchsorted(position), len(self) - 1)
        found = (position >= 0) & (self.position[row] == position)
        return np.where(found, row, NOWHERE)

    @cached_property
    def sums(self) -> Floats:
        """NaN for an incomplete row."""
        return row_sums(self.values)

    @cached_property
    def complete(self) -> Ints:
        """The rows that can donate: complete, and not all zero."""
        return np.flatnonzero(self.sums > 0)

    @cached_property
    def incomplete(self) -> Ints:
        return np.flatnonzero(np.isnan(self.sums))

    @cached_property
    def has_zero(self) -> bool:
        return not self.values.all() and bool(self.zeros.any())

    @cached_property
    def scale(self) -> Scale:
        return Scale(np.any(self.zeros, axis=0))

    @property
    def context_numbers(self) -> Floats:
        """The numeric covariates, time and place, to serve as straight trends."""
        if (context := self.context) is None:
            return np.empty((len(self), 0))
        return np.hstack([context.numbers, context.time, context.coordinates])

    @property
    def lendable(self) -> Bools:
        """The cells of donors that were not filled in."""
        if self.measured is None:
            return np.ones(self.values.shape, dtype=bool)
        return self.measured

    @property
    def zeros(self) -> Bools:
        """The zeros, except in rows that hold nothing else."""
        return (self.values == 0) & (self.sums != 0)[:, None]

    @property
    def censored(self) -> Bools:
        if self.upper is None or self.lower is None:
            return np.zeros(self.values.shape, dtype=bool)
        return ~(np.isnan(self.upper) & np.isnan(self.lower))

    @property
    def slack(self) -> float:
        """The relative rounding error of a row's sum."""
        return 2 * self.eps + self.values.shape[1] * EPS

    @cached_property
    def _by_group(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.group, kind="stable")
        return order, self.group[order]
