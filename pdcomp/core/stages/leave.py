"""Open again the gaps that are to stay.

They were filled like any other, so they keep their share of every total.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcomp.core.arrays import Bools
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.status import UNFILLED, Status


def leave(filled: Filled, stay: Bools, asked: Bools) -> Filled:
    """``stay`` is by (row of ``filled``, part); ``asked`` if a row has another gap."""
    status, outside = filled.status.copy(), filled.outside & ~stay
    failed = np.any(np.isnan(filled.values) & ~stay, axis=1)
    # Nothing is said about a value that nobody gets.
    status[np.any(stay, axis=1) & ~failed] &= ~UNFILLED.value
    status[~np.any(outside, axis=1)] &= ~Status.OUT_OF_RANGE.value
    status[~asked] = 0
    status[np.any(stay, axis=1)] |= Status.LEFT_OPEN.value
    links = filled.links
    return replace(
        filled,
        values=np.where(stay, np.nan, filled.values),
        whole=filled.values,
        status=status,
        point=np.where(asked, filled.point, -1),
        outside=outside & asked[:, None],
        links=None if links is None else links.take(asked[links.query]),
    )
