"""How far beyond its limit a cell with one bound can plausibly lie."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Floats, Ints

OUTER, LEAST_OUTER = 0.1, 5  # the share, and number, of values that show a tail's scale
# Of a tail's scale, below and above. With over 1, values above would have no mean.
WIDEST = np.array([[np.log(10)], [1.0]])
# A Pareto tail has 95% of its values within 3 scales. Outliers are commoner below.
SCALES = np.array([[6.0], [3.0]])


@dataclass(frozen=True)
class Reach:
    """By part, for the lower and the upper side: the outermost detected log, and how
    much further a cell may lie. The lower side is mirrored.

    Residuals with heavy tails would otherwise carry cells many powers of ten away.
    """

    outermost: Floats
    length: Floats

    @classmethod
    def fit(cls, logs: Floats, low: Floats, high: Floats) -> Reach:
        """From the detected logs, NaN elsewhere, and the bounds on all."""
        below = np.where(np.isinf(low), -high, -np.inf)
        above = np.where(np.isinf(high), low, -np.inf)
        sides = [map(_tail, -logs.T, below.T), map(_tail, logs.T, above.T)]
        found = np.array([list(side) for side in sides])
        return cls(found[..., 0], SCALES * np.minimum(found[..., 1], WIDEST))

    def cut(self, low: Floats, high: Floats, part: Ints) -> tuple[Floats, Floats]:
        """The bounds of some gaps, with one in place of each that is infinite."""
        (least, most), (down, up) = self.outermost[:, part], self.length[:, part]
        floor, ceiling = np.minimum(high, -least) - down, np.maximum(low, most) + up
        return np.where(np.isinf(low), floor, low), np.where(
            np.isinf(high), ceiling, high
        )


def _tail(logs: Floats, limits: Floats) -> tuple[float, float]:
    """The largest log, and Hill's scale, in which a cell counts up to its limit."""
    logs = np.sort(logs[~np.isnan(logs)])
    if not len(logs):
        return -np.inf, np.inf
    start = logs[-min(len(logs), 1 + max(LEAST_OUTER, int(OUTER * len(logs))))]
    excess = np.maximum(np.append(logs, limits) - start, 0).sum()
    # One more value, half a log out, keeps a heap of equal ones from allowing nothing.
    scale = (excess + 0.5) / (np.count_nonzero(logs > start) + 1)
    return logs[-1], scale
