"""A paragraph for a methods section, built from what one call did."""

from __future__ import annotations

from pdcomp.results.paragraph import gaps, models, sums
from pdcomp.results.paragraph.record import Record as Record
from pdcomp.results.paragraph.sources import references


def paragraph(record: Record) -> str:
    """Each topic yields only the sentences that are true of this call."""
    topics = [gaps.found]
    if record.number(*gaps.FILLED):
        topics += [gaps.software, sums.totals, models.censored, sums.subtraction]
        topics += [models.imputed, sums.moved, models.counts, sums.exceptions]
    text = " ".join(line for topic in [*topics, gaps.left] for line in topic(record))
    return "\n\n".join([text, *references(text)])
