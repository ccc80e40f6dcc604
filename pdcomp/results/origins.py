"""How each cell of a completed table came about."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Ints
from pdcomp.core.constraints.determined import determined
from pdcomp.core.constraints.total import Total
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.table import Table
from pdcomp.frames.request import Request

ORIGINS = (
    "observed",
    "subtracted",
    "imputed",
    "below_limit",
    "above_limit",
    "between_limits",
    "zero_replaced",
    "missing",
)


def origins(request: Request, filled: Filled, total: Total) -> Ints:
    """For the parts: each cell's place in `ORIGINS`."""
    rows, width = request.table.take(filled.rows), len(request.parts.labels)
    whole = filled.values if filled.whole is None else filled.whole
    exact = np.where(total.noise, np.nan, filled.totals)
    subtracted = determined(rows, whole, exact)[:, :width]
    given, values = request.parts.given[filled.rows], filled.values[:, :width]
    below, above = bounded(rows, width)
    first_that_applies = {
        "zero_replaced": (given == 0) & (values > 0),
        "observed": ~np.isnan(given),
        "missing": np.isnan(values),
        "between_limits": below & above,
        "below_limit": below,
        "above_limit": above,
        "subtracted": subtracted,
    }
    codes = np.zeros(request.parts.given.shape, dtype=np.int8)
    codes[filled.rows] = np.select(
        list(first_that_applies.values()),
        [ORIGINS.index(name) for name in first_that_applies],
        ORIGINS.index("imputed"),
    )
    return codes


def bounded(rows: Table, width: int) -> tuple[Bools, Bools]:
    """The cells with an upper bound, and those with a lower one above 0."""
    if rows.upper is None or rows.lower is None:
        return (none := np.zeros((len(rows), width), dtype=bool)), none
    return ~np.isnan(rows.upper[:, :width]), rows.lower[:, :width] > 0


def as_frame(codes: Ints, request: Request) -> pd.DataFrame:
    dtype = pd.CategoricalDtype(list(ORIGINS))
    columns = (pd.Categorical.from_codes(own, dtype=dtype) for own in codes.T)
    frame = pd.DataFrame(dict(enumerate(columns)), request.frame.index)
    return frame.set_axis(request.parts.labels, axis=1)
