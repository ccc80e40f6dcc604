"""What ``explain`` returns, and how it is made."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdcomp.core.data.queries import Links
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import REFERENCE
from pdcomp.core.engine import Filled, Fitted
from pdcomp.frames import report
from pdcomp.frames.imputing import Imputer
from pdcomp.frames.messages import count, warn
from pdcomp.frames.request import Request
from pdcomp.plot import results as plots
from pdcomp.results import origins
from pdcomp.results.paragraph import Record, paragraph
from pdcomp.results.shown import Shown
from pdcomp.results.tuning import Tuning, parameters, tuning_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Imputation(Shown):
    """A completed table, and how each row came by its values.

    Attributes
    ----------
    data : DataFrame
        What ``impute`` returns.
    mask : DataFrame
        For the parts: True where a cell was filled.
    rows : DataFrame
        For each incomplete or all-zero row: its ``status``, the ``k``, ``alpha``,
        ``method`` and ``total`` used, and the ``distance`` to its nearest donor. Of
        a blend, ``method`` is the lead; ``tuning.methods`` has every weight.
    neighbors : DataFrame
        ``row``, ``donor``, ``distance`` and ``weight``; a row's weights sum to 1.
        If labels are duplicated, also ``row_position`` and ``donor_position``.
    tuning : Tuning or None
        None if nothing was tuned.
    total : str
        Which total was used, in words.
    notes : tuple of str
        The lines of the call's warning.
    cells : DataFrame
        For the parts, as categories: ``observed``, ``subtracted`` (from exact totals,
        subtotals or margins), ``imputed``, ``below_limit``, ``above_limit``,
        ``between_limits``, ``zero_replaced`` or ``missing``.
    """

    data: pd.DataFrame
    mask: pd.DataFrame
    rows: pd.DataFrame
    neighbors: pd.DataFrame
    tuning: Tuning | None
    total: str
    notes: tuple[str, ...]
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    _paragraph: str = ""

    def report(self) -> str:
        """A paragraph for a methods section, with references, on what this call did."""
        return self._paragraph

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the imputed values beside the observed ones, part by part."""
        return plots.imputation(self.data, self.mask, ax)

    def _lines(self) -> list[str]:
        mask = self.mask.to_numpy()
        lines = [
            f"{count(int(mask.sum()), 'cell')} filled in "
            f"{int(mask.any(axis=1).sum()):,} of {count(len(mask), 'row')}",
            f"Total: {self.total}",
        ]
        if self.tuning is not None:
            first, *why = self.tuning._lines()
            lines += [f"Tuned: {first}", *why]
        if self.rows["status"].str.contains("censored").any():
            lines.append(
                "Censored cells come from their own model, whatever the method."
            )
        if len(self.rows):
            counts = self.rows["status"].value_counts().items()
            lines.append("Status: " + "; ".join(f"{n:,} {name}" for name, n in counts))
        return [*lines, *self.notes]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"rows": self.rows, "neighbors": self.neighbors}
        return {name: table for name, table in tables.items() if len(table)}


def explain(request: Request) -> Imputation:
    imputer = Imputer.fit(request, worth=True)
    filled = request.left(imputer.fitted.fill(request.table, record=True))
    warn(notes := imputer.notes(request, filled))
    codes = origins.origins(request, filled, imputer.fitted.total)
    record = Record(request, imputer.fitted, filled, codes, tuning_of(imputer))
    mask = ~record.cells("observed", "missing")
    links = Links.join([filled.links])
    links = links.take(np.lexsort((links.donor, links.distance, links.query)))
    return Imputation(
        data=request.written(filled),
        mask=pd.DataFrame(mask, request.frame.index, request.parts.labels),
        rows=_rows(request, imputer.fitted, filled, links),
        neighbors=_neighbors(request, filled, links),
        tuning=record.tuning,
        total=report.describe_total(imputer.fitted.seen_total),
        notes=tuple(notes),
        cells=origins.as_frame(codes, request),
        _paragraph=paragraph(record),
    )


def _rows(
    request: Request, fitted: Fitted, filled: Filled, links: Links
) -> pd.DataFrame:
    nearest = np.full(len(filled.rows), np.nan)
    np.fmin.at(nearest, links.query, links.distance)
    unasked = np.where(filled.status & Status.CENSORED.value > 0, "censored", "none")
    unasked = np.where(filled.status & Status.ZERO_REPLACED.value, "counts", unasked)
    rows = parameters(fitted.tuned.grid, filled.point).astype({"k": "Int64"})
    rows["method"] = np.where(filled.point >= 0, fitted.lead.name, unasked)
    rows = rows.assign(total=filled.totals, distance=nearest)
    outcome = report.RowStatus.of(request.table, filled)
    rows = rows.set_axis(filled.rows).reindex(outcome.rows).fillna({"method": "none"})
    rows.insert(0, "status", pd.Series(outcome.names(), rows.index, dtype=str))
    return rows.set_axis(request.frame.index[outcome.rows])


def _neighbors(request: Request, filled: Filled, links: Links) -> pd.DataFrame:
    rows, index = filled.rows[links.query], request.frame.index
    reference = request.options["reference"]
    donors = index if reference is None else reference.index
    columns = {
        "row": index[rows].to_flat_index(),
        "donor": donors[links.donor % REFERENCE].to_flat_index(),
        "distance": links.distance,
        "weight": links.weight,
    }
    if not (index.is_unique and donors.is_unique):
        columns.update(row_position=rows, donor_position=links.donor % REFERENCE)
    return pd.DataFrame(columns)
