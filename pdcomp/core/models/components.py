"""Variational principal components of a table whose cells have known weights.

    y[i, j] = size[i] + level[j] + f[i] . b[j] + error,    error ~ N(0, 1 / weight)

with size[i] ~ N(0, 1), factors f[i] ~ N(0, I), and normal levels and loadings b whose
variances are learnt. A row's effects are (1, size, f) and a part's (level, 1, b), so
their product is the fit. Each is a Bayesian regression on the other. A factor whose
loadings' variance falls to nothing is dropped, so the data choose the rank.

Bishop, C. M. (1999). Variational principal components. Proceedings of ICANN 99.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Floats
from pdcomp.core.models.poisson import Normal, Observed

# The factors to start from. A sweep costs the square of their number.
MOST_FACTORS = 12
# A factor goes once its loadings' squares are below this share of their variances. At
# 0.5, true factors of sparse tables go too, which costs those 5%.
LEAST_SIGNAL = 0.1
# Of a logarithm. Below, rates differ by 3%; above, by more than any count can show.
LEAST_VARIANCE, MOST_VARIANCE = 1e-3, 25.0


class Effects(NamedTuple):
    """The normal posterior of a vector for each row, or for each part."""

    mean: Floats  # (n, K)
    covariance: Floats  # (n, K, K)

    @property
    def variance(self) -> Floats:
        return np.einsum("nkk->nk", self.covariance)

    def squares(self) -> Floats:
        """The outer products of the means, (n, K, K)."""
        return self.mean[:, :, None] * self.mean[:, None, :]

    def mapped(self, matrix: Floats) -> Effects:
        matrix = matrix.astype(self.mean.dtype)
        return Effects(self.mean @ matrix, matrix.T @ self.covariance @ matrix)


def start(values: Floats, levels: Floats) -> tuple[Effects, Effects]:
    """Rows' and parts' effects from the plain principal components of residuals."""
    (n, width), dtype = values.shape, values.dtype
    values = values - values.mean(axis=0)
    values -= values.mean(axis=1, keepdims=True)
    rank = min(MOST_FACTORS, n - 1, width - 1)
    # A few steps of subspace iteration, from the columns that vary most.
    factors = values[:, np.argsort(-values.var(axis=0), kind="stable")[:rank]]
    for _ in range(4):
        factors = np.linalg.qr(values @ (values.T @ factors))[0]
    loadings = values.T @ factors / np.sqrt(n)
    rows = np.column_stack([np.ones(n), np.zeros(n), factors * np.sqrt(n)])
    parts = np.column_stack([levels, np.ones(width), loadings])

    def certain(mean: Floats) -> Effects:
        shape = len(mean), rank + 2, rank + 2
        return Effects(mean.astype(dtype), np.zeros(shape, dtype))

    return certain(rows), certain(parts)


def fitted(rows: Effects, parts: Effects) -> Normal:
    """Their products, with the variance to first order."""
    variance = _flat(rows.covariance) @ _flat(parts.squares()).T
    variance += _flat(rows.squares()) @ _flat(parts.covariance).T
    return Normal(rows.mean @ parts.mean.T, variance)


def rows_given(parts: Effects, observed: Observed) -> Effects:
    ones = np.ones_like(parts.mean[0, 1:])
    return _regress(observed, parts, 0, Normal(0 * ones, ones))


def parts_given(rows: Effects, observed: Observed, old: Effects | None) -> Effects:
    """The prior of the levels and loadings is their ``old`` spread over the parts."""
    centre, spread = np.zeros_like(rows.mean[0]), np.ones_like(rows.mean[0])
    if old is None:
        spread[0] = MOST_VARIANCE
    else:
        centre[0] = old.mean[:, 0].mean()
        spread = (np.square(old.mean - centre) + old.variance).mean(axis=0)
    prior = Normal(np.delete(centre, 1), np.delete(spread, 1) + LEAST_VARIANCE)
    return _regress(observed.transposed(), rows, 1, prior)


def principal(rows: Effects, parts: Effects) -> tuple[Effects, Effects]:
    """Turn the factors to their principal axes, and drop those without signal.

    Their products stay the same. Left to the sweeps, the turn would take hundreds.
    """

    def moments(effects: Effects) -> Floats:
        mean = effects.mean[:, 2:].astype(float)
        return mean.T @ mean / len(mean) + effects.covariance[:, 2:, 2:].mean(axis=0)

    root = np.linalg.cholesky(moments(rows))
    axes = np.linalg.eigh(root.T @ moments(parts) @ root)[1][:, ::-1]
    forward = np.eye(rows.mean.shape[1])
    forward[2:, 2:] = root @ axes
    turned = parts.mapped(forward)
    kept = np.square(turned.mean).sum(0) >= LEAST_SIGNAL * turned.variance.sum(0)
    kept[:2] = True
    back = np.linalg.inv(forward).T
    return rows.mapped(back[:, kept]), parts.mapped(forward[:, kept])


def _regress(observed: Observed, on: Effects, fixed: int, prior: Normal) -> Effects:
    """A Bayesian linear regression of each row on uncertain predictors u.

        covariance = inverse(sum(weight E[u u']) + 1 / prior variance)
        mean = covariance (sum(weight y E[u]) + prior mean / prior variance)

    Coefficient number ``fixed`` is 1, so its predictor is first taken from y.
    """
    weight, weighted = observed
    count, size = len(weight), on.mean.shape[1]
    free = np.delete(np.arange(size), fixed)
    moments = weight @ _flat(on.squares() + on.covariance)
    moments = moments.reshape(count, size, size)[:, free]
    inverse = np.linalg.inv(moments[:, :, free] + np.diag(1 / prior.variance))
    right = weighted @ on.mean[:, free] - moments[:, :, fixed]
    right += prior.mean / prior.variance
    mean = np.ones((count, size), weight.dtype)
    mean[:, free] = np.einsum("nkl,nl->nk", inverse, right)
    covariance = np.zeros((count, size, size), weight.dtype)
    covariance[:, free[:, None], free] = inverse
    return Effects(mean, covariance)


def _flat(matrices: Floats) -> Floats:
    return matrices.reshape(len(matrices), -1)
