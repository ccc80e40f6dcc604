"""The paper's method, row by row, sharing no code with the package."""

from decimal import Decimal, localcontext

import numpy as np


def jsd(x, y):
    """In 40 digits, so that ties and near ties can be told apart."""
    with localcontext(prec=40):
        x, y = ([Decimal(float(v)) for v in row] for row in (x, y))
        if not sum(y):
            return 2.0
        x, y = ([v / sum(row) for v in row] for row in (x, y))
        terms = (
            a * (2 * a / (a + b)).ln()
            for p, q in zip(x, y, strict=True)
            for a, b in [(p, q), (q, p)]
            if a
        )
        return max(0.0, float(sum(terms)))


def quick_jsd(x, y):
    if not y.sum():
        return 2.0
    x, y = x / x.sum(), y / y.sum()
    middle = (x + y) / 2
    return max(0, sum(v[v > 0] @ np.log(v[v > 0] / middle[v > 0]) for v in (x, y)))


def weights(divergences, k):
    roots = np.sqrt(divergences)
    k = min(k, len(roots))
    kth = np.sort(roots)[k - 1]
    tied = np.abs(roots - kth) <= 1e-12
    nearer = (roots < kth) & ~tied
    return (nearer + tied * (k - nearer.sum()) / tied.sum()) / k


def frechet_mean(rows, weight, alpha):
    rows = rows / rows.sum(axis=1, keepdims=True)
    if alpha == 0:
        mean = np.exp(weight @ np.log(rows))
    else:
        powers = rows**alpha
        mean = (weight @ (powers / powers.sum(axis=1, keepdims=True))) ** (1 / alpha)
    return mean / mean.sum()


def impute_row(row, donors, k, alpha, total, jsd=jsd):
    gap = np.isnan(row)
    known = row[~gap]
    remainder = None if total is None else total - known.sum()
    if gap.all() or (total is None and not known.any()):
        return row
    if total is not None and remainder < 1e-15 * total:
        return np.where(gap, 0, row)
    if total is not None and gap.sum() == 1:
        return np.where(gap, remainder, row)
    if not len(donors):
        return row

    def mean_of(donors):
        x, seen = known, donors[:, ~gap]
        if total is not None and (len(known) == 1 or not known.any()):
            x = np.append(known, remainder)
            seen = np.column_stack([seen, donors[:, gap].sum(axis=1)])
        return frechet_mean(donors, weights([jsd(x, y) for y in seen], k), alpha)

    mean = mean_of(donors)
    if total is None:
        if not mean[~gap].any():
            return row
        return np.where(gap, mean * known.sum() / mean[~gap].sum(), row)
    if not mean[gap].any():
        others = donors[donors[:, gap].any(axis=1)]
        mean = mean_of(others) if len(others) else np.ones(len(row))
    return np.where(gap, mean * remainder / mean[gap].sum(), row)


def impute(values, k, alpha, total, jsd=jsd):
    donors = values[values.sum(axis=1) > 0]
    return np.array(
        [
            impute_row(row, donors, k, alpha, total, jsd)
            if np.isnan(row).any()
            else row
            for row in values
        ]
    )
