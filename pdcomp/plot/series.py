"""One entity's parts over time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats
from pdcomp.errors import CompositionError
from pdcomp.extras import require
from pdcomp.frames.bounds import read_bounds
from pdcomp.frames.context import (
    context_columns,
    context_labels,
    read_context,
    time_column,
)
from pdcomp.frames.groups import read_groups
from pdcomp.frames.messages import count, listing, warn
from pdcomp.frames.parts import Labels, read_parts
from pdcomp.frames.times import Clock, clock_of, is_ranked
from pdcomp.plot import canvas
from pdcomp.plot.marks import filled_cells

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

MOST_PARTS = len(canvas.COLOURS)
# matplotlib's numbers for the carets that point down and up.
_CARETS: dict[str, tuple[Any, str]] = {"upper": (7, "below"), "lower": (6, "above")}
_MOST_TICKS = 12
_LOG_LEVELS = 30  # the ratio of the parts' means from which the scale is logarithmic


def series(
    frame: pd.DataFrame,
    which: Hashable | None,
    entity: Hashable | list[Hashable] | None,
    time: Hashable | None,
    imputed: Any,
    parts: Labels | None,
    ax: Axes | None,
    limits: pd.DataFrame | None = None,
    lower: pd.DataFrame | None = None,
) -> Axes:
    options = {"entity": entity, "time": time}
    context, _ = read_context(frame, options)
    named = context_labels(options)
    read = read_parts(frame, parts, context_columns(frame, options), least=1)
    gaps = np.isnan(read.values)
    filled = filled_cells(imputed, read.frame) & ~gaps
    rows, title, notes = _entity(frame, named.get("entity"), which, gaps | filled)
    ranks: tuple[Hashable, ...] = ()
    if context is not None and "time" in named:
        times = _times(column := time_column(frame, options), context.time[:, 0])
        ranks = (clock_of(column) or Clock("")).categories
    elif frame.index.dtype.kind in "iufM" or isinstance(frame.index, pd.PeriodIndex):
        times = _drawable(frame.index)
    else:
        times = pd.RangeIndex(len(frame), name="row")
    if undated := int(np.count_nonzero(rows & times.isna())):
        notes.append(f"{count(undated, 'row')} without a time not drawn.")
    rows, zone = rows & times.notna(), getattr(times, "tz", None)
    if zone is not None:  # drawn in UTC, where no hour comes twice
        times = pd.DatetimeIndex(times).tz_convert(None)
    times, values, filled = times[rows], read.values[rows], filled[rows]
    if not times.is_unique:
        advice = "" if "entity" in named else "; entity= takes one series"
        notes.append(f"Where times repeat, the line joins their mean{advice}.")
    means = pd.DataFrame(values).mean().fillna(0).to_numpy()
    shown = canvas.largest(means, MOST_PARTS)
    if len(shown) < len(means):
        notes.append(
            f"The {len(shown)} largest of {len(means)} parts; parts= chooses others."
        )
    values, filled, means = values[:, shown], filled[:, shown], means[shown]
    found = read_bounds(read, {"limits": limits, "lower": lower})
    bounds = {k: found[k][rows][:, shown] for k in ("upper", "lower") if k in found}
    if missing := int(np.isnan([values, *bounds.values()]).all(axis=0).sum()):
        notes.append(f"{count(missing, 'cell')} missing, and not drawn.")

    ax = canvas.plain_axes(ax, 7.6)
    names = canvas.texts(read.labels[shown])
    entries = {
        name: _draw_part(ax, times, values[:, place], filled[:, place], place)
        for place, name in enumerate(names)
    }
    if imputed is not None:
        label = f"imputed ({count(int(filled.sum()), 'cell')})"
        entries[label] = canvas.symbol("o", canvas.ink(), markerfacecolor="none")
    for side, bound in bounds.items():
        row, place = np.nonzero(~np.isnan(bound))
        if len(row):
            marker, word = _CARETS[side]
            colours = [canvas.COLOURS[n] for n in place]
            at = times.to_numpy()[row], bound[row, place]
            ax.scatter(*at, s=30, c=colours, marker=marker, alpha=0.6, lw=0, gid=word)
            label = f"{word} a bound ({count(len(row), 'cell')})"
            entries[label] = canvas.symbol(marker, canvas.ink())
    name = "time" if times.name is None else times.name
    ax.set(xlabel=canvas.text(name), ylabel="Amount")
    ax.set_title(title or ax.get_title())
    if means.max() > _LOG_LEVELS * means.min() > 0 and not (values == 0).any():
        ax.set(yscale="log", ylabel="Amount (log scale)")
        ax.yaxis.set_major_formatter("{x:g}")
    _time_ticks(ax, times, zone, ranks)
    canvas.legend(ax, entries)
    canvas.caption(ax, notes)
    warn(read.notes)
    return ax


def _entity(
    frame: pd.DataFrame, keys: list[Hashable] | None, which: Any, marked: Bools
) -> tuple[Bools, str, list[str]]:
    """The rows to draw, their name, and a note if they were chosen here."""
    if keys is None:
        if which is not None:
            raise TypeError(
                f"To draw {listing([which])}, name the column that holds it: entity=."
            )
        return np.ones(len(frame), dtype=bool), "", []
    codes, labels = read_groups(frame, keys)
    assert labels is not None
    names, notes = list(labels), []
    if not names:
        raise CompositionError(f"No row has an entity in {listing(keys)}.")
    if which is None:
        cells = np.bincount(codes[codes >= 0], marked[codes >= 0].sum(axis=1))
        which = names[int(np.argmax(cells))]
        why = "with the most gaps" if cells.any() else "that comes first"
        if len(names) > 1:
            notes = [f"Of {len(names):,} entities, the one {why}; which= takes others."]
    elif which not in names:
        raise CompositionError(
            f"{listing([which])} is not in {listing(keys)}, whose entities are "
            f"{listing(names, 20)}."
        )
    return codes == names.index(which), canvas.text(which), notes


def _times(given: pd.Series[Any], numbers: Floats) -> pd.Index[Any]:
    """Dates as dates, and anything else as the numbers that ``impute`` reads."""
    label = given.name
    if isinstance(given.dtype, pd.CategoricalDtype) and is_ranked(given.dtype):
        return pd.Index(numbers, name=label)
    column = pd.Index(np.asarray(given, dtype=object).tolist(), name=label)
    if column.inferred_type in ("datetime64", "datetime", "date", "period"):
        if column.dtype == object:
            column = pd.DatetimeIndex(pd.to_datetime(column, utc=True), name=label)
        return _drawable(column)
    return pd.Index(
        numbers, name=f"{label} (hours)" if column.dtype.kind == "m" else label
    )


def _drawable(times: pd.Index[Any]) -> pd.Index[Any]:
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times
    return pd.Index(times.to_numpy(dtype=float, na_value=np.nan), name=times.name)


def _draw_part(
    ax: Axes, times: pd.Index[Any], values: Floats, filled: Bools, place: int
) -> Artist:
    """A solid line between observed cells, and a dotted one to and from the filled."""
    colour, marker = canvas.COLOURS[place], canvas.MARKERS[place]
    both = pd.DataFrame({"all": values, "observed": np.where(filled, np.nan, values)})
    line = both.groupby(times).mean()
    at = line.index.to_numpy()
    ax.plot(at, line["observed"].to_numpy(), color=colour, lw=1.5, gid="line")
    if filled.any():
        ax.plot(at, line["all"].to_numpy(), ":", color=colour, lw=1.2, gid="bridge")
    size = float(np.clip(30 / np.sqrt(1 + len(at)), 1.5, 4.5))
    style: dict[str, Any] = {"color": colour, "marker": marker, "ls": "none"}
    when = times.to_numpy()
    ax.plot(when[~filled], values[~filled], ms=size, gid="observed", **style)
    style.update(ms=size + 2, mfc=ax.get_facecolor())
    ax.plot(when[filled], values[filled], gid="imputed", **style)
    return canvas.symbol(marker, colour)


def _time_ticks(
    ax: Axes, times: pd.Index[Any], zone: Any, ranks: tuple[Hashable, ...]
) -> None:
    if isinstance(times, pd.DatetimeIndex):
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    elif ranks:
        every = -(-len(ranks) // _MOST_TICKS)
        ax.set_xticks(range(0, len(ranks), every), canvas.texts(ranks[::every]))
    elif not (times.to_numpy() % 1).any():
        whole = canvas.pyplot().MaxNLocator(integer=True, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_locator(whole)
