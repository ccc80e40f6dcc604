"""Replace the zeros of a table of counts by the rates that a model expects there.

This comes last. Gaps are filled from the counts as they were given, so that totals,
subtotals and margins hold for those; a gap that was filled with 0 is a zero too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pdcomp.core.arrays import Bools, Floats, Ints, slices
from pdcomp.core.data.context import NO_LABEL
from pdcomp.core.data.rows import Filled
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Status
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.models import unseen
from pdcomp.core.models.poisson import Normal
from pdcomp.core.models.poisson_lognormal import PoissonLognormal, Rates, Term

# The model is learnt from at most so many rows and cells, which bounds its memory at
# about 0.5 GB; but a very wide table keeps enough rows to show its factors.
MOST_ROWS, MOST_CELLS, LEAST_ROWS = 10_000, 5_000_000, 200
# From here on, single precision: it halves the time, and moves a rate by about 1e-5.
LARGE = 2**19
BLOCK = 2**18  # cells that are placed at once
ROW_SIZE = 200  # cells that a row takes besides, mostly for its factors' covariance
# "typical" is the mean of the root, the scale that a part with zeros has elsewhere.
POWERS = {"typical": 0.5, "mean": 1.0}
# No table can tell a share that gives this many counts, in all its rows, from none.
# Left to the model, such rates fall to 1e-13, and would rule every log-ratio analysis.
UNTOLD = 0.1
FARTHEST = 3.0  # standard deviations; a covariate's effect is not carried further


class _Traits(NamedTuple):
    """The groups, entities and covariates of the rows that were learnt from."""

    labels: list[Ints]  # of each grouping, sorted
    centre: Floats  # of each number
    spread: Floats

    @classmethod
    def of(cls, table: Table) -> _Traits:
        labels = [np.unique(keys[known]) for keys, known in _groupings(table)]
        numbers = np.ma.masked_invalid(table.context_numbers)
        spread = np.ma.filled(numbers.std(axis=0), 0)
        centre = np.ma.filled(numbers.mean(axis=0), 0)
        return cls(labels, centre, np.where(spread > 0, spread, np.inf))

    def terms(self, table: Table, dtype: DTypeLike) -> list[Term]:
        ones, terms = np.ones((len(table), 1), dtype), []
        for labels, (keys, _) in zip(self.labels, _groupings(table), strict=True):
            level = np.where(np.isin(keys, labels), labels.searchsorted(keys), -1)
            terms.append(Term(level, ones))
        scores = np.nan_to_num((table.context_numbers - self.centre) / self.spread)
        scores = scores.clip(-FARTHEST, FARTHEST).astype(dtype)
        first = np.zeros(len(table), dtype=int)
        return terms + [Term(first, column[:, None]) for column in scores.T]


@dataclass(frozen=True)
class CountModel:
    model: PoissonLognormal
    counted: Ints  # the parts that are not zero throughout
    traits: _Traits
    shift: float  # see `unseen.good_turing_shift`
    least_share: float

    @property
    def rank(self) -> int:
        return self.model.rank

    def terms(self, rows: Table) -> list[Term]:
        return self.traits.terms(rows, self.model.noise.dtype)

    def rates(self, rows: Table) -> Rates:
        counts = rows.values[:, self.counted].astype(self.model.noise.dtype)
        cells, effects = self.model.predict(counts, self.terms(rows))
        return Rates(unseen.lowered(cells, self.shift), effects)

    def raised(self, rates: Floats, rows: Table, row: Ints) -> Floats:
        """Rates in these rows, moved from between 0 and 1 to above the least share."""
        least = self.least_share * np.nansum(rows.values, axis=1)[row]
        return (rates + least) / (1 + least)

    def blocks(self, count: int) -> list[slice]:
        return slices(count, BLOCK // (len(self.counted) + ROW_SIZE))


def learn(table: Table, settings: Settings) -> CountModel | None:
    if settings.zeros != "counts":
        return None
    positive = table.values > 0
    counted, rows = (np.flatnonzero(positive.any(axis=axis)) for axis in (0, 1))
    if len(counted) < 2:
        return None
    least_share = UNTOLD / float(np.nansum(table.values))
    most = min(MOST_ROWS, max(MOST_CELLS // len(counted), LEAST_ROWS))
    if len(rows) > most:
        rows = np.random.default_rng(settings.seed).choice(rows, most, replace=False)
    table = table if len(rows) == len(table) else table.take(rows)
    dtype = np.dtype(np.float32 if len(rows) * len(counted) > LARGE else float)
    counts, traits = table.values.take(counted, 1).astype(dtype), _Traits.of(table)
    terms = traits.terms(table, dtype)
    model, rates = PoissonLognormal.fit(counts, terms, settings.workers)
    ones, twos = (int(np.sum(counts == count)) for count in (1, 2))
    shift = unseen.good_turing_shift(_at(rates.cells, counts == 0), ones, twos)
    return CountModel(model, counted, traits, shift, least_share)


def fill(
    table: Table, filled: Filled, model: CountModel | None, settings: Settings
) -> Filled:
    """The rows of ``filled``, and those with a zero."""
    if model is None:
        return filled
    values, status = table.values.copy(), np.zeros(len(table), dtype=np.int64)
    values[filled.rows], status[filled.rows] = filled.values, filled.status
    zeros = (values == 0) & _wanted(table, model)
    barred = _barred(table, settings) & zeros.any(axis=1)
    status[barred] |= Status.UNFILLED_NO_DONORS.value
    rows = np.flatnonzero(zeros.any(axis=1) & ~barred)
    status[rows] |= Status.ZERO_REPLACED.value

    def place(block: slice) -> None:
        some = table.take(places := rows[block])
        row, part = np.nonzero(which := zeros[places][:, model.counted])
        cells = _at(model.rates(some).cells, which)
        new = unseen.power_mean(cells, POWERS[settings.estimate])
        values[places[row], model.counted[part]] = model.raised(new, some, row)

    settings.workers.map(place, model.blocks(len(rows)), "replacing zeros")
    rows = np.union1d(filled.rows, status.nonzero()[0])
    values = values if len(rows) == len(values) else values[rows]
    replaced = zeros[rows] & ~barred[rows, None]
    return _widened(filled, rows, values, status[rows], replaced)


def draw(
    table: Table, draws: Floats, model: CountModel | None, settings: Settings
) -> tuple[Bools, Floats]:
    """From draws of the gaps, (draw, gap), to those of gaps and zeros, and which."""
    gaps = np.isnan(table.values)
    if model is None:
        return gaps, draws
    wanted = _wanted(table, model) & ~_barred(table, settings)[:, None]
    wanted &= ~(table.values > 0)
    if not len(rows := np.flatnonzero(wanted.any(axis=1))):
        return gaps, draws
    drawn = gaps | wanted
    result = np.zeros((len(draws), np.count_nonzero(drawn)))
    result[:, gaps[drawn]] = draws
    places = np.flatnonzero(wanted[drawn])
    some, wanted = table.take(rows), wanted[rows][:, model.counted]
    pieces = settings.workers.map(
        lambda block: model.rates(some.take(block)), model.blocks(len(rows))
    )
    cells, effects = (
        Normal(*map(np.concatenate, zip(*normals, strict=True)))
        for normals in zip(*pieces, strict=True)
    )
    terms, row, cells = model.terms(some), wanted.nonzero()[0], _at(cells, wanted)

    def complete(number: int) -> None:
        rng = np.random.default_rng([settings.seed, 2, number])
        zero = result[number, places] == 0
        scores = model.model.scores(effects, terms, rng)[wanted][zero]
        new = unseen.draw(_at(cells, zero), scores, rng)
        result[number, places[zero]] = model.raised(new, some, row[zero])

    settings.workers.map(complete, range(len(draws)), "drawing zeros")
    return drawn, result


def _wanted(table: Table, model: CountModel) -> Bools:
    """The cells to replace if they are 0: the model must know their row and part."""
    wanted = np.zeros(table.values.shape, dtype=bool)
    positive = (table.values > 0)[:, model.counted]
    wanted[:, model.counted] = np.any(positive, axis=1, keepdims=True)
    return wanted


def _barred(table: Table, settings: Settings) -> Bools:
    strict = table.n_groups is not None and not settings.fallback
    return strict & (table.group == WHOLE_TABLE)


def _at(cells: Normal, which: Bools) -> Normal:
    return Normal(cells.mean[which], cells.variance[which])


def _groupings(table: Table) -> list[tuple[Ints, Bools]]:
    """Each one's keys, and which rows have one."""
    found = [(table.group, table.group != WHOLE_TABLE)] * (table.n_groups is not None)
    if table.context is not None:
        columns = [*table.context.entity.T, *table.context.categories.T]
        found += [(keys, keys != NO_LABEL) for keys in columns]
    return found


def _widened(
    filled: Filled, rows: Ints, values: Floats, status: Ints, replaced: Bools
) -> Filled:
    """The record of the rows with gaps, among more rows."""
    old = rows.searchsorted(filled.rows)

    def padded(known: Any, blank: float) -> Any:
        result = np.full((len(rows), *known.shape[1:]), blank, known.dtype)
        result[old] = known
        return result

    links = filled.links
    return Filled(
        rows,
        values,
        status,
        totals=padded(filled.totals, np.nan),
        point=padded(filled.point, -1),
        outside=padded(filled.outside, False),
        links=None if links is None else replace(links, query=old[links.query]),
        replaced=replaced,
    )
