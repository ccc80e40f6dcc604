"""Closure, distances and means of a frame's rows."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pdcomp.core import distances, simplex
from pdcomp.core.arrays import Floats, Ints, row_sums
from pdcomp.core.constraints.reading import read_total
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Table
from pdcomp.core.distances import METRICS, Metric
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, cells, messages
from pdcomp.frames.checks import check_alphas, check_choice, check_positive
from pdcomp.frames.groups import key_columns, nested, read_groups
from pdcomp.frames.messages import listing, warn
from pdcomp.frames.parts import Labels, Parts, Scale, read_parts, read_same_parts
from pdcomp.frames.report import RowLabels

MOST_PAIRS = 100_000_000  # cells of a result: 800 MB


def close(
    frame: pd.DataFrame, total: Any, parts: Labels | None, scale: Scale | None
) -> pd.DataFrame:
    read = read_parts(frame, parts, scale=scale)
    table = Table.of(read.values, eps=read.eps)
    shared, found = read_total(table, None, Settings())
    warn([*read.notes, *closing_notes(table, found, frame.index[table.sums == 0])])
    return closed(read, shared.value, total)


def closing_notes(
    table: Table, found: Container[Note], zero_rows: RowLabels
) -> list[str]:
    notes = []
    if len(zero_rows):
        notes.append(f"{messages.rows(zero_rows)}: all zero, so left as is.")
    if Note.TOO_FEW_FOR_TOTAL in found and len(table.incomplete):
        notes.append(
            "Too few rows are complete to tell whether they share a total, so the "
            "incomplete ones were closed over their observed parts, and their gaps "
            "have no room. If there is a total, impute with total= first."
        )
    return notes


def closed(parts: Parts, shared: float, total: Any) -> pd.DataFrame:
    """Scale complete rows by their sums, and the others by the shared total if any."""
    values, sums = parts.values, row_sums(parts.values)
    gaps = np.isnan(sums)
    sums[gaps] = np.nansum(values[gaps], axis=1) if np.isnan(shared) else shared
    values = values / np.where(sums == 0, 1, sums)[:, None]
    values *= check_positive("total", cells.in_hours(total))
    if parts.are_durations and cells.in_hours(total) is total:  # shares are numbers
        parts = replace(parts, source=parts.source.copy())
        for position, column in zip(parts.positions, values.T, strict=True):
            parts.source.isetitem(position, column)
    return parts.written(values / parts.scale)


def distance(
    frame: pd.DataFrame,
    other: Any,
    metric: Metric,
    parts: Labels | None,
    scale: Scale | None,
) -> pd.Series[float]:
    ours = read_parts(frame, parts, scale=scale)
    if isinstance(other, pd.DataFrame):
        other = aligned.by_row(other, frame.index, "other")
    else:
        other = _one_composition(other, ours.labels)
    theirs = _other_parts(frame, ours, other, named=parts is not None)
    result = METRICS[metric](_measurable(ours, metric), _measurable(theirs, metric))
    warn(ours.notes)
    return pd.Series(result, frame.index, name=metric)


def pairwise(
    frame: pd.DataFrame,
    other: pd.DataFrame | None,
    metric: Metric,
    parts: Labels | None,
    scale: Scale | None,
) -> pd.DataFrame:
    check_choice("metric", metric, list(METRICS))
    if other is not None and not isinstance(other, pd.DataFrame):
        raise TypeError(f"other must be a DataFrame, not {type(other).__name__}.")
    pairs = len(frame) * len(frame if other is None else other)
    if pairs > MOST_PAIRS:
        raise CompositionError(
            f"The result would have {pairs:,} cells ({pairs * 8 / 1e9:,.1f} GB), and "
            f"pairwise stops at {MOST_PAIRS:,}. Work in pieces, as in "
            "df.iloc[:1000].comp.pairwise(df), or use jsd(other) for the distances to "
            "one composition, or explain().neighbors for the nearest donors."
        )
    ours = theirs = read_parts(frame, parts, scale=scale)
    if other is not None:
        theirs = _other_parts(frame, ours, other, named=parts is not None)
    left, right = _measurable(ours, metric), _measurable(theirs, metric)
    result = distances.pairwise(left, right, metric)
    warn(ours.notes)
    return pd.DataFrame(result, frame.index, theirs.frame.index, copy=False)


def frechet_mean(
    frame: pd.DataFrame,
    alpha: float | Iterable[float],
    by: Any,
    parts: Labels | None,
    scale: Scale | None = None,
) -> pd.Series[float] | pd.DataFrame:
    alphas = check_alphas(alpha)
    groups = read_groups(frame, by)
    read = read_parts(frame, parts, key_columns(frame, by), scale)
    codes = np.zeros(len(frame), dtype=int) if by is None else groups.codes
    size = 1 if groups.size is None else groups.size
    sums, counts = power_sums(read, codes, size, alphas)
    result = label_means(sums, counts, alpha, groups.labels, read)
    warn(read.notes)
    return result


def power_sums(
    parts: Parts, codes: Ints, size: int, alphas: list[float]
) -> tuple[Floats, Ints]:
    """By (group, alpha), the sums whose averages give Fréchet means; and the counts."""
    used = (row_sums(parts.values) > 0) & (codes >= 0)
    if min(alphas) <= 0 and (zeros := (parts.values == 0) & used[:, None]).any():
        raise CompositionError(
            f"alpha={min(alphas):g} needs positive parts, but there are zeros: "
            f"{messages.cells(parts.frame, zeros)}. Use an alpha above 0."
        )
    closed, codes = simplex.close(parts.values[used]), codes[used]
    cells_ = (np.ones(len(codes)), (codes, np.arange(len(codes))))
    members = csr_array(cells_, shape=(size, len(codes)))
    sums = [members @ simplex.to_power(closed, alpha) for alpha in alphas]
    return np.stack(sums, axis=1), np.bincount(codes, minlength=size)


def label_means(
    sums: Floats,
    counts: Ints,
    alpha: float | Iterable[float],
    groups: pd.Index[Any] | None,
    parts: Parts,
) -> pd.Series[float] | pd.DataFrame:
    if not counts.any():
        raise CompositionError(
            "The Fréchet mean needs a complete row, and there is none. Impute first, "
            "or leave the parts that are missing out of parts=."
        )
    alphas = check_alphas(alpha)
    averages = sums / np.where(counts, counts, np.nan)[:, None, None]
    for position, value in enumerate(alphas):
        logs = simplex.from_power(averages[:, position], value)
        averages[:, position] = simplex.from_logs(logs)
    labels = parts.labels
    means = averages.reshape(-1, len(labels)) / parts.scale
    if np.iterable(alpha):
        index = pd.Index(alphas, name="alpha")
        groups = index if groups is None else nested(groups, index)
    if groups is None:
        return pd.Series(means[0], labels, name="frechet_mean")
    return pd.DataFrame(means, groups, labels)


def _one_composition(other: Any, labels: pd.Index[Any]) -> pd.DataFrame:
    if not isinstance(other, Mapping | pd.Series):
        if np.shape(other) != (len(labels),):
            raise CompositionError(
                f"other must be a DataFrame or one composition of {len(labels)} parts "
                f"({listing(labels)}), but it has the shape {np.shape(other)}."
            )
        other = pd.Series(list(other), labels)
    return pd.Series(other, dtype=object).to_frame("other").T


def _other_parts(
    frame: pd.DataFrame, ours: Parts, other: pd.DataFrame, *, named: bool
) -> Parts:
    scale = dict(zip(ours.labels, ours.scale, strict=True))
    theirs = read_same_parts(other, ours.labels, "other", scale)
    extra = [
        label
        for label, column in other.items()
        if not named and label not in frame.columns and cells.holds_numbers(column)
    ]
    if extra:
        raise CompositionError(
            f"other has parts that the table lacks: {listing(extra)}. To compare on "
            f"the rest, pass {messages.parts_hint(ours.labels)}."
        )
    return theirs


def _measurable(parts: Parts, metric: Metric) -> Floats:
    """The values, with NaN for a row that is all zero and so has no shares."""
    values = np.where(row_sums(parts.values)[:, None] == 0, np.nan, parts.values)
    if metric == "aitchison" and (zeros := values == 0).any():
        raise CompositionError(
            "The Aitchison distance takes logarithms, but there are zeros: "
            f"{messages.cells(parts.frame, zeros)}. The JSD takes zeros."
        )
    return values
