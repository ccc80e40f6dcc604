"""The totals, subtotals and margins that the fills had to meet."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pdcomp.core.data.status import Status
from pdcomp.frames.messages import count
from pdcomp.results.paragraph.gaps import CENSORED
from pdcomp.results.paragraph.record import Record, series, were

EXACT = 1e-8  # of a margin: what the solver may leave
_EXCEPTIONS = {
    Status.OVER_TOTAL | Status.UNDER_TOTAL | Status.NO_TOTAL: (
        "the total was missing or at odds with the observed parts, and was not used"
    ),
    Status.ROUNDING_EXCESS | Status.AT_TOTAL: (
        "the observed parts reached the total already, which left the gaps no room"
    ),
    Status.SUBTOTAL_CONFLICT: "the subtotals contradicted the total, and were kept",
    Status.LIMIT_CONFLICT: "the limits contradicted a sum, and were kept",
    Status.WHOLE_TABLE: "the group was missing or had no donors, so all groups lent",
    Status.EVEN_SPLIT: "all donors were zero in the gaps, which got even shares",
    Status.FROM_CONTEXT: "no part was observed, so the context alone informed the fill",
    Status.FROM_MARGINS: "no part was observed, so the fill rests on the sums",
    Status.NO_WHOLE_NUMBERS: "no whole numbers were found that meet every sum",
}


def totals(record: Record) -> Iterator[str]:
    total, subtotals = record.fitted.total, record.request.layout.subtotals
    if not np.isnan(record.request.table.values).any():
        return
    if total.kind == "unknown":
        yield "The rows were not assumed to have a known total."
    elif total.kind == "noisy":
        yield (
            f"The rows without a missing value summed to {total.value:.6g} with a "
            f"standard deviation of {total.noise:.2g}, which served as an approximate "
            "total."
        )
    elif np.isnan(total.value):
        yield "Each row was made to sum to its own known total."
    else:
        source = "the known total" if total.given else "the sum of the complete rows"
        yield f"Each row was made to sum to {total.value:.10g}, {source}."
    if total.kind == "exact" and record.number(*CENSORED, "zero_replaced"):
        yield "A non-detect in a row that was full without it counted as extra."
    if subtotals is not None:
        yield (
            f"Where a subtotal ({series(subtotals.labels)}) was reported, its members "
            "were made to add up to it."
        )


def subtraction(record: Record) -> Iterator[str]:
    if number := record.number("subtracted"):
        yield f"{were(number, 'missing value')} found by subtraction from known sums."


def moved(record: Record) -> Iterator[str]:
    request, filled = record.request, record.filled
    if not record.number("subtracted", "imputed", *CENSORED):
        return
    if request.table.margins is not None:
        margins = request.table.margins.of_rows(filled.rows)
        binding = np.diff(margins.weights.indptr) > 0
        values = filled.values if filled.whole is None else filled.whole
        broken = margins.broken(values)
        if (met := binding & ~broken).any():
            known = count(int(met.sum()), "known column total")
            misses = np.abs(np.nan_to_num(margins.excess(values)))
            off = misses[met & (misses > EXACT * margins.size)].max(initial=0)
            nearly = (
                f"to within {off:.2g}, which rounding explains" if off else "exactly"
            )
            yield (
                f"The fills were calibrated to {known} "
                "(Deville and Särndal 1992), with the less certain ones moving most, "
                f"and meet them {nearly}."
            )
        if number := int(np.sum(binding & broken)):
            yield f"{were(number, 'column total')} at odds with the rest, and not met."
    if request.settings.integers:
        yield (
            "Each fill was rounded up or down to a whole number by controlled "
            "rounding, which preserves sums (Cox and Ernst 1982)."
        )


def exceptions(record: Record) -> Iterator[str]:
    for status, text in _EXCEPTIONS.items():
        if number := record.rows_that_took(status):
            yield f"In {count(number, 'row')}, {text}."
