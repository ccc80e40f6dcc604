"""Rows as points: a colour and a marker for each group, and imputed rows outlined."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools
from pdcomp.frames.groups import Groups
from pdcomp.frames.messages import count
from pdcomp.plot import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist

MOST_GROUPS = len(canvas.COLOURS)
MOST_VECTOR_POINTS = 5000  # more are drawn as an image, to keep a PDF small


class Layer(NamedTuple):
    name: str
    rows: Bools
    colour: str
    marker: str


def layers(groups: Groups, drawable: Bools) -> list[Layer]:
    """The drawable rows by group. Groups beyond the colours share a grey layer."""
    codes, labels = groups
    if labels is None:
        return [Layer("observed", drawable, canvas.BLUE, "o")]
    sizes = np.bincount(codes[drawable], minlength=len(labels))
    present = np.flatnonzero(sizes)
    # Colours go by place among all groups, to agree between plots of one table.
    most = MOST_GROUPS if len(labels) <= MOST_GROUPS else MOST_GROUPS // 2
    kept = canvas.largest(sizes, most)
    names = canvas.texts(labels)
    found = [
        Layer(names[code], drawable & (codes == code), *style)
        for code, *style in zip(kept, canvas.COLOURS, canvas.MARKERS, strict=False)
        if sizes[code]
    ]
    if len(rest := np.setdiff1d(present, kept)):
        rows = drawable & np.isin(codes, rest)
        found.append(Layer(count(len(rest), "other group"), rows, canvas.GREY, "o"))
    return found


def size(drawable: Bools) -> float:
    return float(np.clip(400 / np.sqrt(1 + drawable.sum()), 3, 30))


def draw(
    scatter: Callable[..., Any], groups: Groups, drawable: Bools, imputed: Bools | None
) -> dict[str, Artist]:
    """Call ``scatter(rows, **style)`` for each kind of row. Returns the legend."""
    marked = drawable & (False if imputed is None else imputed)
    area, grouped = size(drawable), groups.labels is not None
    # Where most rows are marked, bold marks would hide the groups and each other.
    few = 2 * marked.sum() <= drawable.sum()
    bold = {"s": 1.6 * area + 6, "linewidths": 0.7, "zorder": 3}
    mark = bold if few else {"s": area, "linewidths": 0.3, "zorder": 2, "alpha": 0.75}
    entries: dict[str, Artist] = {}
    for layer in layers(groups, drawable):
        zorder = 1 if layer.colour == canvas.GREY else 2
        style = {"marker": layer.marker, "color": layer.colour}
        scatter(layer.rows & ~marked, s=area, alpha=0.65, zorder=zorder, **style)
        style["color"] = layer.colour if grouped else canvas.ORANGE
        outline = {"edgecolors": canvas.ink(), "gid": "imputed"}
        scatter(layer.rows & marked, **style, **outline, **mark)
        if grouped or imputed is not None:
            entries[layer.name] = canvas.symbol(layer.marker, layer.colour, mew=0)
    if imputed is not None:
        fill = "none" if grouped else canvas.ORANGE
        symbol = canvas.symbol("o", canvas.ink(), markerfacecolor=fill, markersize=7)
        entries[f"imputed ({count(int(marked.sum()), 'row')})"] = symbol
    return entries


def legend_title(groups: Groups) -> str:
    names = [] if groups.labels is None else groups.labels.names
    return canvas.text(tuple(name for name in names if name is not None))
