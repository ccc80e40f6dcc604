"""Describe where a frame's gaps are, and whether they look random."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows
from pdcomp.core.constraints.reading import read_total
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.status import Note
from pdcomp.core.data.table import Table
from pdcomp.core.missingness import contrast, holm
from pdcomp.core.workers import Workers
from pdcomp.frames.bounds import read_bounds
from pdcomp.frames.checks import check_flag
from pdcomp.frames.groups import Groups, key_columns, nested, read_groups
from pdcomp.frames.messages import warn
from pdcomp.frames.parts import Labels, Parts, read_parts

LEVEL = 0.05  # the customary one
Bound: TypeAlias = pd.DataFrame | None  # by cell


def missing_patterns(
    frame: pd.DataFrame,
    by: Any,
    parts: Labels | None,
    limits: Bound = None,
    lower: Bound = None,
) -> pd.DataFrame:
    read, groups = read_gaps(frame, by, parts)
    rows = np.ones(len(frame), dtype=int)
    censored = ~np.isnan(stand_ins(read, limits, lower))
    missing = np.isnan(read.values) & ~censored
    by_row = None if limits is None else censored.sum(axis=1)
    result = tally_patterns(missing, rows, groups, read.labels, by_row)
    warn(read.notes)
    return result


def stand_ins(read: Parts, limits: Bound, lower: Bound) -> Floats:
    """A value to rank each censored cell by, and NaN for the other cells.

    It is the middle of the cell's range, or just above a bound that has no end.
    """
    if not (found := read_bounds(read, {"limits": limits, "lower": lower})):
        return np.broadcast_to(np.nan, read.values.shape)
    high, low = found["upper"], found["lower"]
    middle = (np.nan_to_num(low) + high) / 2
    return np.where(np.isnan(high), np.nextafter(low, np.inf), middle)


def read_gaps(
    frame: pd.DataFrame, by: Any, parts: Labels | None
) -> tuple[Parts, Groups]:
    """Rows without a label form a group of their own here, so that all are counted."""
    groups = read_groups(frame, by, dropna=False)
    return read_parts(frame, parts, key_columns(frame, by)), groups


def tally_patterns(
    missing: Bools,
    rows: Ints,
    groups: Groups,
    labels: pd.Index[Any],
    censored: Ints | None = None,
) -> pd.DataFrame:
    """Count the patterns, where each line of ``missing`` stands for some rows."""
    patterns, pattern = distinct_rows(missing)
    size = max(1, len(patterns))
    keys, which = np.unique((groups.codes + 1) * size + pattern, return_inverse=True)
    counts = np.bincount(which, rows, len(keys)).astype(np.int64)
    group, patterns = keys // size, patterns[keys % size]
    n_missing = patterns.sum(axis=1, dtype=np.int64)
    order = np.lexsort((n_missing, -counts, group))
    share = counts / np.bincount(group, counts)[group]
    tallies = pd.DataFrame({"n_missing": n_missing, "n_rows": counts, "share": share})
    if censored is not None:
        tallies["n_censored"] = np.bincount(which, censored, len(keys)).astype(np.int64)
    grid = pd.DataFrame(patterns, columns=labels.to_flat_index())
    result = pd.concat([grid, tallies], axis=1).iloc[order]
    if groups.labels is None:
        return result.reset_index(drop=True)
    return result.set_axis(groups.labels[group[order] - 1])


def diagnose(
    frame: pd.DataFrame,
    by: Any,
    parts: Labels | None,
    progress: bool,
    limits: Bound = None,
    lower: Bound = None,
) -> pd.DataFrame:
    workers = Workers(progress=check_flag("progress", progress))
    read, groups = read_gaps(frame, by, parts)
    censored = ~np.isnan(ranked := stand_ins(read, limits, lower))
    ranked = np.where(censored, ranked, read.values)
    labels = read.labels.to_flat_index().rename("part")
    if groups.labels is None or not len(frame):
        result = _diagnose(ranked, censored, labels, workers)
    else:
        order = np.argsort(groups.codes, kind="stable")
        sizes = np.bincount(groups.codes, minlength=len(groups.labels))
        pieces = np.split(order, np.cumsum(sizes)[:-1])
        tables = workers.map(
            lambda rows: _diagnose(ranked[rows], censored[rows], labels, Workers()),
            pieces,
            "comparing",
        )
        result = pd.concat(tables).set_axis(nested(groups.labels, labels))
    adjusted = holm(result["p_value"].to_numpy())
    alike = "no difference found; this cannot prove missing at random"
    verdict = np.where(adjusted < LEVEL, "differs: not completely at random", alike)
    verdict[np.isnan(adjusted)] = "too few rows to compare"
    never = result["n_missing"] == 0
    verdict[never] = "never missing"
    verdict[never & (result["n_censored"] > 0)] = "censored, and never missing"
    if limits is None:
        del result["n_censored"]
    notes = list(read.notes)
    table = Table.of(read.values, eps=read.eps)
    if Note.ALREADY_CLOSED in read_total(table, None, Settings()).notes:
        notes.append(
            "The incomplete rows seem to have been closed without their gaps, which "
            "by itself makes their parts larger. Diagnose the table before closing it."
        )
    warn(notes)
    return result.assign(p_adjusted=adjusted, verdict=verdict)


def _diagnose(
    values: Floats, censored: Bools, labels: pd.Index[Any], workers: Workers
) -> pd.DataFrame:
    found = contrast(values, workers)
    n_missing = np.isnan(values).sum(axis=0)
    columns = {
        "n_missing": n_missing,
        "share_missing": n_missing / max(1, len(values)),
        "n_censored": censored.sum(axis=0),
        "differs_most": np.append(labels.to_numpy(object), [None])[found.part],
        "effect_size": found.effect,
        "p_value": found.p_value,
    }
    return pd.DataFrame(columns, labels)
