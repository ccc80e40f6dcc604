"""Rows that are sums of other rows: of all, of their group's, or of those beside."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats, Ints, row_sums
from pdcomp.core.constraints.rounding import rounding_step
from pdcomp.frames.messages import count, listing

MOST_PARTS = 12  # to compare; more add time and no certainty
MOST_KEYS = 6  # columns and index levels to group by; each costs a pass over the table
MOST_ROWS = 3000  # to search for runs; sums that recur show within these
CLOSE = 0.005  # a published total may hold a little that no row does
# Parts are so alike from row to row that, with the right size, any row comes this near.
BY_CHANCE = 0.05
PROOF = 9  # in logs: chance gives such a match in one table of ten thousand
# Where gaps leave no sum to check, it takes so many rows and cells to rule out a row
# that is merely large; in groups, each must have some of the rows.
MANY_ROWS, MANY_CELLS, LEAST_MEMBERS = 20, 8, 8


class Match(NamedTuple):
    """Rows that may be sums, each beside what its members come to, part by part."""

    rows: Ints
    sums: Floats  # of the members' observed cells
    seen: Floats  # how many of those there are
    members: Ints


def rows_of_sums(
    frame: pd.DataFrame, labels: pd.Index[Any], values: Floats
) -> list[str]:
    if len(values) < 4:
        return []
    if lines := _of_all(frame.index, values):
        return lines
    if values.shape[1] > MOST_PARTS:
        largest = np.argsort(-np.fmax(values[:MOST_ROWS], 0).sum(axis=0))
        values = values[:, largest[:MOST_PARTS]]
    for keys, codes in _groupings(frame, labels):
        match = _by_group(values, codes)
        rows = _proved(values, match, len(values))
        if 2 * len(likely := _despite_gaps(values, match)) > codes.max() + 1:
            rows = np.union1d(rows, likely)
        if len(rows):
            return [
                f"{count(len(rows), 'row')} ({_named(frame, labels, rows)}) "
                f"{'is' if len(rows) == 1 else 'are each'} the sum of the other rows "
                f"with the same {listing(keys)}, but taken as a sample. Drop them from "
                "the table; to make the fills add up to them, pass them as margins=, "
                f"indexed by {listing(keys)}."
            ]
    first = values[:MOST_ROWS]
    for where, order in (("above", slice(None)), ("below", slice(None, None, -1))):
        if len(rows := _proved(first[order], _by_run(first[order]), len(first))):
            rows = np.sort(np.arange(len(first))[order][rows])
            return [
                f"{count(len(rows), 'row')} ({_named(frame, labels, rows)}) "
                f"{'is' if len(rows) == 1 else 'are each'} the sum of some rows just "
                f"{where}, but taken as a sample. Drop all such rows from the table; "
                "to make the fills add up to them, pass them as margins=, indexed by a "
                "column that gives each row's group."
            ]
    return []


def _of_all(index: pd.Index[Any], values: Floats) -> list[str]:
    few = values[:, :: 1 + values.shape[1] // 5]
    few = np.where(few > 0, few, 0).T.copy()
    large, rows = few.max(axis=1) > 0.3 * row_sums(few), []
    if 2 * np.count_nonzero(large) >= len(large):
        zeroed = np.fmax(values, 0)
        rows.append(int(np.argmax(row_sums(zeroed / (zeroed.sum(axis=0) + 1e-300)))))
    # A spreadsheet's last row has no sum under the columns that hold marks.
    if np.isnan(values[-1]).any() and (values[-1] > 2 * values[0]).any():
        rows.append(len(values) - 1)
    return [
        f"Row {listing(index[[row]])} is the sum of the other rows, but was taken as a "
        "sample. Drop it, and any rows of subtotals; to make the fills add up to it, "
        "pass it as margins=."
        for row in rows
        if _sums_the_rest(values, row)
    ][:1]


def _sums_the_rest(values: Floats, row: int) -> bool:
    if not (shown := values[row] > 0).any():
        return False
    sums, rest = values[row, shown], np.delete(np.fmax(values[:, shown], 0), row, 0)
    excess = sums / rest.sum(axis=0) - 1
    # Below rows of subtotals, every amount is there twice.
    several = (rest > 0).sum(axis=0) >= 3
    exact = max(np.sum(several & (np.abs(excess - by) < 0.003)) for by in (0, -0.5))
    if exact >= max(2, len(sums) / 2):
        return True
    seen = np.sum(values >= 0, axis=0, keepdims=True) - (values[[row]] >= 0)
    others = np.fmax(values, 0).sum(axis=0) - np.fmax(values[[row]], 0)
    match = Match(np.array([row]), others, seen, np.array([len(rest)]))
    if len(_despite_gaps(values, match)):
        return True
    # The sums may include what is now a gap; of one alone, that would prove too little.
    gaps = np.isnan(values[:, shown]).mean(axis=0) * (len(sums) > 1)
    fitting = (excess > -0.01) & (excess < 0.01 + 2 * gaps / (1 - gaps))
    apart = len(rest) >= 8 and (sums > 2 * rest.max(axis=0)).all()
    return bool(fitting.all() and apart and row in (0, len(rest)))


def _groupings(
    frame: pd.DataFrame, labels: pd.Index[Any]
) -> Iterator[tuple[list[Hashable], Ints]]:
    """Each column or level that labels rows, and then all of them but one."""
    index = frame.index
    keys: dict[Hashable, Ints] = {}
    columns: list[Any] = (
        []
        if isinstance(index, pd.RangeIndex)
        else [index.get_level_values(level) for level in range(index.nlevels)]
    )
    if frame.shape[1] > len(labels):
        others = np.flatnonzero(~frame.columns.isin(labels))[: 2 * MOST_KEYS]
        columns += [frame.iloc[:, position] for position in others]
    for column in columns:
        try:
            codes, kinds = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # cells such as lists
            continue
        if 1 < len(kinds) <= len(frame) / 2 and len(keys) < MOST_KEYS:
            keys[column.name] = codes
            yield [column.name], codes
    for left_out in keys if len(keys) > 2 else ():
        names, codes = [key for key in keys if key != left_out], 0
        for name in names:
            codes = pd.factorize(codes * len(frame) + keys[name])[0]
        yield names, np.asarray(codes)


def _by_group(values: Floats, codes: Ints) -> Match:
    """Each group's largest row, beside the rest."""
    known, members = np.fmax(values, 0), np.bincount(codes) - 1
    sizes, largest = row_sums(known), np.zeros(len(members))
    np.maximum.at(largest, codes, sizes)
    # It is half of all, or a third beside rows of subtotals; less its gaps.
    large = (largest > 0.25 * np.bincount(codes, sizes)) & (
        np.bincount(codes, sizes > 0) > 2
    )
    top = sizes >= 0.98 * largest[codes]
    rows = np.flatnonzero(top & (large & (np.bincount(codes, top) == 1))[codes])
    group, sums = codes[rows], np.zeros((2, len(rows), values.shape[1]))
    for kind, cells in enumerate((known, values >= 0)) if len(rows) else ():
        whole = np.column_stack([np.bincount(codes, column) for column in cells.T])
        sums[kind] = whole[group] - cells[rows]
    # Beside rows of subtotals, every amount is there twice.
    twice = row_sums(sums[0] * (values[rows] >= 0)) > 1.5 * sizes[rows]
    twice &= members[group] >= 6
    return Match(rows, sums[0] / (1 + twice[:, None]), sums[1], members[group])


