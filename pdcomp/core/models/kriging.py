"""Simple and ordinary kriging, and three correlation functions.

Each function takes a batch of systems. For the method and the Matérn family, see
Rasmussen, C. E. and Williams, C. K. I. (2006). Gaussian Processes for Machine
Learning. MIT Press, sections 2.2, 4.2.1 and 5.4.2.
"""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, row_dots, row_sums

# A lone observation has 0 / 0 for a held-out residual. This makes that 0.
LEAST_PRECISION = 1e-9
SMALL = 16  # rows of a triangle; a larger one is inverted faster in halves


def exponential(lag: Floats) -> Floats:
    """exp(-h), the Matérn correlation of smoothness 1/2. ``lag`` is h, in ranges."""
    return np.exp(-lag)


def matern(lag: Floats) -> Floats:
    """(1 + h) exp(-h), the Matérn correlation of smoothness 3/2.

    The usual factor of sqrt(3) is taken into the range.
    """
    return (1 + lag) * np.exp(-lag)


def cauchy(lag: Floats) -> Floats:
    """1 / (1 + h): exp(-h / r), averaged over ranges with 1 / r exponential."""
    return 1 / (1 + lag)


def simple_weights(joint: Floats, size: int) -> Floats:
    """w = C^-1 c: w'y is the best linear predictor of a process with mean 0.

    ``joint`` is (pair, system), for the pairs ``triu_indices(size + 1)``. It holds C,
    the covariance of the observations with their nugget, and last c, their covariance
    with what is to be predicted. Returns (observation, system).

    Cholesky's method gives C = R'R and R'z = c, and then R w = z. For many small
    systems, a row of all at a time is twice as fast as LAPACK's one after another.
    """
    root, start = np.empty((size, size + 1, joint.shape[1])), 0
    for i in range(size):
        row = joint[start : (start := start + size + 1 - i)]
        row = row - np.einsum("kjs,ks->js", root[:i, i:], root[:i, i])
        np.divide(row, np.sqrt(row[0]), out=root[i, i:])
    weights = root[:, -1].copy()
    for i in reversed(range(size)):
        weights[i] /= root[i, i]
        weights[:i] -= root[:i, i] * weights[i]
    return weights


def ordinary(among: Floats, toward: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Ordinary kriging, for a process whose mean is constant but unknown.

    With C and c as above, P = C^-1, and m = P1 / 1'P1 the weights of the mean,

        Q = P - m (P1)',    w = m + Q c,    e_i = (Q y)_i / Q_ii

    Returns the weights w, (..., n), and e, (..., n, response): what each observation
    is missed by when it is kriged from the others.

    Dubrule, O. (1983). Cross validation of kriging in a unique neighborhood.
    Mathematical Geology 15, 687-699.
    """
    root = _invert_triangle(np.linalg.cholesky(among)).swapaxes(-1, -2)  # P = R R'
    sides = np.concatenate([np.ones_like(y[..., :1]), toward[..., None], y], axis=-1)
    solved = root @ (root.swapaxes(-1, -2) @ sides)
    ones = solved[..., 0]
    mean = ones / row_sums(ones)[..., None]
    solved = solved[..., 1:] - mean[..., None] * (ones[..., None, :] @ sides[..., 1:])
    precision = np.maximum(row_dots(root, root) - ones * mean, LEAST_PRECISION)
    return mean + solved[..., 0], solved[..., 1:] / precision[..., None]


def _invert_triangle(lower: Floats) -> Floats:
    """In place. [[A, 0], [B, D]] has the inverse [[A^-1, 0], [-D^-1 B A^-1, D^-1]].

    LAPACK's routine takes one matrix at a time, and SciPy lets no thread run meanwhile.
    """
    size = lower.shape[-1]
    if size <= SMALL:  # a row at a time: D is one number
        diagonal = np.einsum("...ii->...i", lower)
        inverse = 1 / diagonal
        lower *= -inverse[..., None]
        diagonal[...] = inverse
        for row in range(1, size):
            own = lower[..., row, None, :row]
            own[...] = own @ lower[..., :row, :row]
        return lower
    half = size // 2
    first, last = lower[..., :half, :half], lower[..., half:, half:]
    if size % 2:
        _invert_triangle(first)
        _invert_triangle(last)
    else:  # both in one batch
        quarters = lower.reshape(*lower.shape[:-2], 2, half, 2, half)
        _invert_triangle(np.einsum("...bibj->...bij", quarters))
    np.negative(last @ lower[..., half:, :half] @ first, out=lower[..., half:, :half])
    return lower
