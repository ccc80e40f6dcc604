"""Check that a table can be filled with whole numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats
from pdcomp.core.constraints.programs import WHOLE
from pdcomp.core.data.table import Table
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, messages
from pdcomp.frames.aggregates import Subtotals
from pdcomp.frames.margins import as_frames
from pdcomp.frames.parts import Parts


def check_whole(
    parts: Parts,
    table: Table,
    subtotals: Subtotals | None,
    options: Mapping[str, Any],
) -> None:
    """Refuse ``integers=True`` where whole fills could not meet the sums."""
    frame = parts.source

    def refuse(problem: str, way_out: str) -> None:
        raise CompositionError(
            f"integers=True needs {problem}. {way_out}, or leave integers= out."
        )

    def check(what: str, cells: pd.DataFrame, values: Floats) -> None:
        if (broken := np.abs(values - values.round()) > WHOLE).any():
            named = messages.cells(cells, broken)
            refuse(f"whole {what}, but these are not: {named}", "Round them first")

    if (parts.scale != 1).any():
        refuse("all parts in one unit", "Convert them instead of passing scale=")
    if options["zeros"] != "keep":
        refuse("zeros='keep', as a replaced zero is a fraction", "Leave zeros= out")
    check("numbers in the parts", parts.frame, parts.given)
    if table.totals is not None:
        totals = pd.DataFrame({"total": table.totals}, frame.index)
        check("totals", totals, table.totals[:, None])
    elif isinstance(total := options["total"], float) and not total.is_integer():
        refuse(f"a whole total, not {total:g}", "Round it first")
    if subtotals is not None and table.subtotals is not None:
        check("subtotals", frame[subtotals.labels], table.subtotals)
        relations = subtotals.relations
        weights = np.append(relations.members, relations.inner)
        if not np.allclose(weights, weights.round()) or (subtotals.scale != 1).any():
            refuse("whole weights in aggregates=", "Leave the weighted subtotals out")
    summed = {*parts.labels, *(subtotals.labels if subtotals else ())}
    for margin in as_frames(frame, options["margins"]):
        margin = margin.loc[:, [label in summed for label in margin.columns]]
        check("margins", margin, aligned.amounts(margin, "Margins"))
    if table.upper is not None and table.lower is not None:
        width = len(parts.labels)
        upper, lower = table.upper[:, :width], table.lower[:, :width]
        if (none := np.ceil(lower) > upper).any():
            named = messages.cells(pd.DataFrame(upper, frame.index, parts.labels), none)
            refuse(
                f"a whole number between each gap's bounds, but there is none below "
                f"{named}",
                "Widen those bounds",
            )