def _by_run(values: Floats) -> Match:
    """Each row that exceeds the two before it, beside the run that comes nearest."""
    known = np.fmax(values, 0)
    short = values[2:] < (1 - CLOSE) * (known[1:-1] + known[:-2])
    sizes = row_sums(known)  # a copy of a row, beside one that is nothing, is no sum
    several = np.minimum(sizes[1:-1], sizes[:-2]) > 0
    rows = 2 + np.flatnonzero(~short.any(axis=1) & several)
    start = np.zeros((1, values.shape[1]))
    sums, seen = (np.vstack([start, a]).cumsum(axis=0) for a in (known, values >= 0))
    # Gaps make a part's run seem longer, so the shortest run is the likeliest.
    wanted = sums[rows] - (1 - CLOSE) * values[rows]
    starts = [
        sums[:, j].searchsorted(wanted[:, j], "right") - 1 for j in range(start.size)
    ]
    first = np.where(values[rows] > 0, np.transpose(starts), 0).max(axis=1, initial=0)
    rows, first = rows[first <= rows - 2], first[first <= rows - 2]
    return Match(rows, sums[rows] - sums[first], seen[rows] - seen[first], rows - first)


def _proved(values: Floats, match: Match, trials: int) -> Ints:
    """The rows that match, if together they do so better than chance allows."""
    if not len(match.rows):
        return match.rows
    own, members = values[match.rows], match.members[:, None]
    whole_numbers = not np.any(own % 1 > 0)
    allowed = CLOSE * own + whole_numbers * np.sqrt(members)
    miss, whole = own - match.sums, (match.seen == members) & (own > 0)
    exact = whole & (np.abs(miss) <= allowed)
    matched, wrong = exact.sum(axis=1), (whole & ~exact | (miss < -allowed)).sum(axis=1)
    if not (hit := (matched >= 2) & (4 * wrong <= matched)).any():
        return match.rows[:0]
    # No match is closer than the rounding of its numbers.
    steps = np.array([rounding_step(part) for part in values.T])
    ratios = BY_CHANCE * own / np.fmax(np.abs(miss), np.fmax(steps / 2, 1e-4 * own))
    evidence = row_sums(np.where(exact, np.log(np.fmax(ratios, 1)), 0))
    rows, evidence = match.rows[hit], evidence[hit]
    # The best k of so many trials, for the k that proves most.
    best = np.arange(1, len(rows) + 1)
    gain = np.sort(evidence)[::-1].cumsum() - best * (2 + np.log(trials / best))
    return rows if gain.max(initial=0) > PROOF else rows[:0]


