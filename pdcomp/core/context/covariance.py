"""Kriging over entities, time and space, from each row's nearest donors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.context.sites import Sites
from pdcomp.core.data.context import NO_LABEL
from pdcomp.core.models import kriging
from pdcomp.core.models.compass import STRIDE, search

MOST_SILL = 1e6  # so that the nugget keeps the equations well conditioned
FAR = 40.0  # ranges; beyond, a correlation is lost in rounding, and slow to compute
TOLERANCE = 0.002  # of the error; a sample of some hundred cells cannot show less


class Term(NamedTuple):
    """One summand of a covariance. The sill is in nuggets, and the range in steps."""

    sill: float
    range: float = np.inf
    smooth: bool = False  # Matérn 3/2, rather than exponential

    def moves(self) -> Iterator[Term]:
        for factor in (STRIDE, 1 / STRIDE):
            sill = min(self.sill * factor, MOST_SILL)
            yield self._replace(sill=sill)
            if self.range < np.inf:
                yield self._replace(range=self.range * factor)
                yield self._replace(sill=sill, range=self.range * factor)
        if self.range < np.inf:
            yield self._replace(smooth=not self.smooth)
            stride = STRIDE if self.smooth else 1 / STRIDE
            yield Term(self.sill, self.range * stride, not self.smooth)


Covariance: TypeAlias = tuple[Term, ...]


class Neighbourhoods:
    """Simple kriging in a moving neighbourhood (Cressie 1993, chapter 3).

    Two rows that are u apart in time and h in space have the covariance

        s1 r(u / l1) + [same entity] (s2 r(u / l2) + s3) + s4 r(h / l4) + [same row]

    of which a table has the terms that its context allows: a movement that all
    entities share, each one's own movement and level, a field, and the nugget. Each r
    is a Matérn correlation of smoothness 1/2 or 3/2.

    Cressie, N. (1993). Statistics for Spatial Data, revised edition. Wiley.
    """

    def __init__(self, donors: Sites, rows: Sites, near: Ints) -> None:
        self._size = near.shape[1]
        # Arrays are (place, row) or (pair of places, row). The row itself comes last.
        used = np.vstack([near.T >= 0, np.ones(len(near), dtype=bool)])
        first, second = np.triu_indices(len(used))
        self._diagonal = np.flatnonzero(first == second)

        def gathered(name: str) -> np.ndarray:
            """(axis, place, row)"""
            theirs, own = getattr(donors, name).T[:, near.T], getattr(rows, name).T
            return np.ascontiguousarray(np.hstack([theirs, own[:, None]]))

        def lags(name: str) -> tuple[np.ndarray, Floats]:
            """Which pairs have one, and their distances."""
            points = gathered(name)
            known = used & ~np.isnan(points).any(axis=0)
            apart = [axis[first] - axis[second] for axis in np.nan_to_num(points)]
            lag = np.sqrt(sum(a * a for a in apart)) if apart[1:] else np.abs(apart[0])
            return known[first] & known[second], lag

        # For each term: where it applies, the distances, and where its search starts:
        # at a clear signal that reaches well past the neighbours, unless it is shared.
        terms: list[tuple[np.ndarray, Floats, Term]] = []
        if rows.time.shape[1]:
            timed, time = lags("time")
            terms.append(
                (timed, time, Term(0.25, 1) if rows.has_series else Term(4, 8))
            )
        if rows.has_series:
            entity = np.where(used, gathered("entity")[0], NO_LABEL)
            same = (entity[first] == entity[second]) & (entity != NO_LABEL)[first]
            terms += [(same & timed, time, Term(16, 32)), (same, np.zeros(1), Term(4))]
        if rows.place.shape[1]:
            terms.append((*lags("place"), Term(4, 32)))
        self._start: Covariance = tuple(term for *_, term in terms)
        self._terms = [(applies, lag) for applies, lag, _ in terms]
        self._last: dict[int, tuple[Term, Floats]] = {}

    def weights(self, covariance: Covariance) -> Floats:
        """(row, neighbour)"""
        joint = covariance[0].sill * self._correlation(0, covariance[0])
        for index, term in enumerate(covariance[1:], 1):
            joint += term.sill * self._correlation(index, term)
        joint[self._diagonal] += 1
        return kriging.simple_weights(joint, self._size).T

    def tried(self, errors: Callable[[Floats], Floats]) -> dict[Covariance, Floats]:
        """The errors of the weights that a search for the least summed one meets."""
        found = {}

        def loss(covariance: Covariance) -> float:
            found[covariance] = errors(self.weights(covariance))
            return float(np.log(found[covariance].sum()))

        def moves(index: int, old: Covariance) -> Iterator[Covariance]:
            return ((*old[:index], t, *old[index + 1 :]) for t in old[index].moves())

        by_term = [partial(moves, index) for index in range(len(self._start))]
        search(self._start, by_term, loss, TOLERANCE)
        return found

    def _correlation(self, index: int, term: Term) -> Floats:
        shape = term._replace(sill=1)
        if index not in self._last or self._last[index][0] != shape:
            applies, lag = self._terms[index]
            falls = kriging.matern if term.smooth else kriging.exponential
            self._last[index] = (
                shape,
                applies * falls(np.minimum(lag / term.range, FAR)),
            )
        return self._last[index][1]
