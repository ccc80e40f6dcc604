"""What the table lacked, and what it lacks still."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pdcomp.core.arrays import Bools
from pdcomp.frames.messages import count
from pdcomp.results.origins import bounded
from pdcomp.results.paragraph.record import MOST_NAMED, Record, series, were
from pdcomp.version import VERSION

CENSORED = "below_limit", "above_limit", "between_limits"
FILLED = "subtracted", "imputed", "zero_replaced", *CENSORED
_ZEROS = {"below": "zero and taken as not detected", "counts": "zero"}


def found(record: Record) -> Iterator[str]:
    request = record.request
    labels, given = request.parts.labels, request.parts.given
    blank = np.isnan(given)
    below, above = (blank & cells for cells in bounded(request.table, len(labels)))
    kinds = {
        "missing": blank & ~below & ~above,
        "below a limit": below & ~above,
        "above a limit": above & ~below,
        "between two limits": below & above,
    }
    if request.settings.zeros in _ZEROS:
        kinds[_ZEROS[request.settings.zeros]] = given == 0
    counted = [_counted(record, c, kind) for kind, c in kinds.items() if c.any()]
    yield f"The table had {count(len(given), 'row')} of {len(labels):,} parts"
    yield f"({series(labels)})."
    yield f"Of its {given.size:,} values, {'; '.join(counted) or 'none was missing'}."


def _counted(record: Record, cells: Bools, kind: str) -> str:
    labels, by_part = record.request.parts.labels, cells.sum(axis=0)
    parts = np.argsort(-by_part, kind="stable")[: np.count_nonzero(by_part)]
    where = series(f"{by_part[part]:,} in {labels[part]}" for part in parts.tolist())
    if len(parts) == 1:
        where = f"in {labels[parts[0]]}"
    elif len(parts) > MOST_NAMED:
        where = f"in {len(parts):,} parts, most of all in {series(labels[parts[:3]])}"
    number, share = int(by_part.sum()), float(cells.mean())
    percent = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    return f"{number:,} ({percent}) {'was' if number == 1 else 'were'} {kind}, {where}"


def software(record: Record) -> Iterator[str]:
    yield (
        f"The table was completed once (single imputation) with pdcomp "
        f"{VERSION} (random_state={record.request.settings.seed})."
    )
    scale = record.request.parts.scale
    if len(scaled := np.flatnonzero(scale != 1)):
        labels = record.request.parts.labels
        factors = series(
            f"{labels[part]} by {scale[part]:g}" for part in scaled.tolist()
        )
        yield f"For the calculation, units were aligned by multiplying {factors}."


def left(record: Record) -> Iterator[str]:
    request, open_ = record.request, record.cells("missing")
    if request.layout.subtotals is not None:
        labels = request.layout.subtotals.labels
        written = request.written(record.filled)[labels].notna().to_numpy()
        if number := int(np.sum(request.frame[labels].isna().to_numpy() & written)):
            yield f"{were(number, 'missing subtotal')} computed from the members."
    if request.staying is not None:
        stay = request.staying.parts[:, : open_.shape[1]]
        open_, longest = open_ & ~stay, request.options["max_gap"]
        why = ["were not selected"] * (request.options["where"] is not None)
        why += [f"lay in runs of gaps longer than {longest}"] * (longest is not None)
        if stay.any():
            yield (
                f"{were(int(stay.sum()), 'value')} left unfilled by choice: those that "
                f"{' or '.join(why)}."
            )
    if open_.any():
        yield f"{count(int(open_.sum()), 'value')} could not be filled."
    if record.number(*FILLED):
        other = "other " * bool(record.number("zero_replaced"))
        yield f"No {other}observed value was changed."
