"""Draw a response from a regression and the residuals of like rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.models.ridge import Ridge

# A range from K values covers about 1 / K too little, but a larger pool mixes rows
# whose residuals differ in spread. Of a part with zeros, few rows are alike.
POOL, POOL_WITH_ZEROS = 50, 25
LEAST_UNUSED = 0.1  # 1 - h; a residual of more leverage is too near 0 to be restored
MOST_CORRELATION = 0.99  # an estimate may exceed 1


class Footing(NamedTuple):
    """Makes rows of any size comparable: a response y counts as unit * y + shift.

    Its variance is taken to fall with unit^2, which is its weight in the regression.
    """

    unit: Floats | float = 1.0
    shift: Floats | float = 0.0


class Luck(NamedTuple):
    """The random numbers of some draws, each with the draw as its first axis."""

    weights: Floats  # by row
    u: Floats  # by new row, uniform
    z: Floats  # by new row, standard normal
    blur: Floats  # by row and then new row, standard normal


@dataclass(frozen=True)
class Matching:
    """Local residual draws (Schenker and Taylor 1996), in a Bayesian bootstrap.

    For each draw, with weights w_i ~ Exp(1) on the rows (Rubin 1981):

    1. Fit f(x) = offset + a + x b to y by weighted ridge regression, with penalty 1.
       The caller scales each column of x for the shrinkage that it wants.
    2. For a new row, pool the K rows whose predictions lie nearest to f(x). All are
       first blurred by a prediction's mean standard error: among rows that are alike,
       an offset that left the row out would else tell its residual.
    3. Take from the pool the u-th weighted quantile of r_i = e_i / sqrt(1 - h_i), the
       residuals restored for their leverage. The draw is f(x) + r_i + s z sqrt(3 / n),
       with s the pool's spread and z standard normal. From n normal values, the
       predictive t distribution has about 1 + 3 / n times their variance.
    4. If y_i lies at an end of the response's range, or the draw beyond one, the draw
       is y_i itself: predictive mean matching (Little 1988). So zeros keep their share.

    Little, R. J. A. (1988). Missing-data adjustments in large surveys. Journal of
    Business & Economic Statistics 6, 287-296.
    Rubin, D. B. (1981). The Bayesian bootstrap. Annals of Statistics 9, 130-134.
    Schenker, N. and Taylor, J. M. G. (1996). Partially parametric techniques for
    multiple imputation. Computational Statistics & Data Analysis 22, 425-446.
    """

    x: Floats  # (row, column)
    offset: Floats
    y: Floats
    ends: tuple[float, float] = (-np.inf, np.inf)
    footing: Footing = field(default_factory=Footing)
    block_size: float = 1.0  # rows that err alike count as one, in K, n and h

    def fit(self, weights: Floats | None = None) -> Ridge:
        precision = np.square(self.footing.unit) * np.ones(len(self.y))
        weights = precision / precision.mean() * (1 if weights is None else weights)
        return Ridge.fit(self.x, (self.y - self.offset)[:, None], 1.0, weights)

    def held_out_error(self, fit: Ridge) -> float:
        """The sum of squares, had each block been left out in turn (PRESS)."""
        return float(
            np.square(self.footing.unit * fit.residuals[:, 0] / self._unused(fit)).sum()
        )

    def _unused(self, fit: Ridge) -> Floats:
        return np.maximum(1 - self.block_size * fit.leverage, LEAST_UNUSED)

    def draw(self, x: Floats, offset: Floats, footing: Footing, luck: Luck) -> Floats:
        """By (draw, new row), as are the arguments."""
        weights, u, z, blur = luck
        fit, count, (unit, shift) = self.fit(weights), len(self.y), self.footing
        residuals = fit.residuals[..., 0] / np.sqrt(self._unused(fit))
        ours = offset + fit.predict(x)[..., 0]
        blur = blur * np.sqrt(fit.leverage.mean(1) * residuals.var(1))[:, None]
        theirs = unit * (self.y - fit.residuals[..., 0] + blur[:, :count]) + shift
        places = footing.unit * (ours + blur[:, count:]) + footing.shift
        residuals *= unit
        size = POOL if np.isinf(self.ends[0]) else POOL_WITH_ZEROS
        donor, spread = np.empty(u.shape, dtype=np.intp), np.empty(u.shape)
        for draw, near in enumerate(places):
            pools, pool = _pools(theirs[draw], near, round(size * self.block_size))
            own = residuals[draw, pools]
            pools = np.take_along_axis(pools, own.argsort(axis=1), axis=1)
            donor[draw] = pools.take(_quantile(weights[draw, pools], pool, u[draw]))
            spread[draw] = own.std(axis=1)[pool]
        extra = spread * z * np.sqrt(3 * self.block_size / count)
        drawn = ours + (np.take_along_axis(residuals, donor, 1) + extra) / footing.unit
        (low, high), lent = self.ends, self.y[donor]
        inside = (np.minimum(drawn, lent) > low) & (np.maximum(drawn, lent) < high)
        return np.where(inside, drawn, lent)

    def correlation(self, block: Ints) -> float:
        """Of the residuals' normal scores, between two rows of one block."""
        sizes = np.bincount(block)
        if not (pairs := sizes @ (sizes - 1)):
            return 0.0
        _, rank, ties = np.unique(self.fit().residuals[:, 0], False, True, True)
        scores = ndtri((ties.cumsum() - ties / 2) / len(block))[rank]
        products = np.square(np.bincount(block, scores)).sum() - scores @ scores
        return float(np.clip(products / pairs, 0, MOST_CORRELATION))


def _pools(theirs: Floats, ours: Floats, size: int) -> tuple[Ints, Ints]:
    """The distinct sets of nearest rows, and which is each of ours."""
    order, size = np.argsort(theirs), min(size, len(theirs))
    ranked = theirs[order]
    # A window moves on by one where its first row and the next are equally far.
    first = np.searchsorted((ranked[: len(ranked) - size] + ranked[size:]) / 2, ours)
    used = np.bincount(first) > 0
    pools = order[np.flatnonzero(used)[:, None] + np.arange(size)]
    return pools, np.cumsum(used)[first] - 1


def _quantile(weights: Floats, pool: Ints, u: Floats) -> Ints:
    """Where in the flattened (pool, rank) each pool's weights first add up to u."""
    size = weights.shape[1]
    reached = np.cumsum(weights / weights.sum(axis=1, keepdims=True))
    return np.searchsorted(reached, pool + u).clip(pool * size, (pool + 1) * size - 1)
