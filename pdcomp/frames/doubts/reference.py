"""Signs that a reference does not match its table."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pdcomp.core.data.table import Table
from pdcomp.errors import CompositionError
from pdcomp.frames import cells, messages
from pdcomp.frames.doubts import columns
from pdcomp.frames.parts import Parts

OTHER_UNIT = 300  # times: under the 1,000 between units, over what samples differ by


def other_units(parts: Parts, reference: Table) -> list[str]:
    """Parts whose size is out of all proportion to that in the reference."""
    sizes = []
    for values in (parts.values, reference.values[:, : len(parts.labels)]):
        some = values[: columns.SAMPLE]
        logs, count = np.log(np.where(some > 0, some, 1)), (some > 0).sum(axis=0)
        sizes.append(logs.sum(axis=0) / np.where(count >= 5, count, np.nan))
    ratios = sizes[0] - sizes[1]
    if np.isnan(ratios).all():
        return []
    apart = np.abs(ratios - np.nanmedian(ratios)) > np.log(OTHER_UNIT)
    return [
        f"The reference seems to have {messages.listing(parts.labels[apart])} in "
        f"another unit: the values differ over {OTHER_UNIT} times. Convert it to "
        "the table's units; scale= applies to both."
    ] * bool(apart.any())


def check_columns(
    frame: pd.DataFrame, reference: Table, parts: Parts, exclude: list[Hashable]
) -> list[str]:
    """A few new rows cannot show which columns are parts, but their reference can."""
    notes = columns.check(parts.labels, reference.values[:, : len(parts.labels)])
    known = [*parts.source.columns, *exclude]
    extra = [
        position
        for position, (label, dtype) in enumerate(frame.dtypes.items())
        if cells.is_number_dtype(dtype) and label not in known
    ]
    rows = reference.complete[: columns.SAMPLE]
    if extra and len(rows) > 1:
        added = np.nan_to_num(cells.to_floats(frame.iloc[rows, extra])).sum(axis=1)
        sums = reference.sums[rows]
        if columns.FAR_STEADIER * np.std(sums + added) < np.std(sums) > 1e-9 * sums[0]:
            raise CompositionError(
                "The reference's rows add up only with columns that the table lacks: "
                f"{messages.listing(frame.columns[extra])}. Add those to the table as "
                f"NaN, or to do without them pass {messages.parts_hint(parts.labels)}."
            )
    return notes
