"""The local method for each kind of total, and its variants."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from pdcomp.core.arrays import Bools, Floats, column_reduce, row_dots, row_sums
from pdcomp.core.constraints.meeting import target_amount
from pdcomp.core.data.queries import NOISE_REACH, Estimate, Queries
from pdcomp.core.data.table import Table
from pdcomp.core.methods.base import Grid, Method
from pdcomp.core.methods.lending import from_lenders
from pdcomp.core.methods.local.job import Job
from pdcomp.core.methods.local.neighbourhood import Recipe
from pdcomp.core.methods.local.search import Search
from pdcomp.core.simplex import close
from pdcomp.core.workers import Workers

LEAST_SIZE_SPREAD = 1.15  # of the donors' sums: the 95% point over the 5% point
# Of a remainder. With less noise than this, no donors could move it by 0.1%.
SURE = 1e-3 / NOISE_REACH
SIZE_REACH = 2.0  # a size this many times beyond the donors' is taken for other units


class Local(Method):
    """Ridge regression and kriging around each query; see the package's docstring."""

    parameters: ClassVar = {"k": (96,)}
    prefers_all_rows = True
    recipe = Recipe()

    def with_donors(self, donors: Table) -> Self:
        other = super().with_donors(donors)
        other.recipe = self.recipe
        return other

    def rushed(self) -> Self:
        other = self.with_donors(self.donors)
        other.recipe = self.recipe._replace(rushed=self.recipe.kriging)
        return other

    @property
    def uses_context(self) -> bool:
        return self.recipe.uses_context

    def estimate(
        self, queries: Queries, grid: Grid, workers: Workers, *, record: bool = False
    ) -> Estimate:
        ks = map(int, grid.axes["k"])
        return Estimate.stack([self._at(k, queries, workers, record) for k in ks])

    def _at(self, k: int, queries: Queries, workers: Workers, record: bool) -> Estimate:
        """First what the target sums to, unless that is known; then how it divides."""
        result = Estimate.blank(queries)

        def fit(which: Bools, rows: Queries, scaled: bool) -> None:
            if len(some := np.flatnonzero(which)):
                estimate = partial(self._regress, k, workers, record, scaled)
                asked = rows.take(some), self.counts, estimate
                result.put(some, from_lenders(*asked, workers=workers))

        unsure = (queries.noise > 0) & (queries.noise > SURE * queries.remainder)
        unsure |= np.isnan(queries.remainder)
        empty = ~np.any(queries.covered, axis=1) & np.isnan(queries.remainder)
        has_size = (row_sums(queries.known) > 0) | (empty & self.recipe.uses_context)
        fit(unsure & has_size, queries, scaled=True)
        amount = result.amount.copy()
        # A gap that the noise cannot explain is the donors' error, even if they agree.
        reach = NOISE_REACH * queries.noise
        unexplained = (amount - queries.remainder) ** 2 - reach**2
        variance = np.fmax(result.variance, unexplained)
        given = target_amount(queries, amount, variance)
        divided = ~np.isnan(queries.remainder) | (row_sums(result.shares) == 0)
        fit(divided, replace(queries, remainder=given), scaled=False)
        return replace(
            result, shares=close(result.shares), amount=amount, variance=variance
        )

    def _regress(
        self, k: int, workers: Workers, record: bool, scaled: bool, queries: Queries
    ) -> Estimate:
        sized = self._size_tells(queries) & scaled
        job = Job(self.donors, self._search, self.recipe, queries, sized, k, scaled)
        return job.run(workers, record=record)

    def _search(self, group: int, sized: bool) -> Search:
        if (group, sized) not in self._searches:
            members, context = self.donors.members(group), self.recipe.uses_context
            self._searches[group, sized] = Search(self.donors, members, sized, context)
        return self._searches[group, sized]

    @cached_property
    def _searches(self) -> dict[tuple[int, bool], Search]:
        return {}

    def _size_tells(self, queries: Queries) -> Bools:
        """Whether the donors' sums vary, and a query seems to be in their units."""
        sums, size, noise = self.donors.sums, row_sums(queries.known), queries.noise
        varies, *extremes = self._sizes
        # The donors show what a noisy remainder is worth only if they are as noisy.
        agree = np.abs(sums.mean() - size - queries.remainder) < 3 * noise
        least, most = (row_dots(queries.covered, parts) for parts in extremes)
        within = (least / SIZE_REACH <= size) & (size <= most * SIZE_REACH) & (size > 0)
        return np.where(noise > 0, agree & (sums.std() > noise / 3), within & varies)

    @cached_property
    def _sizes(self) -> tuple[bool, Floats, Floats]:
        """Whether the donors' sums vary; and each part's least and largest value."""
        values, (low, high) = (
            self.donors.values,
            np.quantile(self.donors.sums, [0.05, 0.95]),
        )
        least = column_reduce(np.minimum, values, np.inf)
        return (
            high > LEAST_SIZE_SPREAD * low,
            least,
            column_reduce(np.maximum, values, 0),
        )


class Linear(Local):
    """For noisy tables: ridge regression alone, on many donors."""

    parameters: ClassVar = {"k": (150,)}
    recipe = Recipe(kriging=False, penalty=0.5)


class Expected(Local):
    """What the context expects, as it is."""

    recipe = Recipe(parts=False, kriging=False)

    def _at(self, k: int, queries: Queries, workers: Workers, record: bool) -> Estimate:
        del k, workers, record
        assert queries.expected is not None
        values: Floats = queries.expected * queries.target
        theirs = row_dots(queries.expected, queries.covered)
        size = row_sums(queries.known)
        ratio = np.divide(size, theirs, out=np.ones(len(size)), where=theirs > 0)
        amount = row_sums(values) * ratio
        return Estimate(close(values), amount, amount**2, np.zeros(len(size), bool))


class Anomalies(Local):
    """What the context expects, corrected by how it misses the known parts."""

    recipe = Recipe(parts=False, anomalies=True, kriging=False, penalty=1.0)


class Guided(Local):
    """The local method, with what the context expects as further coordinates."""

    recipe = Recipe(expected=True)


class GuidedByAnomalies(Local):
    recipe = Guided.recipe._replace(anomalies=True)
