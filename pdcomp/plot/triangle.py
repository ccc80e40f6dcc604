"""Three parts of a table, and the ternary axes that they are drawn on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, observed_means, row_sums
from pdcomp.core.simplex import close
from pdcomp.errors import CompositionError
from pdcomp.extras import require
from pdcomp.frames.groups import Groups
from pdcomp.frames.messages import count, listing
from pdcomp.frames.missingness import read_gaps
from pdcomp.frames.parts import Labels
from pdcomp.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TernaryAxes: TypeAlias = Any  # mpltern has no types

_WIDEST_ZOOM = 0.7  # of the whole triangle's side; a slighter zoom only confuses
_NARROWEST_ZOOM = 0.001  # so that a single point still has a triangle around it
_TIMES = "\N{MULTIPLICATION SIGN}"


@dataclass(frozen=True)
class Triple:
    frame: pd.DataFrame  # the three columns
    shares: Floats  # closed over the three
    drawable: Bools
    groups: Groups
    captions: list[str]
    warnings: list[str]

    @property
    def labels(self) -> pd.Index[Any]:
        return self.frame.columns


def read_triple(frame: pd.DataFrame, by: Any, parts: Labels | None) -> Triple:
    """The three largest parts, in their order, and which rows have a place."""
    read, groups = read_gaps(frame, by, parts)
    if len(read.labels) < 3:
        raise CompositionError(
            f"A triangle needs 3 parts, but there are only {listing(read.labels)}."
        )
    means = observed_means(read.values)
    chosen = canvas.largest(means, 3)
    values = read.values[:, chosen]
    sums = row_sums(values)
    captions, rows = [], count(len(sums), "row")
    if len(means) > 3:
        captions.append(f"The 3 largest of {len(means)} parts; parts= chooses others.")
    for lost, why in (
        (np.isnan(sums), "one of these parts is missing"),
        (sums == 0, "all three parts are zero"),
    ):
        if lost.any():
            captions.append(f"{lost.sum():,} of {rows} not drawn: {why}.")
    columns = read.frame.iloc[:, chosen]
    return Triple(columns, close(values), sums > 0, groups, captions, read.notes)


def centring(shares: Floats) -> Floats:
    """Factors, to two digits, that give the parts the same geometric mean.

    Ratios between rows stay as they are. Zeros have no part in the means.
    """
    positive = shares > 0
    logs = np.log(np.where(positive, shares, 1)).sum(axis=0)
    if not (present := positive.any(axis=0)).any():
        return np.ones(3)
    logs /= np.maximum(positive.sum(axis=0), 1)
    factors = np.where(present, np.exp(logs[present].max() - logs), 1)
    return np.array([float(f"{factor:.2g}") for factor in factors])


def ternary_axes(
    ax: Axes | None, labels: pd.Index[Any], factors: Iterable[float] = (1, 1, 1)
) -> TernaryAxes:
    """Labelled ternary axes: new ones, those given, or ones in their place."""
    require("mpltern", "plot")
    triangle: TernaryAxes = ax
    options: dict[str, Any] = {"projection": "ternary", "ternary_sum": 100}
    if ax is None:
        triangle = canvas.new_figure(7.2, 5.2).add_subplot(**options)
    else:
        canvas.check_axes(ax)
        if ax.name != "ternary":
            triangle = _replace(ax, options)
    unit = {100: "%", 1: "share"}.get(triangle.ternary_sum, "closed")
    sides = (triangle.taxis, triangle.laxis, triangle.raxis)
    for axis, label, factor in zip(sides, labels, factors, strict=True):
        times = "" if factor == 1 else f" {_TIMES} {factor:,.10g}"
        text, earlier = f"{canvas.text(label)}{times} ({unit})", axis.get_label_text()
        if triangle.has_data() and text != earlier and _TIMES in text + earlier:
            raise ValueError(
                f"ax already shows {earlier!r}, and this plot has {text!r}. To centre "
                "two tables alike, join them and draw once, with by=."
            )
        axis.set_label_text(text)
        axis.set_label_position("tick1")
        axis.set_major_locator(canvas.pyplot().MaxNLocator(9, steps=[1, 2, 5, 10]))
        axis.set_tick_params(labelsize="small")
    triangle.grid(True, color=canvas.GREY, alpha=0.3, linewidth=0.6)
    triangle.set_axisbelow(True)
    return triangle


def zoom(ax: TernaryAxes, shares: Floats, margin: float) -> None:
    """Show the smallest triangle that holds these points and any earlier plot."""
    if not len(shares):
        return
    lowest = shares.min(axis=0)
    room = max(margin * (1 - lowest.sum()), _NARROWEST_ZOOM / 3)
    lowest = np.maximum(0, lowest - room)
    if ax.has_data():
        lowest = np.minimum(lowest, view(ax))
    if 1 - lowest.sum() > _WIDEST_ZOOM:
        lowest = np.zeros(3)
    ax.set_ternary_min(*lowest * ax.ternary_sum)


def view(ax: TernaryAxes) -> Floats:
    """The smallest share of each part that is in view."""
    limits = [ax.get_tlim(), ax.get_llim(), ax.get_rlim()]
    return np.min(limits, axis=1) / ax.ternary_sum


def _replace(ax: Axes, options: dict[str, Any]) -> TernaryAxes:
    """An Axes cannot change its projection, so an empty one gives up its place."""
    figure, cell = ax.figure, ax.get_subplotspec()
    if figure is None or ax not in figure.axes or ax.has_data():
        raise ValueError(
            "ax must be a ternary Axes, or an empty Axes of a figure for one to "
            "replace. To draw on an earlier triangle, pass the Axes that it returned."
        )
    title, bounds = ax.get_title(), ax.get_position().bounds
    ax.remove()
    if cell is None:
        triangle = figure.add_axes(bounds, **options)
    else:
        triangle = figure.add_subplot(cell, **options)
    triangle.set_title(title)
    return triangle
