"""What the squared Hellinger distance, H2, says about the divergence."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats
from pdcomp.core.methods.neighbours import TIE

_LN2 = float(np.log(2))


def reach(kth: Floats, least_root: Floats) -> Floats:
    """The H2 beyond which no donor is a neighbour, if k donors lie within ``kth``.

    Each term obeys ``c * H2 <= JSD <= H2`` with ``c = 1 - (1 - ln 2) * (1 - r) ** 2``,
    where r is the smaller square root over the larger. So c is at least ln 2, and is
    near 1 when the radius is small beside ``least_root``, the root of the query's
    smallest part.
    """
    squared = (np.sqrt(kth) + 2 * TIE) ** 2
    gap = np.minimum(1, squared / (_LN2 * least_root**2 + 1e-300))
    return squared / (1 - (1 - _LN2) * gap)


def rounding(width: int, dtype: type[np.floating]) -> float:
    """An upper bound on the rounding error of H2 from matrix products."""
    return (2 * width + 12) * float(np.finfo(dtype).eps)
