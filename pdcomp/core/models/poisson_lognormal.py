"""Counts whose logarithmic rates follow a factor model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pdcomp.core.arrays import Bools, Floats, Ints, slices
from pdcomp.core.workers import Workers

# The factors to start from. Those that the counts do not support are dropped, and a
# sweep costs the square of their number.
MOST_FACTORS = 12
# Passes over the table, to learn the model and to place rows in it. On 25 real tables,
# three times as many gained 0.3%.
SWEEPS, SWEEPS_TO_PLACE = 20, 6
# Until then the loadings have the prior N(0, 1). Those of the start are too small where
# counts are sparse, and a prior learnt from them would drop true factors: it costs 2%.
WARM_UP = 5
# All cells are updated at once, which overshoots unless each keeps some of its past.
DAMPING = 0.3
# A factor goes once its loadings' squares are below this share of their variances.
LEAST_SIGNAL = 0.1
# A part's own variance is drawn toward that of all parts, as by so many deep counts.
PRIOR_ROWS = 5.0
# Its range. Below, rates differ by 3%; above, by more than any count can show.
LEAST_VARIANCE, MOST_VARIANCE = 1e-3, 25.0
# No cell fixes its own fit wholly; this keeps 1 / (1 - leverage) within rounding.
MOST_LEVERAGE = 0.95
CELLS_IN_CACHE = 2**15
# The integrand is nearly normal about its mode, so few nodes serve.
NODES, WEIGHTS = (a.tolist() for a in np.polynomial.hermite_e.hermegauss(7))


class Normal(NamedTuple):
    mean: Floats
    variance: Floats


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


class Term(NamedTuple):
    """A known trait of the rows: a grouping, or a number with a single level."""

    level: Ints  # -1 for none
    value: Floats  # (n, 1) 1 for a grouping


class Rates(NamedTuple):
    """What all *other* cells say about z."""

    cells: Normal  # (n, D)
    rows: Normal  # (n, K) the rows' effects


class _Sites(NamedTuple):
    """Each count as a normal observation y of its linear predictor."""

    weight: Floats  # 1 / variance; 0 for a gap
    weighted: Floats  # y / variance


@dataclass(frozen=True)
class PoissonLognormal:
    """The Poisson-lognormal distribution, with a covariance of low rank plus noise.

        x[i, j] ~ Poisson(exp(z[i, j]))
        z[i, j] = log(n[i]) + size[i] + level[j] + f[i] . b[j] + u[i] . a[j] + e[i, j]

    n[i] is the row's sum, and size[i] ~ N(0, 1) frees the model from it where the row
    has gaps. The factors f[i] ~ N(0, I) and loadings b[j, k] ~ N(0, t[k]) say which
    parts go together. u[i] holds the row's known terms, whose effects a are normal
    with a variance t for each term, and e[i, j] ~ N(0, s[j]) is the rest (Aitchison
    and Ho 1989; Chiquet et al. 2018).

    Expectation propagation (Minka 2001) turns each count into a normal observation.
    Rows and parts are then regressed on each other in turn, and the variances s and t
    maximize the approximate marginal likelihood. So the counts set the shrinkage, and
    the rank too: a factor whose t falls to nothing is dropped (Bishop 1999).

    Aitchison, J. and Ho, C. H. (1989). The multivariate Poisson-log normal
    distribution. Biometrika 76, 643-653.
    Bishop, C. M. (1999). Variational principal components. Proceedings of ICANN 99.
    Chiquet, J., Mariadassou, M. and Robin, S. (2018). Variational inference for
    probabilistic Poisson PCA. Annals of Applied Statistics 12, 2674-2698.
    Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference.
    Proceedings of UAI 17, 362-369.
    """

    # (level, 1, b), whose product with a row's (1, size, f) is the linear predictor.
    parts: Effects
    noise: Floats  # (D,) s
    terms: tuple[Normal, ...]  # each (levels + 1, D) a; the last line is the prior

    @property
    def rank(self) -> int:
        return self.parts.mean.shape[1] - 2

    @classmethod
    def fit(
        cls, counts: Floats, terms: list[Term], workers: Workers
    ) -> tuple[PoissonLognormal, Rates]:
        """Each row needs a count above 0. NaN is a gap."""
        model, rows = _start(counts, terms)
        offset, sites = _offset(counts), _no_sites(counts)
        cells = model._fitted(rows, model._known(offset, terms))

        def sweep(number: int) -> None:
            nonlocal model, rows, cells
            squares, precision = _observe(counts, cells, model.noise, sites, workers)
            rest = _less(sites, model._known(offset, terms).mean)
            rows = model._rows(sites.weight, rest)
            prior = _prior_of(model.parts, learnt=number >= WARM_UP)
            parts = _regress(sites.weight.T, rest.T, rows, 1, prior)
            rows, parts = _principal(rows, parts)
            effects = _backfit(model.terms, terms, sites.weight, rest, rows, parts)
            # The start has seen each cell, so its residuals say nothing yet.
            noise = _noise(model.noise, squares, precision) if number else model.noise
            model = cls(parts, noise, effects)
            cells = _left_out(model._fitted(rows, model._known(offset, terms)), sites)

        workers.serial().map(sweep, range(SWEEPS), "modelling counts")
        return model, model._rates(cells, rows)

    def predict(self, counts: Floats, terms: list[Term]) -> Rates:
        """Place rows in the model. None depends on the others."""
        known, sites = self._known(_offset(counts), terms), _no_sites(counts)
        rows = self._rows(sites.weight, sites.weighted)
        cells, squares = self._fitted(rows, known), _flat(self.parts.squares()).T
        # Without gaps the size is near 0, and a start that doubts it takes longer.
        cells.variance[:] -= 1
        for _ in range(SWEEPS_TO_PLACE):
            _observe(counts, cells, self.noise, sites, Workers())
            rows = self._rows(sites.weight, _less(sites, known.mean))
            # Only the row's effects are fitted here, so only they give leverage.
            whole, own = self._fitted(rows, known), _flat(rows.covariance) @ squares
            cells = _left_out(Normal(whole.mean, own), sites)
            cells.variance[:] += whole.variance - own
        return self._rates(cells, rows)

    def scores(
        self, rows: Normal, terms: list[Term], rng: np.random.Generator
    ) -> Floats:
        """A standard normal for each cell, correlated as the errors of z are.

        Cells share the errors of their row's effects, their part's, and their terms'.
        """

        def error(variance: Floats) -> Floats:
            return np.sqrt(variance) * rng.standard_normal(variance.shape)

        parts = self.parts
        variance = rows.variance @ np.square(parts.mean).T
        variance += np.square(rows.mean) @ parts.variance.T + self.noise
        errors = error(rows.variance) @ parts.mean.T
        errors += rows.mean @ error(parts.variance).T
        errors += error(np.broadcast_to(self.noise, errors.shape))
        for effect, (level, value) in zip(self.terms, terms, strict=True):
            errors += value * error(effect.variance)[level]
            variance += value**2 * effect.variance[level]
        return errors / np.sqrt(variance)

    def _known(self, offset: Floats, terms: list[Term]) -> Normal:
        mean, variance = offset, 0 * offset
        for effect, (level, value) in zip(self.terms, terms, strict=True):
            mean = mean + value * effect.mean[level]
            variance = variance + value**2 * effect.variance[level]
        return Normal(mean, variance)

    def _fitted(self, rows: Effects, known: Normal) -> Normal:
        """The linear predictor, z without e. Its variance is to first order."""
        mean = rows.mean @ self.parts.mean.T
        mean += known.mean
        variance = _flat(rows.covariance) @ _flat(self.parts.squares()).T
        variance += _flat(rows.squares()) @ _flat(self.parts.covariance).T
        variance += known.variance
        return Normal(mean, variance)

    def _rows(self, weight: Floats, weighted: Floats) -> Effects:
        ones = np.ones(self.rank + 1, weight.dtype)
        return _regress(weight, weighted, self.parts, 0, Normal(0 * ones, ones))

    def _rates(self, cells: Normal, rows: Effects) -> Rates:
        cells = Normal(cells.mean, cells.variance + self.noise)
        return Rates(cells, Normal(rows.mean, rows.variance.copy()))


def tilt(counts: Floats, prior: Normal) -> tuple[Floats, Floats]:
    """The derivatives g and -h of log p(x | m) in the mean m of z ~ N(m, v).

        g = (E[z | x] - m) / v = x - E[exp z | x],    h = Cov[z, exp z | x] / v

    by Gauss-Hermite quadrature about the mode of z, which is log(w / v) where
    w + log(w) = log(v) + m + v x.
    """
    mean, variance = prior
    log_variance = np.log(variance)
    # Further down, exp underflows in single precision.
    target = np.maximum(log_variance + mean + variance * counts, -60)
    w = np.maximum(target, 0) + np.log1p(np.exp(-np.abs(target)))
    for _ in range(3):  # Newton's steps, to 6 digits
        w *= (1 + target - np.log(w)) / (1 + w)
    rate, width = w / variance, np.sqrt(variance / (1 + w))
    mass, shift, rise, both = np.zeros((4, *mean.shape), mean.dtype)
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        step = node * width
        grown = np.expm1(step)
        # The bound is for rounding under huge counts: 0 is the true limit there.
        density = weight * np.exp(np.minimum(rate * (step + step**2 / 2 - grown), 9))
        mass += density
        shift += density * step
        density *= grown
        rise += density
        both += density * step
    shift, rise = shift / mass, rise / mass
    moved = np.log(w) - log_variance + shift - mean
    slope = np.where(counts > 0, moved / variance, -rate * (1 + rise))
    return slope, rate * (both / mass - shift * rise) / variance


def _start(counts: Floats, terms: list[Term]) -> tuple[PoissonLognormal, Effects]:
    """Principal components of the logarithms of count over expected count."""
    (n, width), dtype = counts.shape, counts.dtype
    sums = np.nansum(counts, axis=1, keepdims=True)
    # Half a count stands in for none, as in the empirical logit.
    share = (np.nansum(counts, axis=0) + 0.5) / (sums * ~np.isnan(counts)).sum(
        0, initial=1
    )
    logs = np.nan_to_num(np.log((counts + 0.5) / (sums * share + 0.5)), copy=False)
    logs -= logs.mean(axis=0)
    logs -= logs.mean(axis=1, keepdims=True)
    rank = min(MOST_FACTORS, n - 1, width - 1)
    # A few steps of subspace iteration, from the columns that vary most.
    factors = logs[:, np.argsort(-logs.var(axis=0), kind="stable")[:rank]]
    for _ in range(4):
        factors = np.linalg.qr(logs @ (logs.T @ factors))[0]
    root = float(np.sqrt(n))
    rows = np.column_stack([np.ones(n), np.zeros(n), factors * root])
    parts = np.column_stack([np.log(share), np.ones(width), logs.T @ factors / root])
    effects = [
        Effects(mean.astype(dtype), np.zeros((len(mean), rank + 2, rank + 2), dtype))
        for mean in (rows, parts)
    ]
    none = [np.zeros((term.level.max() + 2, width), dtype) for term in terms]
    known = tuple(Normal(zeros, zeros + 1) for zeros in none)
    return PoissonLognormal(effects[1], np.ones(width, dtype), known), effects[0]


def _offset(counts: Floats) -> Floats:
    return np.log(np.nansum(counts, axis=1, keepdims=True))


def _no_sites(counts: Floats) -> _Sites:
    return _Sites(np.zeros_like(counts), np.zeros_like(counts))


def _observe(
    counts: Floats,
    cells: Normal,
    noise: Floats,
    sites: _Sites,
    workers: Workers,
) -> Floats:
    """Update the sites in place. Returns each part's sums of g ** 2 and of h."""

    def update(rows: slice) -> Floats:
        mean, variance = cells.mean[rows], cells.variance[rows]
        seen: Bools = ~np.isnan(x := counts[rows])
        g, h = tilt(np.where(seen, x, 0), Normal(mean, variance + noise))
        g *= seen
        h *= seen
        # h < 1 / (variance + noise), but for the error of the quadrature.
        gain = 1 / np.maximum(1 - h * variance, noise / (variance + noise))
        kept = DAMPING * (sites.weight[rows] > 0).astype(h.dtype)
        for site, new in zip(sites, (h, h * mean + g), strict=True):
            site[rows] = kept * site[rows] + (1 - kept) * gain * new
        return np.stack([np.square(g).sum(axis=0), h.sum(axis=0)])

    blocks = slices(len(counts), CELLS_IN_CACHE // counts.shape[1])
    return np.sum(workers.quiet().map(update, blocks), axis=0)


def _less(sites: _Sites, known: Floats) -> Floats:
    return sites.weighted - sites.weight * known


def _regress(
    weight: Floats, weighted: Floats, on: Effects, fixed: int, prior: Normal
) -> Effects:
    """A Bayesian linear regression of each row on uncertain predictors.

    Coefficient number ``fixed`` is 1, and the others have this prior.
    """
    count, size = len(weight), on.mean.shape[1]
    free = np.delete(np.arange(size), fixed)
    moments = (on.squares() + on.covariance).reshape(-1, size * size)
    moments = (weight @ moments).reshape(count, size, size)[:, free]
    precision = moments[:, :, free] + np.diag(1 / prior.variance)
    right = weighted @ on.mean[:, free] - moments[:, :, fixed]
    inverse = np.linalg.inv(precision)
    mean = np.ones((count, size), weight.dtype)
    mean[:, free] = np.einsum(
        "nkl,nl->nk", inverse, right + prior.mean / prior.variance
    )
    covariance = np.zeros((count, size, size), weight.dtype)
    covariance[:, free[:, None], free] = inverse
    return Effects(mean, covariance)


def _prior_of(parts: Effects, *, learnt: bool) -> Normal:
    """For the levels and loadings: their present distribution over the parts."""
    centre = np.zeros_like(parts.mean[0])
    centre[0] = parts.mean[:, 0].mean()
    spread = (np.square(parts.mean - centre) + parts.variance).mean(axis=0)
    if not learnt:
        spread[0], spread[2:] = MOST_VARIANCE, 1
    return Normal(np.delete(centre, 1), np.delete(spread, 1) + LEAST_VARIANCE)


def _principal(rows: Effects, parts: Effects) -> tuple[Effects, Effects]:
    """Turn the factors to their principal axes, and drop those without signal.

    The linear predictor stays, and the priors fit best so: left to the sweeps, the turn
    would take hundreds.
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


def _backfit(
    old: tuple[Normal, ...],
    terms: list[Term],
    weight: Floats,
    rest: Floats,
    rows: Effects,
    parts: Effects,
) -> tuple[Normal, ...]:
    """Each term's effects in turn, on what all else leaves of the weighted sites."""
    if not terms:
        return ()
    rest, new = rest - weight * (rows.mean @ parts.mean.T), []
    for effect, (level, value) in zip(old, terms, strict=True):
        some = np.flatnonzero(level >= 0)
        shape = len(effect.mean), len(level)
        design = csr_array((value[some, 0], (level[some], some)), shape=shape)
        precision, prior = design.power(2) @ weight, effect.variance[-1, 0]
        right = design @ rest + precision * effect.mean
        # MacKay's step for the variance. The 1 is for a table that tells nothing.
        variance = 1 / (precision + 1 / prior)
        prior = np.square(variance * right).sum() / (np.sum(variance * precision) + 1)
        variance = 1 / (precision + 1 / prior.clip(LEAST_VARIANCE, MOST_VARIANCE))
        new.append(Normal(variance * right, variance))
        rest -= weight * (design.T @ (new[-1].mean - effect.mean))
    return tuple(new)


def _noise(old: Floats, squares: Floats, precision: Floats) -> Floats:
    """A step toward sum(g ** 2) = sum(h), where the marginal likelihood peaks."""
    squares, rows = old**2 * squares, old * precision
    trust = rows / (rows + PRIOR_ROWS)
    typical = np.exp(np.sum(trust * np.log(old)) / np.sum(trust))
    new = (squares + PRIOR_ROWS * typical) / (rows + PRIOR_ROWS)
    return np.clip(new, LEAST_VARIANCE, MOST_VARIANCE)


def _flat(matrices: Floats) -> Floats:
    return matrices.reshape(len(matrices), -1)


def _left_out(fit: Normal, sites: _Sites) -> Normal:
    """Take each cell's own observation out of its fit, by its leverage."""
    leverage = fit.variance * sites.weight
    # In place: these are the largest arrays.
    rest = np.maximum(leverage, MOST_LEVERAGE)
    np.divide(MOST_LEVERAGE, rest, out=rest)
    leverage *= rest
    rest *= fit.variance
    rest *= sites.weighted
    np.subtract(fit.mean, rest, out=rest)
    np.subtract(1, leverage, out=leverage)
    rest /= leverage
    return Normal(rest, np.divide(fit.variance, leverage, out=leverage))
