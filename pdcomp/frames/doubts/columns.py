"""Catch numeric columns that are not parts: ids, years, coordinates, row totals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, median, row_sums, strided
from pdcomp.errors import CompositionError
from pdcomp.frames.doubts import marks
from pdcomp.frames.doubts.names import (
    DOUBTFUL_WORDS,
    LABEL_WORDS,
    TOTAL_WORDS,
    telling_words,
    words_of,
)
from pdcomp.frames.doubts.sample import Sample, resting_on
from pdcomp.frames.messages import listing, parts_hint

SAMPLE = 2000  # rows, which bounds the cost of the checks on a long table
EXACT = 1e-6  # of a sum: above float32's error, and below any scatter of measurements
LEAST_ROWS = 4  # to show that a sum is exactly constant
ROWS_PER_COLUMN = 6  # to show that a noisy sum is constant without one more column
NOISY = 0.02  # of a sum: rounded percentages and chemical analyses stay within this
# How many times steadier a sum must be without some columns. Dropping a true part that
# varies much steadies it too, but less.
FAR_STEADIER = 5
WIDEST = 200  # parts; beyond, a matrix of their pairs costs more than it finds


def check(labels: pd.Index[Any], values: Floats) -> list[str]:
    """Raise where names or sums show that a column is not a part; else give doubts."""
    sums, names = row_sums(values), labels.tolist()
    complete = strided((sums > 0).nonzero()[0], SAMPLE)
    sums, words = sums[complete], telling_words(names)
    steady = len(sums) >= 2 and sums.max() - sums.min() <= EXACT * sums[0]
    steady = steady or _rarefied(values.take(complete, axis=0))
    # A column of 1s or 100s beside parts that sum to it makes a steady sum too.
    doubled = steady and round(float(sums[0]), 6) in (2, 200)
    if steady and not doubled and DOUBTFUL_WORDS.isdisjoint(words):
        return []
    sample, rows = values[:SAMPLE], values.take(complete, axis=0)
    doubted = _look_like_labels(words, sample)
    if steady:  # a column that varies within a constant sum is a part
        doubted &= np.ptp(rows, axis=0) == 0
    elif doubted.any() and len(rows) >= ROWS_PER_COLUMN:
        spread = _spread(sums)
        if spread < NOISY * median(sums):  # and so is one that steadies it
            doubted &= _spread(sums[:, None] - rows) <= 2 * spread
    out, reasons = np.array([word == "unnamed" for word in words]), []
    if "unnamed" in words:
        reasons.append(f"a saved index or an empty column ({listing(labels[out])})")
    total = _total_column(words, sample, rows, out | doubted)
    if total is None and doubted.any():
        total = _total_column(words, sample, rows, out)
    if total is not None:
        out[total] = True
        reasons.append(f"the row total ({listing(labels[[total]])})")
    if (extra := _unsteady_columns(rows, out)).any():
        out |= extra
        without = "without which the rows' sum is constant"
        reasons.append(f"{listing(labels[extra])}, {without}")
    if reasons:
        by_sums = extra.any() or (total is not None and words[total] not in TOTAL_WORDS)
        other_unit = " A part in another unit needs scale= instead."
        if (perhaps := doubted & ~out).any():
            reasons.append(f"perhaps {listing(labels[perhaps], 20)}")
        raise CompositionError(
            f"Some numeric columns are not parts: {'; '.join(reasons)}. "
            + "A row total that counts the gaps goes in total=. " * (total is not None)
            + _way_out(labels, rows, ~(out | doubted), total)
            + (other_unit if (extra & ~doubted).any() else "")
            + (resting_on(len(rows), "complete row") if by_sums else "")
        )
    if not steady:  # a total in other units than its parts does not exceed them
        doubted |= [TOTAL_WORDS.issuperset(words_of(name)) for name in names]
    if not doubted.any():
        return []
    return [
        f"These columns look like identifiers, covariates or totals, but were taken as "
        f"parts: {listing(labels[doubted], 20)}. If one is not a part, the result is "
        f"wrong. {_way_out(labels, rows, ~doubted, None)}"
    ]


def _rarefied(rows: Floats) -> bool:
    """Counts with one sum, whose zeros have since been given rates below 1."""
    if len(rows) < 2 or np.ptp(np.floor(rows[:8]).sum(axis=1)):
        return False
    counts = np.where(rows < 1, 0, rows)
    whole = counts.any(axis=0).all() and not (counts % 1).any()
    return bool(whole and not np.ptp(row_sums(counts)))


def _way_out(
    labels: pd.Index[Any], rows: Floats, kept: Bools, total: int | None
) -> str:
    """A list to paste only if its sum is constant, or is the column of totals."""
    if len(rows) >= LEAST_ROWS and kept.sum() >= 2:
        rest = rows[:, kept]
        sums, spreads = row_sums(rest), _spread(rest)
        size = median(sums)
        wanted = size if total is None else rows[:, total]
        miss = np.quantile(np.abs(sums - wanted), 0.9, method="lower")
        # A noisy sum proves nothing about small whole numbers, which may be codes.
        unproved = (spreads < 3 * miss) & (rest % 1 == 0).all(axis=0)
        if (
            miss <= (EXACT if unproved.any() else NOISY) * size
            and FAR_STEADIER * miss < np.sqrt(np.sum(spreads**2))
            and not marks.codes(Sample(rest, np.flatnonzero(kept))).any()
        ):
            return f"The rest add up: pass {parts_hint(labels[kept])}."
    return "Name the true parts, and no others, with parts=."


def _look_like_labels(words: list[str], sample: Floats) -> Bools:
    doubted = np.array([word in LABEL_WORDS for word in words])
    count = len(sample)
    whole = (sample == np.rint(sample)).all(axis=0)
    # Fewer rows would count up, or come in runs, by chance.
    for part in whole.nonzero()[0] if count >= 8 else ():
        column = sample[:, part]
        steps, distinct = np.diff(column), len(np.unique(column))
        counts_up = (steps > 0).all() or np.ptp(column) + 1 == count == distinct
        in_runs = 2 <= distinct <= count / 4 and np.count_nonzero(steps) < distinct
        years = column.min() >= 1900 and column.max() <= 2100
        doubted[part] |= counts_up or years or (in_runs and not whole.all())
    # If nearly all columns are such, that is simply how these parts are.
    return doubted & (np.count_nonzero(~doubted) >= 2)


def _total_column(
    words: list[str], sample: Floats, rows: Floats, aside: Bools
) -> int | None:
    """A column that is the sum of the others, or is called so and exceeds them."""
    kept = (~aside).nonzero()[0]
    if len(kept) < 3:
        return None
    for part in kept.tolist():
        if words[part] in TOTAL_WORDS:
            others = np.nan_to_num(sample[:, kept[kept != part]]).max(axis=1)
            if not (sample[:, part] < others).any():
                return int(part)
    if len(rows) < LEAST_ROWS:
        return None
    part = kept[rows[:, kept].sum(axis=0).argmax()]
    total = rows[:, part]
    miss = np.abs(total - row_sums(rows[:, kept[kept != part]]))
    # Rounding may part them a little, but far less than the total itself varies.
    if np.count_nonzero(near := miss <= 0.01 * total):
        near &= miss <= np.maximum(np.std(total) / 10, EXACT * total)
    return int(part) if np.count_nonzero(near) / len(rows) >= 0.9 else None


def _unsteady_columns(rows: Floats, aside: Bools) -> Bools:
    """Columns without which the sum is constant, while with them it is not."""
    extra, rows = np.zeros(len(aside), dtype=bool), rows[:, ~aside]
    if len(rows) < LEAST_ROWS or rows.shape[1] < 3:
        return extra
    whole = _spread(sums := row_sums(rows))
    if whole <= EXACT * median(sums):
        return extra
    sets = np.array(list(_candidates(rows)), dtype=bool).reshape(-1, rows.shape[1])
    sums = rows @ sets.T
    spreads, sizes = _spread(sums), median(sums)
    found = (spreads <= NOISY * sizes) & (FAR_STEADIER * spreads < whole)
    if not found.any():
        return extra
    enough = len(rows) >= ROWS_PER_COLUMN * np.minimum(4, np.sum(~sets, axis=1))
    found &= enough | (spreads <= EXACT * sizes)
    # The parts must offset each other, not merely be steady themselves.
    apart = np.sqrt(np.where(sets, _spread(rows) ** 2, 0).sum(axis=1))
    found &= FAR_STEADIER * spreads < apart
    if found.any():
        # A trace part hardly shows in a noisy sum; keep all that do no real harm.
        spreads = np.maximum(spreads, 1e-13 * sizes)
        near = sets[found & (spreads <= 1.2 * spreads[found].min())]
        extra[~aside] = ~max(near, key=np.count_nonzero)
    return extra


def _spread(values: Floats) -> Floats:
    """A spread by column that ignores one row in ten."""
    gaps = np.sort(np.abs(values - median(values)), axis=0)
    return gaps[-(-9 * (len(values) - 1) // 10)]


def _candidates(rows: Floats) -> Iterator[Bools]:
    """Sets of columns whose sum varies far less than that of all."""
    centred = rows - rows.sum(axis=0) / len(rows)
    centred /= np.sqrt(len(rows) - 1)  # so that products of columns are covariances
    variances, with_sum = row_sums(centred.T**2), row_sums(centred) @ centred
    variance = whole = with_sum.sum()
    # From all columns, drop in turn the one that most steadies the sum.
    kept = np.ones(len(variances), dtype=bool)
    # At most 30, which bounds the work on a wide table.
    for _ in range(min(30, len(kept) - 2)):
        change = np.where(kept, variances - 2 * with_sum, np.inf)
        worst = change.argmin()
        kept[worst], variance = False, variance + change[worst]
        with_sum -= centred[:, worst] @ centred
        if 4 * variance < whole:
            yield kept.copy()
    # Columns that offset each other, like latitude and longitude, hide from that.
    # The steadiest combination of columns weighs the parts alike, and them not at all.
    if min(len(rows), WIDEST) > len(kept) and variances.any():
        varying = variances > 0
        scale = np.sqrt(variances[varying])
        correlation = (scores := centred[:, varying] / scale).T @ scores
        direction = np.abs(np.linalg.eigh(correlation)[1][:, 0])
        weights = direction / scale
        kept = ~varying
        kept[varying] = np.abs(weights / weights[direction.argmax()] - 1) < 0.5
        yield kept
