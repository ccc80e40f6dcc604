"""The plots on the triangle: rows, distance contours and the path of the mean."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.distances import METRIC_NAMES, METRICS, Metric
from pdcomp.core.simplex import close
from pdcomp.errors import CompositionError
from pdcomp.frames import measures
from pdcomp.frames.checks import check_alphas, check_choice, check_flag
from pdcomp.frames.messages import count, listing, warn
from pdcomp.frames.parts import Labels, read_same_parts
from pdcomp.plot import canvas, points
from pdcomp.plot.marks import filled_rows
from pdcomp.plot.triangle import (
    TernaryAxes,
    Triple,
    centring,
    read_triple,
    ternary_axes,
    view,
    zoom,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_EDGE = 0.03  # of the triangle's height; about a marker's width
_MESH_STEPS = 120  # along a side, so that contours look smooth
_CONTOUR_QUANTILES = (0.03, 0.12, 0.27, 0.45, 0.65, 0.85)  # shares of the area


def ternary(
    frame: pd.DataFrame,
    by: Any,
    parts: Labels | None,
    imputed: Any,
    center: bool,
    ax: Axes | None,
) -> Axes:
    triple = read_triple(frame, by, parts)
    marked = filled_rows(imputed, triple.frame)
    factors: Floats = np.ones(3)
    notes = []
    if check_flag("center", center):
        factors = centring(triple.shares[triple.drawable])
        notes = ["Centred: the parts were multiplied as labelled, and closed again."]
    shares = close(triple.shares * factors)
    triangle = ternary_axes(ax, triple.labels, factors)
    zoom(triangle, shares[triple.drawable], margin=0.04)
    if not center and _on_an_edge(triangle, shares[triple.drawable]):
        notes = ["The rows crowd an edge; center=True spreads them."]

    def scatter(rows: Bools, **style: Any) -> None:
        _scatter(triangle, shares[rows], **style)

    entries = points.draw(scatter, triple.groups, triple.drawable, marked)
    return _finish(triangle, triple, entries, *notes)


def contours(
    frame: pd.DataFrame,
    other: Any,
    metric: Metric,
    parts: Labels | None,
    ax: Axes | None,
) -> Axes:
    check_choice("metric", metric, list(METRICS))
    triple = read_triple(frame, None, parts)
    origin = _origin(other, triple.labels, metric)
    triangle = ternary_axes(ax, triple.labels)
    triangle.set_ternary_min(0, 0, 0)
    mesh = _mesh()
    distances = METRICS[metric](mesh, origin)
    # Levels by area, since one distance is bounded and the other is not.
    quantiles = np.quantile(distances, _CONTOUR_QUANTILES)
    levels = np.unique([float(f"{level:.2g}") for level in quantiles])
    lines = triangle.tricontour(
        *mesh.T, distances, levels=levels, colors=canvas.BLUE, linewidths=1.2
    )
    spots = triangle.transProjection.transform(_label_spots(origin, metric, levels))
    triangle.clabel(lines, fmt="%g", fontsize="small", manual=spots)
    rows = _backdrop(triangle, triple, triple.drawable, canvas.GREY)
    (cross,) = triangle.plot(*origin, "+", color=canvas.RED, ms=10, mew=2, zorder=4)
    name = "centre" if other is None else "other"
    _title(triangle, f"{METRIC_NAMES[metric]} from the cross")
    return _finish(triangle, triple, {name: cross, "rows": rows})


def frechet_path(
    frame: pd.DataFrame,
    alpha: float | Iterable[float] | None,
    by: Any,
    parts: Labels | None,
    ax: Axes | None,
) -> Axes:
    triple = read_triple(frame, by, parts)
    if not triple.drawable.any():
        raise CompositionError(
            f"The Fréchet mean needs a row with all of {listing(triple.labels)}, and "
            "there is none. Impute first, or choose other parts with parts=."
        )
    notes = []
    if alpha is not None:
        alphas = np.unique(check_alphas(alpha))
    elif (triple.shares[triple.drawable] == 0).any():
        alphas = np.arange(2, 21) / 20
        notes.append("These parts hold zeros, so alpha stays above 0.")
    else:
        alphas = np.arange(-20, 21) / 20
    layers = points.layers(triple.groups, triple.drawable)
    paths = {
        layer.name: measures.frechet_mean(
            triple.frame[layer.rows], alphas.tolist(), None, triple.labels
        ).to_numpy()
        for layer in layers
        if layer.colour != canvas.GREY
    }
    triangle = ternary_axes(ax, triple.labels)
    rows = triple.shares[triple.drawable]
    # A path is short beside the rows' spread, so the view follows the path.
    if len(alphas) > 1:
        zoom(triangle, np.vstack(list(paths.values())), margin=0.3)
    else:
        zoom(triangle, rows, margin=0.04)
    if lost := int((rows < view(triangle) - 1e-12).any(axis=1).sum()):
        notes.append(f"Zoomed in on the path, with {count(lost, 'row')} out of view.")
    stops = {0: "s", **dict.fromkeys(np.flatnonzero(alphas == 0).tolist(), "^")}
    stops[len(alphas) - 1] = "o"
    entries: dict[str, Artist] = {}
    for layer in layers:
        tint = canvas.GREY if by is None else layer.colour
        entries[layer.name] = _backdrop(triangle, triple, layer.rows, tint)
        if layer.name in paths:
            line = _draw_path(triangle, paths[layer.name], stops, layer.colour)
            entries["path" if by is None else layer.name] = line
    if by is None:
        entries["rows"] = entries.pop(layers[0].name)
    fill = canvas.BLUE if by is None else "none"
    for stop, marker in stops.items():
        symbol = canvas.symbol(marker, canvas.ink(), markerfacecolor=fill)
        entries[f"alpha = {alphas[stop]:g}"] = symbol
    if len(paths) < len(layers):
        notes.append(f"Only the {len(paths)} largest groups have a path.")
    _title(triangle, "The Fréchet mean as alpha varies")
    return _finish(triangle, triple, entries, *notes)


def _on_an_edge(ax: TernaryAxes, shares: Floats) -> bool:
    """Whether two rows in three are above 0 in some part, yet drawn on its edge."""
    thin = (shares > 0) & (shares < _EDGE * (1 - view(ax).sum()))
    return bool(np.any(thin.sum(axis=0) > 2 / 3 * len(shares)))


def _origin(other: Any, labels: pd.Index[Any], metric: Metric) -> Floats:
    if other is None:
        return np.full(3, 1 / 3)
    if not hasattr(other, "keys") and np.shape(other) == (3,):
        other = dict(zip(labels, other, strict=True))
    if not isinstance(other, Mapping | pd.Series):
        raise TypeError(
            "other must be one composition: a Series, a mapping, or three numbers for "
            f"{listing(labels)}."
        )
    row = pd.Series(other, dtype=object).to_frame("other").T
    values = read_same_parts(row, labels, "other").values[0]
    if not values.sum() > 0:
        raise CompositionError(
            f"other has no place on the triangle: of {listing(labels)}, one is missing "
            "or all are zero."
        )
    if metric == "aitchison" and not values.all():
        raise CompositionError(
            "The Aitchison distance takes logarithms, but other is zero in "
            f"{listing(labels[values == 0])}. The JSD takes zeros."
        )
    return close(values)


def _mesh() -> Floats:
    """Points all over the triangle, a hair inside it so that logarithms exist."""
    low, high = np.triu_indices(_MESH_STEPS + 1)
    return close(np.column_stack([low, high - low, _MESH_STEPS - high]) + 0.05)


def _label_spots(origin: Floats, metric: Metric, levels: Floats) -> Floats:
    """Where contours lie furthest apart: on the way to the most distant corner."""
    corner = np.eye(3)[np.argmin(origin)]
    ray = origin + np.linspace(0, 1, 1000, endpoint=False)[:, None] * (corner - origin)
    return ray[np.searchsorted(METRICS[metric](ray, origin)[:-1], levels)]


def _scatter(ax: TernaryAxes, shares: Floats, **style: Any) -> None:
    if len(shares):
        # A row with a zero lies on an edge, where clipping would halve its marker.
        clip = shares.all() or (shares < view(ax)).any()
        defaults = {"linewidths": 0, "clip_on": bool(clip), "in_layout": False}
        rasterized = len(shares) > points.MOST_VECTOR_POINTS
        ax.scatter(*shares.T, rasterized=rasterized, **defaults | style)


def _backdrop(ax: TernaryAxes, triple: Triple, rows: Bools, colour: str) -> Artist:
    size = 0.6 * points.size(triple.drawable)
    _scatter(ax, triple.shares[rows], s=size, color=colour, alpha=0.4, zorder=1)
    return canvas.symbol(".", colour)


def _draw_path(
    ax: TernaryAxes, path: Floats, stops: dict[int, str], colour: str
) -> Artist:
    (line,) = ax.plot(*path.T, color=colour, linewidth=2, zorder=3, gid="path")
    for stop, marker in stops.items():
        style = {"mec": canvas.ink(), "mew": 0.8, "zorder": 4, "clip_on": False}
        ax.plot(*path[stop], marker=marker, color=colour, **style)
    return line


def _title(ax: TernaryAxes, title: str) -> None:
    ax.set_title(ax.get_title() or title, pad=14)


def _finish(
    ax: TernaryAxes, triple: Triple, entries: dict[str, Artist], *notes: str
) -> Axes:
    canvas.legend(ax, entries, points.legend_title(triple.groups))
    canvas.caption(ax, [*triple.captions, *notes])
    warn(triple.warnings)
    return ax
