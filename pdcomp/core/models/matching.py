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
    """Makes rows of any size comparable.

    A residual r counts as unit * r, so a row has the weight unit^2 in the regression.
    Rows are matched on stretch * y + shift.
    """

    unit: Floats | float = 1.0
    stretch: Floats | float = 1.0
    shift: Floats | float = 0.0

    def place(self, y: Floats) -> Floats:
        return self.stretch * y + self.shift


class Luck(NamedTuple):
    """The random numbers of some draws, each with the draw as its first axis."""

    weights: Floats | None  # by row; None for a mean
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
    3. Restore each residual for its leverage, r_i = e_i / sqrt(1 - h_i), and take the
       pool's u-th quantile of them. The draw is f(x) + r_i. Row i has a chance in
       proportion to w_i m_i, as in the weighted hot deck (Rao and Shao 1992), where the
       mass m_i is how much a residual moves its amount. For y = log(amount), the mean
       draw is then a ratio estimate, exp(f(x)) sum(amount_i) / sum(exp(f(x_i))), which
       keeps sums although small rows miss by larger factors than large ones.
    4. If there are only n < K rows, add normal noise with 3 / n times their
       variance: the predictive t distribution of n values has about so much more.
    5. If y_i lies at an end of the response's range, or the draw beyond one, the draw
       is y_i: predictive mean matching (Little 1988). So zeros keep their share. A y_i
       that is at no end is first put in the new row's unit.

    For a mean, w_i = 1, r_i = e_i and step 4 is left out: the smearing estimate (Duan
    1983). The model's uncertainty belongs in a range, but would inflate a mean of e^y.

    Duan, N. (1983). Smearing estimate: a nonparametric retransformation method. JASA
    78, 605-610.
    Little, R. J. A. (1988). Missing-data adjustments in large surveys. Journal of
    Business & Economic Statistics 6, 287-296.
    Rao, J. N. K. and Shao, J. (1992). Jackknife variance estimation with survey data
    under hot deck imputation. Biometrika 79, 811-822.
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
    mass: Floats | float = 1.0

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
        count, unit = len(self.y), np.broadcast_to(self.footing.unit, self.y.shape)
        fit = self.fit(weights)
        ours = offset + fit.predict(x)[..., 0]
        residuals = fit.residuals[..., 0]
        fitted = self.y - residuals
        if weights is not None:
            residuals = residuals / np.sqrt(self._unused(fit))
        blur = blur * np.sqrt(fit.leverage.mean(-1) * residuals.var(-1))[..., None]
        theirs = self.footing.place(fitted + blur[:, :count])
        places = footing.place(ours + blur[:, count:])
        residuals = np.broadcast_to(residuals * unit, theirs.shape)
        chances = self.mass * (np.ones(theirs.shape) if weights is None else weights)
        size = POOL if np.isinf(self.ends[0]) else POOL_WITH_ZEROS
        donor = np.empty(u.shape, dtype=np.intp)
        for draw, near in enumerate(places):
            pools, pool = _pools(theirs[draw], near, round(size * self.block_size))
            ranked = residuals[draw].take(pools).argsort(axis=1)
            pools = np.take_along_axis(pools, ranked, axis=1)
            picks = _quantile(chances[draw].take(pools), pool, u[draw])
            donor[draw] = pools.take(picks)
        missed = np.take_along_axis(residuals, donor, 1)
        if weights is not None and (n := count / self.block_size) < size:
            missed += z * np.sqrt(3 / n * residuals.var(axis=1, keepdims=True))
        drawn = ours + missed / footing.unit
        (low, high), lent = self.ends, self.y[donor]
        inside = (np.minimum(drawn, lent) > low) & (np.maximum(drawn, lent) < high)
        alike = np.minimum(lent * unit[donor] / footing.unit, high)
        return np.where(inside, drawn, np.where(lent < high, alike, high))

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
