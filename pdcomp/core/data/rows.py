"""A table's incomplete rows on their way through the stages, and at the end."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.byrow import ByRow
from pdcomp.core.data.queries import Links
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import Table


@dataclass(frozen=True)
class Rows(ByRow):
    given: Table  # as they came
    table: Table  # with all that the stages so far have filled
    status: Ints

    @classmethod
    def of(cls, given: Table) -> Rows:
        return cls(given, given, np.zeros(len(given), dtype=np.int64))

    @property
    def values(self) -> Floats:
        return self.table.values

    def after(self, values: Floats, status: Ints | int = 0) -> Rows:
        """A stage can add statuses, but cannot take back those of another."""
        table = replace(self.table, values=values)
        return Rows(self.given, table, self.status | status)

    def took(self, status: Status) -> Bools:
        return self.status & status.value > 0


@dataclass(frozen=True)
class Filled:
    """A table's rows with a gap or a zero to replace, done as far as they can be."""

    rows: Ints  # where they are in the table
    values: Floats
    status: Ints
    totals: Floats
    point: Ints  # of the method's grid; -1 where no donor was asked
    outside: Bools  # the cells that lie far outside their part's range
    links: Links | None = None  # from places in ``rows`` to the donors' positions
    whole: Floats | None = None  # the values with the gaps that stay filled too
    replaced: Bools | None = None  # the counts of 0 that got a rate

    @property
    def asked(self) -> int:
        return int(np.count_nonzero(self.point >= 0))

    @property
    def counted(self) -> Filled:
        """With the zeros back: totals and margins are sums of what was counted."""
        if self.replaced is None:
            return self
        return replace(self, values=np.where(self.replaced, 0, self.values))