def _despite_gaps(values: Floats, match: Match) -> Ints:
    """The rows that reach their members' sum in every part, and in most exceed it by
    no more than the members' gaps would hold at twice the usual size.
    """
    own, members = values[match.rows], match.members[:, None]
    allowed = CLOSE * own + (not np.any(own % 1 > 0)) * np.sqrt(members)
    miss, gaps = own - match.sums, members - match.seen
    shown = (own > 0) & (match.seen > gaps)
    wrong = (miss < -allowed) | (shown & (gaps == 0) & (miss > allowed))
    near = shown & (miss <= allowed + 2 * gaps * match.sums / np.fmax(match.seen, 1))
    # Small counts agree within their rounding by chance.
    near &= (gaps > 0) & (allowed < BY_CHANCE * own)
    hit = ~wrong.any(axis=1) & (match.members >= LEAST_MEMBERS)
    hit &= near.sum(axis=1) >= np.fmax(2, 0.6 * np.sum(shown & (gaps > 0), axis=1))
    enough = match.members[hit].sum() >= MANY_ROWS and near[hit].sum() >= MANY_CELLS
    return match.rows[hit & enough]


def _named(frame: pd.DataFrame, labels: pd.Index[Any], rows: Ints) -> str:
    """By their index, and by a text that only they have, such as "Total"."""
    named = listing(frame.index[rows], 3)
    for position in np.flatnonzero(~frame.columns.isin(labels))[: 2 * MOST_KEYS]:
        column = frame.iloc[:, position].astype(str)
        text = column.iloc[rows[0]]
        if (
            len(rows) > 1
            and (column.iloc[rows] == text).all()
            and (column == text).mean() < 0.4
        ):
            return f"{named}; {listing([column.name])} is {text!r}"
    return named
