"""What is regressed on what, for each kind of total."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.constraints.meeting import target_amount
from pdcomp.core.data.queries import NOISE_REACH, Estimate, Links, Queries
from pdcomp.core.methods.base import Grid, Method
from pdcomp.core.methods.local.neighbourhood import ROUNDING, Neighbourhood, offsets
from pdcomp.core.methods.local.smoother import smooth
from pdcomp.core.workers import Workers

BLOCK_QUERIES = 16
BLOCK_CELLS = 2**24  # of the donors, summed over a block's queries
LEAST_SIZE_SPREAD = 1.15  # of the donors' sums: the 95% point over the 5% point
SIZE_REACH = 2.0  # a size this many times beyond the donors' is taken for other units
LEAST_ROOT = 1e-3  # of the neighbours' mean, so that a remainder has somewhere to go
NEAR_DISTANCE = 0.2  # of the mean; closer donors say no more about the query's error


class Local(Method):
    """Fits a blend of small Gaussian processes around each query."""

    parameters: ClassVar = {"k": (120,)}

    def estimate(
        self, queries: Queries, grid: Grid, workers: Workers, *, record: bool = False
    ) -> Estimate:
        ks = map(int, grid.axes["k"])
        return Estimate.stack([self._at(k, queries, workers, record) for k in ks])

    def _at(self, k: int, queries: Queries, workers: Workers, record: bool) -> Estimate:
        result = Estimate.blank(queries)
        columns, sums, roots = self._columns, self._sums, self.donors.has_zero
        size = int(np.clip(BLOCK_CELLS // max(1, columns.size), 1, BLOCK_QUERIES))

        def run(start: int) -> list[Links]:
            links = []
            for i in range(start, min(start + size, len(queries))):
                query = queries.take(slice(i, i + 1))
                rows = self.donors.members(query.group[0])
                rows = rows[rows != self.donors.find(query.position)[0]]
                fit = _Problem(query, columns, sums, rows, k, roots).solve()
                result.shares[i, query.target[0]] = fit.shares
                result.amount[i], result.variance[i] = fit.amount, fit.variance
                result.reached[i] = fit.reached
                if record:
                    donors, distance = rows[fit.near.donors], fit.near.distance
                    asker = np.full(len(donors), i)
                    links.append(Links(asker, donors, distance, fit.weights))
            return links

        blocks = workers.map(run, range(0, len(queries), size))
        if record:
            result.links = Links.join([links for block in blocks for links in block])
        return result

    @cached_property
    def _columns(self) -> Floats:
        return np.ascontiguousarray(self.donors.values.T, dtype=float)

    @cached_property
    def _sums(self) -> Floats:
        return self._columns.sum(axis=0)


class _Fit(NamedTuple):
    shares: Floats  # of the target's parts only
    near: Neighbourhood
    weights: Floats  # of near.donors
    amount: float = np.nan
    variance: float = 0.0
    reached: bool = False


@dataclass(frozen=True)
class _Problem:
    """One query and the donors that it may use."""

    query: Queries
    columns: Floats  # (part, donor) of the whole table
    sums: Floats  # (donor,) of the whole table
    rows: Ints  # the donors that this query may use
    k: int
    roots: bool  # the donors hold zeros, so square roots stand in for logarithms

    def solve(self) -> _Fit:
        amount, noise = self.query.remainder[0], self.query.noise[0]
        if np.isnan(amount):
            free = self._extend()
            if free.shares.any():
                return free
            return self._divide(np.nan)._replace(amount=free.amount)
        if noise == 0:
            return self._divide(amount)
        free = self._extend()
        # A gap that the noise cannot explain is the donors' error, even if they agree.
        unexplained = (free.amount - amount) ** 2 - (NOISE_REACH * noise) ** 2
        variance = np.fmax(free.variance, unexplained)
        (blend,) = target_amount(
            self.query, np.array([free.amount]), np.array([variance])
        )
        return self._divide(blend)._replace(amount=free.amount, variance=variance)

    def _divide(self, amount: float) -> _Fit:
        """How the target divides, given what it sums to, unless that is NaN."""
        query = self.query
        known, amounts = self._known(query.target[0], max(amount, 0))
        holds = amounts[-1] > 0
        if np.isnan(amount) or query.splits_aggregate[0]:
            known, amounts = known[:-1], amounts[:-1]
        points = offsets(amounts, known, roots=self.roots, sized=False)
        distance = _lengths(points)
        near = Neighbourhood.nearest(distance, np.ones_like(holds), self.k)
        if not holds.any():
            even = np.full(len(near.donors), 1 / len(near.donors))
            return _Fit(np.zeros(query.target.sum()), near, even)
        reached = amount > 0 and not holds[near.donors].any()
        if not holds[near.donors].all():
            near = Neighbourhood.nearest(distance, holds, self.k)
        parts, weights, _ = self._regress(points, near, self._targets(near))
        return _Fit(_closed(parts), near, weights, reached=reached)

    def _extend(self) -> _Fit:
        """The target's shares and amount, from the known parts alone."""
        size = self.query.known.sum()
        known, amounts = self._known(self.query.covered[0], size)
        sizes = amounts[-1].copy()
        if not (size and sizes.any()):
            return self._divide(np.nan)
        sized = self._size_tells(size, sizes)
        if not sized:
            known, amounts = known[:-1], amounts[:-1]
        points = offsets(amounts, known, roots=self.roots, sized=sized)
        near = Neighbourhood.nearest(_lengths(points), sizes > 0, self.k)
        parts = np.column_stack([self._targets(near), sizes[near.donors]])
        fitted, weights, held_out = self._regress(points, near, parts)
        ratio = float(_ratio(fitted))
        fit = _Fit(_closed(fitted[:-1]), near, weights, size * ratio)
        if self.query.noise[0] == 0:
            return fit
        variance = self._variance(ratio, _ratio(held_out), _ratio(parts), near.distance)
        return fit._replace(variance=size**2 * variance)

    def _size_tells(self, size: float, sizes: Floats) -> bool:
        """Whether the donors' sums vary, and the query seems to be in their units."""
        amount, noise = self.query.remainder[0], self.query.noise[0]
        if noise > 0:
            # The donors show what the remainder is worth only if they are as noisy.
            agree = abs(self.sums.mean() - size - amount) < 3 * noise
            return bool(agree and self.sums.std() > noise / 3)
        if not sizes.min() / SIZE_REACH <= size <= sizes.max() * SIZE_REACH:
            return False
        low, high = np.quantile(self.sums[self.rows], [0.05, 0.95])
        return bool(high > LEAST_SIZE_SPREAD * low)

    def _variance(
        self, ratio: float, held_out: Floats, true: Floats, distance: Floats
    ) -> float:
        """The squared error of a ratio, judged by the nearer donors' held-out ones."""
        if len(true) == 1:
            return ratio**2
        weights = (distance / (distance.mean() + ROUNDING) + NEAR_DISTANCE) ** -2
        if not self.roots:
            return ratio**2 * np.average(np.log(held_out / true) ** 2, weights=weights)
        error = np.average((np.sqrt(held_out) - np.sqrt(true)) ** 2, weights=weights)
        return 4 * ratio * error + 3 * error**2  # of the square of a normal variable

    def _regress(
        self, points: Floats, near: Neighbourhood, parts: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The parts at the query, the donors' weights, and their held-out parts.

        ``parts`` is (donor, part): the target, then perhaps the known parts' sum.
        """
        closed = parts / parts.sum(axis=1, keepdims=True)
        scaled = np.sqrt(closed) if self.roots else np.log(closed)
        hidden = self.query.target.sum()
        if not self.roots and parts.shape[1] > hidden:
            scaled = scaled - scaled[:, hidden:]
        counts, slot = near.counts, near.slot
        responses = near.pooled(scaled)
        weights, held_out = smooth(
            near.pooled(points[:, near.donors].T),
            near.distance[: near.slots],
            counts,
            responses,
            self._squared_error,
        )
        fitted = np.vstack([weights @ responses, held_out])
        fitted = np.clip(fitted, scaled.min(axis=0), scaled.max(axis=0))
        if self.roots:
            fitted = np.maximum(fitted, LEAST_ROOT * scaled.mean(axis=0)) ** 2
        else:
            fitted = np.exp(fitted)
        return fitted[0], (weights / counts)[slot], fitted[1:][slot]

    def _squared_error(self, residuals: Floats) -> Floats:
        """From (model, slot, part): about the JSD, or a squared Aitchison distance."""
        squares = np.square(residuals).sum(axis=2)
        if self.roots:
            return squares.mean(axis=1)
        # The observed parts have no error, but take part in the centring.
        squares -= residuals.sum(axis=2) ** 2 / len(self.columns)
        return np.sqrt(np.maximum(squares, 0)).mean(axis=1) ** 2

    def _known(self, extra: Bools, extra_sum: float) -> tuple[Floats, Floats]:
        """The observed parts, the subtotals, and the sum of some extra parts.

        They are returned for the query, and as (part, donor) for the donors.
        """
        observed, aggregates = self.query.observed[0], self.query.aggregate_parts[0]
        used = aggregates.any(axis=1)
        known = np.append(self.query.known[0, np.append(observed, used)], extra_sum)
        columns = self.columns
        if len(self.rows) < columns.shape[1]:
            columns = columns.take(self.rows, axis=1)
        # One allocation: on a large table, each one costs as much as the arithmetic.
        amounts, singles = np.empty((len(known), len(self.rows))), observed.sum()
        columns.take(np.flatnonzero(observed), 0, amounts[:singles], mode="clip")
        for row, parts in zip(
            amounts[singles:], [*aggregates[used], extra], strict=True
        ):
            columns.sum(axis=0, where=parts[:, None], out=row)
        return known, amounts

    def _targets(self, near: Neighbourhood) -> Floats:
        return self.columns[np.ix_(self.query.target[0], self.rows[near.donors])].T


def _lengths(points: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", points, points))


def _closed(parts: Floats) -> Floats:
    return parts / parts.sum() if parts.any() else parts


def _ratio(parts: Floats) -> Floats:
    """The target's amount over that of the known parts, which come last."""
    return parts[..., :-1].sum(axis=-1) / parts[..., -1]
