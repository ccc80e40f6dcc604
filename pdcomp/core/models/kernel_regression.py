"""The kernel-weighted mean. Leading axes are a batch of fits."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Floats, row_sums
from pdcomp.core.models.scales import SMALLEST


def nadaraya_watson(among: Floats, toward: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Kernel regression, and its leave-one-out residuals:

        w_j = c_j / sum(c),    e_i = y_i - sum_j K_ij y_j / sum_j K_ij,  over j != i

    ``among`` is K, (..., n, n): the kernel between the observations. Its diagonal is
    overwritten. ``toward`` is c, (..., n): that between them and the new point.
    Returns w, (..., n), and e, (..., n, response).

    Nadaraya, E. A. (1964). On estimating regression. Theory of Probability and its
    Applications 9, 141-142.
    Watson, G. S. (1964). Smooth regression analysis. Sankhyā A 26, 359-372.
    """
    np.einsum("...ii->...i", among)[...] = 0
    others = among @ y / np.maximum(row_sums(among), SMALLEST)[..., None]
    return toward / row_sums(toward)[..., None], y - others
