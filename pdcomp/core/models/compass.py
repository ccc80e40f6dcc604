"""Compass search: a minimum on a coarse grid, without derivatives.

Kolda, T. G., Lewis, R. M. and Torczon, V. (2003). Optimization by direct search. SIAM
Review 45, 385-482.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

Point = TypeVar("Point", bound=Hashable)

STRIDE = 4.0  # by which a variance or a range moves; predictions hardly feel less
MOST_ROUNDS = 12  # enough to move one by a factor of 17 million


def search(
    start: Point,
    moves: Sequence[Callable[[Point], Iterable[Point]]],
    loss: Callable[[Point], float],
    tolerance: float,
) -> tuple[Point, float]:
    """Take the best move of each kind in turn, until a round saves too little."""
    tried, best = {start: loss(start)}, start
    for _ in range(MOST_ROUNDS):
        before = tried[best]
        for kind in moves:
            tried |= {point: loss(point) for point in kind(best) if point not in tried}
            # Rounded, so that a change of units breaks no tie.
            best = min(tried, key=lambda point: round(tried[point], 6))
        if not tried[best] < before - tolerance:
            break
    return best, tried[best]
