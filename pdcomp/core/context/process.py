"""Kriging over entities, time and space, from each row's nearest donors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.context.neighbours import Sites
from pdcomp.core.data.context import NO_LABEL

ROUNDS = 4
STRIDE = 4.0  # the factor by which the search moves a sill or a range
MOST_SILL = 1e6


class Term(NamedTuple):
    """One summand of a covariance. The sill is in units of the nugget."""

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
    """Some rows, each with its neighbours, and the distances among them all."""

    def __init__(self, donors: Sites, rows: Sites, near: Ints) -> None:
        used = np.pad(near >= 0, ((0, 0), (0, 1)), constant_values=True)
        both = used[:, :, None] & used[:, None]

        def pairs(name: str) -> tuple[np.ndarray, np.ndarray]:
            theirs, own = getattr(donors, name)[near], getattr(rows, name)[:, None]
            points = np.concatenate([theirs, own], axis=1)
            return points[:, :, None], points[:, None]

        def lags(name: str) -> Floats:
            left, right = pairs(name)
            squares = sum(
                (left[..., i] - right[..., i]) ** 2 for i in range(left.shape[-1])
            )
            return np.sqrt(squares)

        # For each term: where it applies, the distances, and where its search starts.
        terms: list[tuple[np.ndarray, Floats, Term]] = []
        if rows.time.shape[1]:
            time = lags("time")
            terms.append((both, time, Term(0.25, 1) if rows.has_series else Term(4, 8)))
        if rows.has_series:
            left, right = pairs("entity")
            same = both & ((left == right) & (left != NO_LABEL))[..., 0]
            terms += [(same, time, Term(16, 32)), (same, np.zeros(1), Term(4))]
        if rows.place.shape[1]:
            terms.append((both, lags("place"), Term(4, 32)))
        self.start: Covariance = tuple(term for *_, term in terms)
        self._terms = [(on & ~np.isnan(lag), np.fmax(lag, 0)) for on, lag, _ in terms]
        self._last: dict[int, tuple[Term, Floats]] = {}

    def weights(self, covariance: Covariance) -> Floats:
        """(row, neighbour), by simple kriging."""
        joint = sum(
            term.sill * self._correlation(i, term) for i, term in enumerate(covariance)
        )
        assert isinstance(joint, np.ndarray)
        among = joint[:, :-1, :-1] + np.eye(joint.shape[1] - 1)
        return np.linalg.solve(among, joint[:, :-1, -1:])[..., 0]

    def _correlation(self, index: int, term: Term) -> Floats:
        shape = term._replace(sill=1)
        if index not in self._last or self._last[index][0] != shape:
            applies, lag = self._terms[index]
            lag = lag / term.range
            falls = np.exp(-lag) * (1 + lag) if term.smooth else np.exp(-lag)
            self._last[index] = shape, applies * falls
        return self._last[index][1]


def search(
    start: Covariance, errors: Callable[[Covariance], Floats]
) -> dict[Covariance, Floats]:
    """Move a term at a time toward the least summed error; return all trials."""
    tried = {start: errors(start)}
    best = start
    for _ in range(ROUNDS):
        before = tried[best].sum()
        for index in range(len(start)):
            for term in best[index].moves():
                moved = (*best[:index], term, *best[index + 1 :])
                if moved not in tried:
                    tried[moved] = errors(moved)
            best = min(tried, key=lambda covariance: round(tried[covariance].sum(), 9))
        if tried[best].sum() > 0.998 * before:
            break
    return tried
