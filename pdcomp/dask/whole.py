"""``impute`` in one task, for the options under which a fill depends on other fills.

The table is gathered and imputed as in pandas. Each partition then finds its rows in
the result, by their labels and by all that the call reads of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from pdcomp.core.arrays import Ints
from pdcomp.dask import graph, sampling
from pdcomp.dask.answers import Keys, find, hashed
from pdcomp.dask.graph import Lazy
from pdcomp.dask.sampling import Sample
from pdcomp.dask.source import Rows, Source
from pdcomp.errors import CompositionError
from pdcomp.frames import cells, messages
from pdcomp.frames.imputing import Imputer
from pdcomp.frames.request import used_columns


class Result(NamedTuple):
    keys: Keys
    order: Ints  # sorts them
    columns: pd.DataFrame  # those that can receive fills


def reason(options: Mapping[str, Any]) -> str:
    """Why the call must see all rows at once; empty if it need not."""
    if options["margins"] is not None:
        return "margins= ties the fills of all rows together"
    if options["max_gap"] is not None:
        return "max_gap= measures runs of gaps, which may cross partitions"
    if options["estimate"] == "mean":
        return "estimate='mean' learns its distributions from all gaps at once"
    if options["zeros"] != "keep":
        return "zeros= fits a model to all rows at once"
    return ""


def impute(source: Source, *reference: Lazy) -> Lazy:
    why = reason(source.empty.given)
    gathered = sampling.sample(source, *reference, whole=why)
    result = graph.fold(source.each(_keys, gathered), _impute)
    return source.each(_take, result, meta=source.empty.widened())


def _keys(rows: Rows, _: Sample | None = None) -> Keys:
    used = [*rows.labels, *used_columns(rows.frame, rows.settings, rows.options)]
    frame = rows.frame
    read: list[Any] = [frame.index, frame.loc[:, frame.columns.isin(used)]]
    hashes = (hash_pandas_object(x, index=False) for x in [*read, *rows.beside])
    return hashed(len(frame), (x.to_numpy() for x in hashes))


def _impute(keys: Keys, sample: Sample) -> Result:
    request, order = sample.request, keys.argsort(kind="stable")
    imputer = Imputer.fit(request)
    fills = request.left(imputer.fitted.fill(request.table))
    notes, filled = imputer.notes(request, fills), request.written(fills)
    written = [*request.layout.parts, *(request.options["aggregates"] or ())]
    columns = filled.loc[:, filled.columns.isin(written)]
    if request.options["margins"] is not None:
        # Twins all take the fills of the first, which a margin may not allow.
        values = cells.to_floats(columns)
        first = values[find(keys, keys, order)]
        same = np.isclose(values, first, rtol=1e-9, atol=0, equal_nan=True)
        if len(others := np.flatnonzero(~same.all(axis=1))):
            raise CompositionError(
                f"{messages.rows(filled.index[others])}: margins= needs "
                "other fills than in an earlier row with the same label and values, "
                "but Dask cannot tell the two apart. Give the table an index without "
                "repeats."
            )
    graph.warn(notes)
    return Result(keys, order, columns)


def _take(rows: Rows, result: Result) -> pd.DataFrame:
    frame = rows.widened().copy()
    found = result.columns.iloc[find(_keys(rows), result.keys, result.order)]
    places = np.flatnonzero(frame.columns.isin(found.columns)).tolist()
    for place, (_, column) in zip(places, found.items(), strict=True):
        frame.isetitem(place, column.astype(frame.dtypes.iloc[place]).array)
    return frame
