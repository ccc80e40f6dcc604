"""What the squared Hellinger distance, H2, says about the divergence."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats
from pdcomp.core.methods.neighbours import TIE

_LN2 = float(np.log(2))


def reach(kth: Floats, least_root: Floats, their_root: Floats | float = 0.0) -> Floats:
    """The H2 beyond which no donor is a neighbour, if k donors lie within ``kth``.

    Each term obeys ``max(ln 2, 1 - u ** 2 / 3) * H2 <= JSD <= H2``, where u is the
    difference of the two square roots over their sum. So the bound is tight where the
    radius is small beside the roots of the query's and the donor's smallest parts.
    """
    squared = (np.sqrt(kth) + 2 * TIE) ** 2
    radius = np.sqrt(squared / _LN2)
    smaller = np.maximum(np.minimum(least_root, their_root), least_root - radius)
    return squared / np.maximum(_LN2, 1 - (radius / (2 * smaller + radius)) ** 2 / 3)


def rounding(width: int, dtype: type[np.floating]) -> float:
    """An upper bound on the rounding error of H2 from matrix products.

    Each of the two loses up to ``width`` eps; 12 covers the roots, squares and ratio.
    """
    return (2 * width + 12) * float(np.finfo(dtype).eps)
