"""The grid of gaps: a column per part, and a line per pattern or group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, Ints, distinct_rows
from pdcomp.errors import CompositionError
from pdcomp.extras import require
from pdcomp.frames.messages import count, warn
from pdcomp.frames.missingness import read_gaps, stand_ins
from pdcomp.frames.parts import Labels
from pdcomp.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each line and column takes its room, so these keep the figure to about a page.
MOST_PATTERNS = 20
MOST_GROUPS = 40
MOST_PARTS = 60
_OBSERVED = "#E8E8E8"
_INCHES_PER_CELL = 0.22
_INCHES_PER_LETTER = 0.07


class _Lines(NamedTuple):
    names: list[str]
    n_rows: Ints
    shares: Floats  # by line and part: how many of the line's rows lack the part


def patterns(
    frame: pd.DataFrame,
    by: Any,
    parts: Labels | None,
    ax: Axes | None,
    limits: pd.DataFrame | None = None,
    lower: pd.DataFrame | None = None,
) -> Axes:
    read, groups = read_gaps(frame, by, parts)
    if not len(frame):
        raise CompositionError("The table has no rows to draw.")
    missing = np.isnan(read.values)
    censored = ~np.isnan(stand_ins(read, limits, lower))
    kinds = np.hstack([missing & ~censored, censored])
    if groups.labels is None:
        lines = _by_pattern(kinds, "gap" if censored.any() else None)
    else:
        used, codes = np.unique(groups.codes, return_inverse=True)
        names = canvas.texts(groups.labels[used])
        lines = _tally(kinds, codes, names, MOST_GROUPS, "group")
    n_missing = missing.sum(axis=0)
    shown = canvas.largest(n_missing, MOST_PARTS)
    columns = canvas.texts(read.labels[shown])
    upright = _INCHES_PER_LETTER * max(map(len, columns)) if _rotation(columns) else 0
    beside = _INCHES_PER_LETTER * max(map(len, lines.names))
    width = max(6.4, 2.4 + beside + _INCHES_PER_CELL * len(shown))
    height = 1.8 + upright + _INCHES_PER_CELL * max(5, len(lines.names))
    ax = canvas.plain_axes(ax, width, height)
    _draw_grid(ax, lines.shares[:, shown])
    if censored.any():
        _mark_censored(ax, lines.shares[:, len(n_missing) + shown])
    _label(ax, lines, columns, n_missing[shown])
    ax.set_ylabel("Pattern" if by is None else "Group")
    incomplete = missing.any(axis=1).sum()
    ax.set_title(f"Gaps in {incomplete:,} of {count(len(missing), 'row')}")
    if len(shown) < len(n_missing):
        note = f"The {len(shown)} most often missing of {len(n_missing):,} parts."
        canvas.caption(ax, [note])
    warn(read.notes)
    return ax


def _by_pattern(missing: Bools, noun: str | None) -> _Lines:
    distinct, which = distinct_rows(missing)
    n_missing = distinct.sum(axis=1)
    # Ties go by first row: in sorted order, the lines shown would spare some parts.
    _, first_row, n_rows = np.unique(which, return_index=True, return_counts=True)
    order = np.lexsort((first_row, n_missing, -n_rows))
    names = [
        "complete" if not n else count(n, noun) if noun else f"{n} missing"
        for n in n_missing[order]
    ]
    return _tally(missing, np.argsort(order)[which], names, MOST_PATTERNS, "pattern")


def _tally(
    missing: Bools, codes: Ints, names: list[str], most: int, noun: str
) -> _Lines:
    """A line per code. If there are too many, the rarest share the last line."""
    if len(names) > most:
        kept = canvas.largest(np.bincount(codes), most - 1)
        line = np.full(len(names), len(kept))
        line[kept] = np.arange(len(kept))
        rest = count(len(names) - len(kept), f"other {noun}")
        codes, names = line[codes], [*(names[code] for code in kept), rest]
    n_rows = np.bincount(codes)
    gaps = np.column_stack([np.bincount(codes, part) for part in missing.T])
    return _Lines(names, n_rows, gaps / n_rows[:, None])


def _draw_grid(ax: Axes, shares: Floats) -> None:
    gradient = require("matplotlib.colors", "plot").LinearSegmentedColormap
    height, width = shares.shape
    mesh = ax.pcolormesh(
        np.arange(width + 1) - 0.5,
        np.arange(height + 1) - 0.5,
        100 * shares,
        cmap=gradient.from_list("gaps", [_OBSERVED, canvas.BLUE]),
        vmin=0,
        vmax=100 * (shares.max() or 1),
        edgecolors=ax.get_facecolor(),
        linewidth=0.8,
    )
    ax.set_ylim(height - 0.5, -0.5)
    ax.grid(False)
    if np.isin(shares, (0, 1)).all():
        ax.set_xlabel("Part (blue where missing)")
    else:
        ax.set_xlabel("Part")
        ax.figure.colorbar(mesh, ax=ax, label="Missing (%)", pad=0.02)


def _mark_censored(ax: Axes, shares: Floats) -> None:
    line, part = np.nonzero(shares)
    areas = 80 * shares[line, part]
    ax.scatter(part, line, areas, color=canvas.ink(), marker="v", gid="censored")
    by_area = "" if np.isin(shares, (0, 1)).all() else ", by area"
    ax.set_xlabel(f"{ax.get_xlabel()}; triangles: censored{by_area}")


def _label(ax: Axes, lines: _Lines, names: list[str], n_missing: Ints) -> None:
    counts = [f"{n:,}" for n in n_missing]
    across, down = range(len(names)), range(len(lines.names))
    ax.set_xticks(across, names, rotation=_rotation(names))
    ax.set_yticks(down, lines.names)
    top, right = ax.secondary_xaxis("top"), ax.secondary_yaxis("right")
    top.set_ticks(across, counts, rotation=_rotation(counts))
    top.set_xlabel("Rows that lack the part", fontsize="small")
    right.set_ticks(down, [f"{n:,}" for n in lines.n_rows])
    right.set_ylabel("Rows")
    for side in (ax, top, right):
        side.tick_params(which="both", length=0, labelsize="small")
        side.spines[:].set_visible(False)


def _rotation(names: list[str]) -> int:
    return 90 if len(names) * (1 + max(map(len, names))) > 56 else 0
