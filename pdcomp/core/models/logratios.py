"""Log-ratio coordinates of rows, and the closed rows that they stand for.

Aitchison, J. (1986). The Statistical Analysis of Compositional Data. Chapman and Hall.
Egozcue, J. J., Pawlowsky-Glahn, V., Mateu-Figueras, G. and Barceló-Vidal, C. (2003).
Isometric logratio transformations for compositional data analysis. Mathematical
Geology 35, 279-300.
"""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats
from pdcomp.core.simplex import from_logs, log

# Below this, alpha times a logarithm loses digits, and the limit at 0 is exact.
TINY_ALPHA = 1e-100
# Within this of 0, 1 + alpha y is the rounding error of a part that was 0.
ROUNDING = 4 * float(np.finfo(float).eps)


def clr(values: Floats, alpha: float = 0.0) -> Floats:
    """log(x) - mean(log(x)); or (D C(x ** alpha) - 1) / alpha, whose limit that is."""
    logs = log(values)
    if abs(alpha) < TINY_ALPHA and not np.isinf(logs).any():
        return logs - logs.mean(axis=1, keepdims=True)
    logs *= alpha
    with np.errstate(invalid="ignore"):  # a row of zeros has no shares
        excess = np.expm1(logs - logs.max(axis=1, keepdims=True))
    mean = excess.mean(axis=1, keepdims=True)
    return (excess - mean) / (1 + mean) / alpha


def clr_inv(coordinates: Floats, alpha: float = 0.0) -> Floats:
    if abs(alpha) < TINY_ALPHA:
        return from_logs(coordinates)
    excess = alpha * coordinates
    least = -1.0 if alpha > 0 else ROUNDING - 1
    with np.errstate(divide="ignore"):
        logs = np.log1p(np.where(excess < ROUNDING - 1, least, excess))
    return from_logs(logs / alpha)


def helmert(centred: Floats) -> Floats:
    """Coordinate k sets the first k parts against the next; by running sums."""
    k = np.arange(1, centred.shape[1])
    return np.sqrt(k / (k + 1)) * (centred[:, :-1].cumsum(axis=1) / k - centred[:, 1:])


def helmert_inv(coordinates: Floats) -> Floats:
    k = np.arange(1, coordinates.shape[1] + 1)
    each = coordinates / np.sqrt(k * (k + 1))
    centred = np.zeros((len(each), len(k) + 1))
    centred[:, :-1] = each[:, ::-1].cumsum(axis=1)[:, ::-1]
    centred[:, 1:] -= k * each
    return centred


def pivot(centred: Floats) -> Floats:
    """Coordinate k sets part k against those after it: `helmert`, from the far end."""
    return -helmert(centred[:, ::-1])[:, ::-1]


def pivot_inv(coordinates: Floats) -> Floats:
    return helmert_inv(-coordinates[:, ::-1])[:, ::-1]


def contrasts(signs: Floats) -> Floats:
    """The balances sqrt(r s / (r + s)) log(g(plus) / g(minus)), as weights of logs.

    r and s count the parts on each side, and g is their geometric mean.
    """
    r, s = (np.sum(side, axis=1, keepdims=True) for side in (signs > 0, signs < 0))
    return signs / np.where(signs > 0, r, s) * np.sqrt(r * s / (r + s))


def variation(values: Floats) -> Floats:
    """var(log(x[i] / x[j])) over the rows that have both; NaN if fewer than two do."""
    logs, seen = log(values), (~np.isnan(values)).astype(float)
    # Neither centring changes a variance, and the squares then keep their digits.
    for axis in (0, 1):
        count = np.maximum(seen.sum(axis, keepdims=True), 1)
        logs -= np.nansum(logs, axis, keepdims=True) / count
    logs = np.nan_to_num(logs, copy=False)
    rows, sums = seen.T @ seen, logs.T @ seen
    rows[rows < 2] = np.nan
    result = np.square(logs).T @ seen - logs.T @ logs
    result += result.T
    result -= np.square(sums - sums.T) / rows
    np.fill_diagonal(result, 0)
    return np.maximum(result, 0, out=result) / (rows - 1)
