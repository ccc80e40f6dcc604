"""Read ``imputed=``: which of the cells that a plot draws were filled."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned
from pdcomp.frames.messages import listing
from pdcomp.frames.parts import find_columns


def filled_rows(imputed: Any, drawn: pd.DataFrame) -> Bools | None:
    return None if imputed is None else np.any(filled_cells(imputed, drawn), axis=1)


def filled_cells(imputed: Any, drawn: pd.DataFrame) -> Bools:
    """In the shape of ``drawn``. A Series marks whole rows."""
    if imputed is None:
        return np.zeros(drawn.shape, dtype=bool)
    if not isinstance(imputed, pd.DataFrame | pd.Series):
        raise TypeError(
            "imputed must be a boolean DataFrame, such as explain().mask, or a boolean "
            f"Series, not {type(imputed).__name__}."
        )
    labels = drawn.columns
    if isinstance(imputed, pd.Series):
        mask = imputed.to_frame()
    elif lacking := [label for label in labels if label not in imputed.columns]:
        raise CompositionError(
            f"imputed lacks the parts {listing(lacking)}. Pass the mask of this table, "
            "or name the parts to draw with parts=."
        )
    else:
        mask = imputed.iloc[:, find_columns(imputed, labels, "imputed")]
    if not all(pd.api.types.is_bool_dtype(dtype) for dtype in mask.dtypes):
        raise TypeError(
            "imputed must hold True and False, as explain().mask does, or isna() of "
            "the table before imputation."
        )
    cells = aligned.by_row(mask, drawn.index, "imputed").fillna(False)
    return np.broadcast_to(cells.to_numpy(dtype=bool), drawn.shape)
